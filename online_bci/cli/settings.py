"""`--settings`: the options of `calibrate` and `evaluate` from a file, as in docs/studies.md.

A key is a flag's name. Each table has the last word over what stands above it, and flags over all.
"""

import inspect
import json
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import wraps
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

from typer import Context, Option

from online_bci.calibration.provenance import as_toml
from online_bci.decoders.registry import DECODERS, ESTIMATOR
from online_bci.engine.model_file import look_at_model
from online_bci.errors import UserError, printable
from online_bci.toml_file import Place, TomlFile, read_toml

COMMANDS = ("calibrate", "evaluate")
# A file may come from anyone. So it grants no trust, and names no model to open or file to write.
FLAGS_ONLY = (
    *("trust", "model_path", "files", "against", "settings", "context"),
    *("output", "report", "trials", "json", "anonymous"),
)
_OF_AN_ESTIMATOR = ("band", "stride")
# A later value of the first ends earlier ones of the others, which would contradict it.
_ENDS = {
    "false_per_minute": ("threshold", "release", "intent"),
    "threshold": ("false_per_minute", "release"),
    "intent": ("false_per_minute",),
}

_SettingsFile = Annotated[
    Path | None,
    Option(
        metavar="FILE.toml",
        help="Take the options that are not given from this file or profile, or from an earlier "
        "model or --json result.",
    ),
]


def with_settings_file(command: Callable[..., None]) -> Callable[..., None]:
    """Give `--settings` to a command whose groups of options are flattened already."""

    @wraps(command)
    def completed(*, context: Context, settings: Path | None, **given: Any) -> None:
        if settings:
            sources = {name: context.get_parameter_source(name) for name in given}
            typed = [
                name for name, source in sources.items() if source and source.name != "DEFAULT"
            ]
            given |= read_settings(settings, command.__name__, {n: given[n] for n in typed})
        command(**given)

    keyword = inspect.Parameter.KEYWORD_ONLY
    parameters = [
        *inspect.signature(command).parameters.values(),
        inspect.Parameter("settings", keyword, default=None, annotation=_SettingsFile),
        inspect.Parameter("context", keyword, annotation=Context),
    ]
    completed.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    completed.__annotations__ = {each.name: each.annotation for each in parameters}
    return completed


def setting_types(command: str) -> dict[str, Any]:
    """The type of each option of `command` that a file may set."""
    function = getattr(import_module(f"online_bci.cli.{command}"), command)
    parameters = inspect.signature(function).parameters
    return {
        name: get_args(each.annotation)[0]
        for name, each in parameters.items()
        if name not in FLAGS_ONLY
    }


def read_settings(path: Path, command: str, flags: Mapping[str, Any]) -> dict[str, Any]:
    """The options of `command` that the file or the `flags` set. All of the file is checked."""
    file = _stored_settings(path) or read_toml(path)
    types = {name: setting_types(name) for name in COMMANDS}
    of_either = types["calibrate"] | types["evaluate"]
    top, of_profile = {}, {}
    for key, value in file.values.items():
        is_channels_table = key == "channels" and isinstance(value, dict)
        if key in (*of_either, *FLAGS_ONLY) and not is_channels_table:
            top[key] = value
        else:
            of_profile[key] = value
    shared = _from_profile(file, of_profile, of_either) | _values(file, (), top, of_either)
    tables = {name: _values(file, (name,), file.table((name,)), types[name]) for name in COMMANDS}

    chosen: dict[str, Any] = {}
    for layer in (shared, tables[command], flags):
        later = {k: v for k, v in layer.items() if k in types[command]}
        ended = {name for key in later for name in _ENDS.get(key, ())}
        if "decoder" in later:
            ended |= _foreign_options(later["decoder"])
        chosen = {k: v for k, v in chosen.items() if k not in ended} | later
    if "decoder" not in flags and (decoder := chosen.get("decoder")) not in (None, *DECODERS):
        place = (command, "decoder") if "decoder" in tables[command] else ("decoder",)
        raise file.error(place, _why_not(str(decoder)))
    return chosen


def _why_not(decoder: str) -> str:
    if decoder == ESTIMATOR:
        return "the decoder was an estimator in Python; give it again with --decoder MODULE:FACTORY"
    if ":" not in decoder:
        return f"there is no decoder '{decoder}'; use {', '.join(DECODERS)}"
    return (
        f"the decoder '{decoder}' would run code, which no file may ask for; if you trust that "
        "code, give it with --decoder too"
    )


def _foreign_options(decoder: str) -> set[str]:
    """The options that only other decoders take."""
    every = {*_OF_AN_ESTIMATOR, *(name for entry in DECODERS.values() for name in entry.options)}
    return every.difference(DECODERS[decoder].options if decoder in DECODERS else _OF_AN_ESTIMATOR)


def _from_profile(
    file: TomlFile, values: dict[str, Any], settings: Mapping[str, Any]
) -> dict[str, Any]:
    """Check what is not a setting as a profile. Of that, only the eye channels bear on a file."""
    from online_bci.profile import PROFILE_KEYS, profile_of  # it loads all that a sitting needs

    file.check_keys((), values, [*settings, *PROFILE_KEYS])
    eog = profile_of(replace(file, values=values), settings).channels.eog
    return {"eog_channels": ",".join(eog)} if eog else {}


def _values(
    file: TomlFile, place: Place, table: Mapping[str, Any], types: Mapping[str, Any]
) -> dict[str, Any]:
    for key in table:
        if key in FLAGS_ONLY:
            raise file.error((*place, key), f"a file cannot set '{key}'; give it in the command")
    file.check_keys(place, table, types)
    return {key: _value(file, (*place, key), types[key]) for key in table}


def _value(file: TomlFile, place: Place, kind: Any) -> Any:
    """The value at `place`, as Typer would give it to an option of type `kind`."""
    if get_origin(kind) is Literal:
        if (word := file.string(place)) not in get_args(kind):
            words = f"{place[-1]} cannot be '{word}'; use {', '.join(get_args(kind))}"
            raise file.error(place, words)
        return word
    if type(None) in get_args(kind):
        return _value(file, place, get_args(kind)[0])
    if kind is bool:
        return file.flag(place)
    if kind is int:
        return file.whole_number(place)
    if kind is float:
        return file.number(place)
    value = file.value(place)
    places = [(*place, i) for i in range(len(value))] if isinstance(value, list) else [place]
    if get_origin(kind) is list:  # a flag that may be repeated
        return [get_args(kind)[0](file.string(each)) for each in places]
    if isinstance(value, dict):
        for key in value.keys() & setting_types("calibrate").keys():
            raise file.error((*place, key), f"move '{key}' above the first [table]")
        return ",".join(f"{key}={file.string((*place, key))}" for key in value)
    return kind(
        ",".join(str(file.string(each, or_number=len(each) > len(place))) for each in places)
    )


def _stored_settings(path: Path) -> TomlFile | None:
    """The settings in a model or a JSON result. None for any other file."""
    if path.suffix.lower() not in (".bci", ".json"):
        return None
    model = look_at_model(path) if path.suffix.lower() == ".bci" else None  # it runs no code
    try:
        # As bytes, so that the UTF-16 which PowerShell's > writes is read too.
        text = as_toml(model.scores if model else json.loads(path.read_bytes()))
    except OSError as error:
        raise UserError(f"{path}: {error.strerror}; check the file's name") from error
    except Exception as error:  # foreign JSON can fail in any way
        cause = printable(str(error))[:120]
        raise UserError(f"{path}: is no result of ours, or is damaged ({cause})") from error
    if not text:
        raise UserError(f"{path}: holds no settings, as if from an earlier release; give the flags")
    return TomlFile(path, tomllib.loads(text), "")
