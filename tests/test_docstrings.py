"""Whatever a program may call has a docstring that names each of its parameters."""

import inspect
import pkgutil
import re
import sys
from importlib import import_module
from unittest.mock import Mock, patch

import pytest

import online_bci
from online_bci import client, controllers

ROS = (
    *("rclpy", "rclpy.executors", "rclpy.qos", "rclpy.signals"),
    *("geometry_msgs.msg", "rcl_interfaces.msg", "std_msgs.msg", "std_srvs.srv"),
)


def public_callables():
    found = [getattr(module, name) for module in (online_bci, client) for name in module.__all__]
    for each in pkgutil.iter_modules(controllers.__path__, "online_bci.controllers."):
        if each.name.endswith("ros_node"):  # only its docstrings are read, so ROS is not needed
            with patch.dict(sys.modules, dict.fromkeys(ROS, Mock())):
                module = import_module(each.name)
        else:
            module = import_module(each.name)
        found += [v for v in vars(module).values() if getattr(v, "__module__", "") == each.name]
    found += [
        method
        for kind in filter(inspect.isclass, found)
        for _, method in inspect.getmembers(kind, inspect.isroutine)
        if (getattr(method, "__module__", None) or "").startswith("online_bci")
    ]
    return {each.__qualname__: each for each in found if callable(each) and each.__name__[0] != "_"}


def named_in(docstring):
    """The names that head a numpydoc entry, as in "a, b : int", or that stand in backticks."""
    _, *sections = re.split(r"(?m)^-{4,}$", inspect.cleandoc(docstring))
    heads = re.findall(r"(?m)^([\w*]+(?:, [\w*]+)*)(?: : .*)?$", "".join(sections))
    return {*re.findall(r"\w+", " ".join(heads)), *re.findall(r"`(\w+)`", docstring)}


PUBLIC = public_callables()


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_names_every_parameter(name):
    value = PUBLIC[name]
    assert value.__doc__
    assert not value.__doc__.startswith(f"{name}(")  # what a dataclass makes up
    if not (inspect.isclass(value) and issubclass(value, Exception)):
        assert set(inspect.signature(value).parameters) - {"self"} <= named_in(value.__doc__)


def test_a_name_in_passing_does_not_count():
    text = "Take a model and `b`.\n\nParameters\n----------\nc, d : int\n    The time.\n**e\n"
    assert named_in(text) == {"b", "c", "d", "e"}
    assert {"Engine.push", "Frame.from_json", "Client", "Drive.step", "run_node"} <= set(PUBLIC)
