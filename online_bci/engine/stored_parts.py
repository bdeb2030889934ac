"""The parts of an estimator that skops cannot store, each as a plain dict to rebuild it from.

skops fails on a tensor, on EEGNet and on MNE's `Info`, and skorch would hide a pickle in the file.
A network becomes its arguments and its `state_dict` as arrays, and is always rebuilt on the CPU.
"""

import copy
import sys
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any

_KIND = "online-bci part"  # the key that marks such a dict
_LEARNED_BESIDE_WEIGHTS = ("classes_inferred_", "signal_args_set_")


def taken_apart(estimator: Any) -> Any:
    """A copy that skops can store. `estimator` is unchanged, and shares all else with it."""
    return _replaced(estimator, _as_dict, {})


def rebuilt(stored: Any) -> Any:
    """The inverse of `taken_apart`."""
    return _replaced(stored, _from_dict, {})


def _replaced(value: Any, convert: Callable[[Any], Any], done: dict[int, tuple[Any, Any]]) -> Any:
    """`value` with each part put through `convert`. Only what holds a changed part is copied."""
    if id(value) not in done:
        done[id(value)] = value, value  # ends a cycle, and keeps the id from being used again
        new = convert(value)
        if new is value:
            new = _with_parts(value, lambda part: _replaced(part, convert, done))
        done[id(value)] = value, new
    return done[id(value)][1]


def _with_parts(value: Any, replace: Callable[[Any], Any]) -> Any:
    if type(value) in (list, tuple):
        parts = [replace(part) for part in value]
        same = all(new is old for new, old in zip(parts, value, strict=True))
        return value if same else type(value)(parts)
    if isinstance(value, type | FunctionType | ModuleType):
        return value
    named = value if isinstance(value, dict) else getattr(value, "__dict__", {})
    changed = {key: new for key, old in list(named.items()) if (new := replace(old)) is not old}
    if changed:
        value = copy.copy(value)
        (value if isinstance(value, dict) else vars(value)).update(changed)
    return value


def _is_a(value: Any, module: str, name: str) -> bool:
    """`isinstance`, with no import: nothing is of a class that was never loaded."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _as_dict(value: Any) -> Any:
    if _is_a(value, "mne", "Info"):
        return {_KIND: "info", "class": type(value), "fields": value.to_json_dict()}
    if _is_a(value, "torch", "Tensor"):
        return {
            _KIND: "parameter" if _is_a(value, "torch.nn", "Parameter") else "tensor",
            "array": value.detach().cpu().numpy(),
            "requires_grad": value.requires_grad,
        }
    if _is_a(value, "skorch", "NeuralNet"):
        from sklearn.base import clone

        names = value._modules if value.initialized_ else []
        return {
            _KIND: "skorch",
            "class": type(value),
            # A clone's callbacks have not yet taken hold of the optimizer and the data.
            "arguments": taken_apart(clone(value).get_params(deep=False)),
            "learned": {k: v for k, v in vars(value).items() if k in _LEARNED_BESIDE_WEIGHTS},
            "weights": {name: _weights(getattr(value, f"{name}_")) for name in names},
        }
    if _is_a(value, "braindecode.models", "EEGModuleMixin") and hasattr(value, "get_config"):
        return {
            _KIND: "braindecode",
            "class": type(value),
            "arguments": value.get_config(),
            "training": value.training,
            "weights": _weights(value),
        }
    return value


def _weights(module: Any) -> dict[str, Any]:
    return {name: tensor.detach().cpu().numpy() for name, tensor in module.state_dict().items()}


def _from_dict(value: Any) -> Any:
    if type(value) is not dict or _KIND not in value:
        return value
    if value[_KIND] == "info":
        return value["class"].from_json_dict(value["fields"])
    import torch

    def load(module: Any, weights: dict[str, Any]) -> Any:
        module.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})
        return module

    if value[_KIND] in ("tensor", "parameter"):
        tensor = torch.tensor(value["array"])
        tensor = torch.nn.Parameter(tensor, False) if value[_KIND] == "parameter" else tensor
        return tensor.requires_grad_(value["requires_grad"])
    with torch.random.fork_rng(devices=[]):  # first weights are drawn, but not from the user's seed
        if value[_KIND] == "braindecode":
            module = value["class"].from_config(value["arguments"])
            return load(module, value["weights"]).train(value["training"])
        net = value["class"](**rebuilt(value["arguments"]) | {"device": "cpu"})
        if value["weights"]:
            net.initialize()
    for name, weights in value["weights"].items():
        load(getattr(net, f"{name}_"), weights)
    vars(net).update(value["learned"])
    return net
