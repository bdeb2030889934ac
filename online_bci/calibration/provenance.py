"""What a result carries so that it can be repeated: versions, and settings by their flags' names.

`settings` has a table for each command that led to the result, as a settings file has.
"""

import os
import platform
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from online_bci.engine.model import Model
from online_bci.engine.pipeline import EngineSettings

_LIBRARIES = ("numpy", "scipy", "scikit-learn", "mne", "pyriemann")
_COMMAND_FLAGS = {
    "threshold": "threshold",
    "release": "release",
    "smoothing_s": "smoothing",
    "pause_s": "pause",
    "intent": "intent",
}


@cache
def _version_of(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None


def versions() -> dict[str, Any]:
    """Our `version`, and those of the `libraries` that scores depend on."""
    libraries = {name: _version_of(name) for name in _LIBRARIES}
    return {
        "version": _version_of("online-bci"),
        "libraries": {"python": platform.python_version(), **libraries},
    }


def with_settings(
    scores: Mapping[str, Any], command: str, values: Mapping[str, Any]
) -> dict[str, Any]:
    """`scores`, with `values` among the settings of `command`."""
    settings = settings_in(scores)
    return {**scores, "settings": settings | {command: settings.get(command, {}) | _plain(values)}}


def settings_in(scores: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Empty for an earlier release's scores."""
    found = scores.get("settings")
    tables = found.items() if isinstance(found, dict) else ()
    return {command: dict(table) for command, table in tables if isinstance(table, dict)}


def of_evaluation(model: Model, settings: EngineSettings, idle: bool) -> dict[str, Any]:
    """The versions and settings of an evaluation, and of its model's calibration."""
    own, used = vars(model.commands), vars(settings.commands or model.commands)
    # With no value, a flag means the model's own, so these settings also suit another model.
    changes = {flag: used[key] if used != own else None for key, flag in _COMMAND_FLAGS.items()}
    values = {
        "idle": idle,
        "no_adapt": not settings.adapt,
        "drop_channels": settings.drop_channels or None,
        "tolerate_bad": settings.tolerate_bad,
        "force_commands": settings.force_commands,
        **changes,
    }
    scores = versions() | {
        "model_version": model.scores.get("version"),
        "command_settings": used.copy(),
        "settings": settings_in(model.scores),
    }
    return with_settings(scores, "evaluate", values)


def as_toml(scores: Mapping[str, Any]) -> str:
    """The settings in `scores`, as the text of a settings file."""
    import tomlkit

    return tomlkit.dumps(
        {
            command: {key: value for key, value in table.items() if value is not None}
            for command, table in settings_in(scores).items()
        }
    )


def _plain(value: Any) -> Any:
    """As JSON will give it back."""
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | set):
        return [*map(_plain, value)]
    return os.fspath(value) if isinstance(value, os.PathLike) else value
