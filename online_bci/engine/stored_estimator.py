"""A user's estimator as the bytes of a skops file, and back.

Such a file holds the names of classes and functions, and not their code. Opening it imports and
calls whatever it names, so only `unpack` does that, and its caller must have the user's trust.
"""

import io
import json
import subprocess
import sys
import warnings
import zipfile
from collections.abc import Iterable
from contextlib import redirect_stdout, suppress
from dataclasses import dataclass, field
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from online_bci import limits
from online_bci.arrays import Floats
from online_bci.engine.stored_parts import rebuilt, taken_apart
from online_bci.errors import UserError, printable

_SCHEMA = "schema.json"
_MAX_SCHEMA_BYTES = 128 * 2**20  # a forest of 500 trees has 3 MB
_ALWAYS_USED = ("numpy", "scipy", "sklearn", "skops")
_PACKAGES = {"sklearn": "scikit-learn"}
_MOST_NAMED = 40
# Left out of what people read, and trusted no more for that.
_PLAIN_DATA = frozenset(
    [f"builtins.{name}" for name in ("dict", "list", "tuple", "set", "str", "int", "float", "bool")]
    + [f"numpy.{name}" for name in ("ndarray", "dtype", "float32", "float64", "int32", "int64")]
)
_TORCH_ADAPTER = "sklearn.externals.array_api_compat.torch"
_FIND_MODULES = (
    "import importlib.util, json, sys; "
    "specs = {name: importlib.util.find_spec(name) for name in sys.argv[1:]}; "
    "print(); print(json.dumps({name: spec.origin for name, spec in specs.items() if spec}))"
)
_OWN_MODULE = "at the top level of a module that is installed or on PYTHONPATH"


@dataclass(frozen=True, eq=False)
class Unopened:
    """Stands in for the estimator of a model that is only looked at. Nothing of it has run."""

    packed: bytes = field(repr=False)
    types: tuple[str, ...]  # the classes and functions that it names, safe to print
    versions: dict[str, str]  # of the libraries that saved it
    sha256: str  # of `packed`, as saved
    outputs: Floats | None  # as saved; None if it gives other ones each time

    @property
    def in_words(self) -> str:
        named = ", ".join(self.types[:_MOST_NAMED]) or "plain data"
        if (more := len(self.types) - _MOST_NAMED) > 0:
            named += f" and {more} more, which 'online-bci inspect' lists"
        return f"holds a user's own estimator, and opening that can run any code. Inside: {named}"

    def refusal(self) -> UserError:
        return UserError(
            f"{self.in_words}. If you trust whoever made the file, add --trust (in Python, "
            "trust=True)"
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise self.refusal()


def require_skops() -> None:
    if not find_spec("skops"):
        raise UserError(
            "a model with a user's own estimator needs the 'estimators' extra; "
            'in the online-bci folder, run: pip install ".[estimators]"'
        )


def _skops() -> Any:
    """Its import tries all of scikit-learn, and so loads PyTorch: 180 MB that few models need."""
    if "skops.io" in sys.modules or _TORCH_ADAPTER in sys.modules:
        return import_module("skops.io")
    sys.modules[_TORCH_ADAPTER] = None  # type: ignore[assignment]  # as if it were not installed
    try:
        return import_module("skops.io")
    finally:
        del sys.modules[_TORCH_ADAPTER]


def check_storable(estimator: Any) -> None:
    """Refuse what another process could not open. It need not be fitted, so ask before the fit."""
    packed = pack(estimator)
    names = _names_in(packed)
    for module, name in names:
        if name == "<lambda>":
            raise unstorable(
                "it holds a lambda", f"write that as a function with def, {_OWN_MODULE}"
            )
        if module in ("__main__", "__mp_main__"):
            raise unstorable(
                f"{name} is defined in the script or notebook that is running",
                f"define it {_OWN_MODULE}, and import it from there",
            )
    _check_importable(names)
    try:
        unpack(packed)
    except UserError as error:
        for module, name in names:
            if "." not in name and not hasattr(sys.modules.get(module), name):
                raise unstorable(
                    f"{name} is defined inside a function or class of {module}",
                    f"define it {_OWN_MODULE}",
                ) from error
        raise unstorable(
            f"it would not open again ({_cause(error.__cause__ or error)})",
            "keep only arrays, numbers, text and other estimators in its attributes",
        ) from error


def unstorable(cause: str, remedy: str) -> UserError:
    return UserError(printable(f"the estimator cannot be saved, since {cause}; {remedy}"))


def _check_importable(names: list[tuple[str, str]]) -> None:
    """This process may have been given a folder or a file that the next will not look in."""
    tops = {_top(module): name for module, name in names}
    command = [sys.executable, "-P", "-c", _FIND_MODULES, *tops]
    answer = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)
    if answer.returncode:
        return  # saving tries the whole model, and tells what is wrong
    found = json.loads(answer.stdout.splitlines()[-1])
    for top, name in tops.items():
        here, there = getattr(sys.modules.get(top), "__file__", None), found.get(top)
        if top not in found:
            remedy = f"define it {_OWN_MODULE}, and import it from there"
            if here and top in (Path(here).stem, Path(here).parent.name):
                folder = Path(here).resolve().parents[Path(here).stem == "__init__"]
                remedy = (
                    f"a model holds names and no code, so add {folder} to PYTHONPATH, now and "
                    "wherever the model is opened, or install it as a package"
                )
            raise unstorable(
                f"{name} is from {here or top}, which a new process cannot import", remedy
            )
        if (
            here
            and there
            and Path(there).is_file()
            and Path(here).resolve() != Path(there).resolve()
        ):
            raise unstorable(
                f"{name} is from {here}, but a new process would take {top} from {there}",
                "rename your module, or put its folder first on PYTHONPATH",
            )


def pack(estimator: Any) -> bytes:
    if isinstance(estimator, Unopened):
        raise estimator.refusal()
    require_skops()
    try:
        return bytes(_skops().dumps(taken_apart(estimator)))
    except Exception as error:  # it may hold anything
        raise unstorable(
            f"skops cannot store a part of it ({_cause(error)})",
            "keep only arrays, numbers, text and other estimators in its attributes",
        ) from error


def unpack(packed: bytes) -> Any:
    """Import and run whatever `packed` names."""
    require_skops()
    # Not skops' own list, so that it builds nothing which `types_in` kept from the user.
    trusted = [".".join(name) for name in _names_in(packed)]
    try:
        loads = _skops().loads
        with redirect_stdout(sys.stderr), warnings.catch_warnings():  # the output may be JSON
            # It would come for each step, and we compare all libraries' versions at once.
            other_version = import_module("sklearn.exceptions").InconsistentVersionWarning
            warnings.simplefilter("ignore", other_version)
            return rebuilt(loads(packed, trusted=trusted))
    except ModuleNotFoundError as error:
        raise UserError(
            f"its estimator needs the module '{printable(str(error.name))}', which is not here; "
            "install it, or add its folder to PYTHONPATH"
        ) from error
    except (Exception, SystemExit) as error:  # the user's module may do anything on import
        raise UserError(
            f"its estimator cannot be rebuilt ({_cause(error)}); bring back the code and "
            "libraries that it was made with, or calibrate again"
        ) from error


def types_in(packed: bytes) -> tuple[str, ...]:
    """The classes and functions that `packed` names, read as text and made safe to print."""
    names = {".".join(name) for name in _names_in(packed)} - _PLAIN_DATA
    return tuple(printable(name)[:200] for name in sorted(names))


def _names_in(packed: bytes) -> list[tuple[str, str]]:
    """Each as its module and its name there."""
    with zipfile.ZipFile(io.BytesIO(packed)) as inner:
        info = inner.getinfo(_SCHEMA)
        if (
            any(member.compress_type != zipfile.ZIP_STORED for member in inner.infolist())
            or sum(member.file_size for member in inner.infolist()) > limits.MAX_MODEL_BYTES
            or info.file_size > _MAX_SCHEMA_BYTES
        ):
            raise ValueError("its estimator is oversized or oddly packed")
        waiting = [json.loads(inner.read(info))]
    names = set()
    while waiting:
        if isinstance(node := waiting.pop(), list):
            waiting += node
        elif isinstance(node, dict):
            waiting += node.values()
            module, name = node.get("__module__"), node.get("__class__")
            if isinstance(module, str) and isinstance(name, str):
                names.add((module, name))
                if node.get("__loader__") == "MethodNode":
                    names.add((module, f"{name}.{node['content']['func']}"))
    return sorted(names)


def versions_for(packed: bytes) -> dict[str, str]:
    """Of the libraries that `packed` names, by the name under which each is imported."""
    return versions_of({*_ALWAYS_USED, *(_top(module) for module, _ in _names_in(packed))})


def versions_of(modules: Iterable[str]) -> dict[str, str]:
    """Of those that are loaded and have one. This imports none of them."""
    from importlib.metadata import PackageNotFoundError, version

    found = {}
    for name in sorted(set(modules) & set(sys.modules) - sys.stdlib_module_names):
        with suppress(PackageNotFoundError):
            found[name] = str(getattr(sys.modules[name], "__version__", None) or version(name))
    return found


def versions_in_words(versions: dict[str, str]) -> str:
    return printable(", ".join(f"{_PACKAGES.get(k, k)} {v}" for k, v in versions.items()))


def other_versions(saved: dict[str, str]) -> str:
    """The libraries that have changed since, in words; empty if none has."""
    return ", ".join(
        f"{versions_in_words({name: saved[name]})} (here {now})"
        for name, now in versions_of(saved).items()
        if now != saved[name]
    )


def _top(module: str) -> str:
    return module.partition(".")[0]


def _cause(error: BaseException) -> str:
    return printable(f"{type(error).__name__}: {error}")[:200]
