"""Arguments and options that several commands share. This loads no numerical library."""

import inspect
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, is_dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option
from typer.core import TyperCommand, TyperGroup

from online_bci.client import Client
from online_bci.errors import UserError
from online_bci.processes import stop_requests


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of each dataclass argument of `command` as options of their own."""
    groups: dict[str, Any] = {}
    flat: list[inspect.Parameter] = []
    for each in inspect.signature(command).parameters.values():
        if is_dataclass(each.annotation):
            groups[each.name] = each.annotation
            flat += inspect.signature(groups[each.name]).parameters.values()
        else:
            flat.append(each)

    @wraps(command)
    def flattened(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{field.name: given.pop(field.name) for field in fields(group)})
        command(**given)

    flat = [each.replace(kind=inspect.Parameter.KEYWORD_ONLY) for each in flat]
    flattened.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    flattened.__annotations__ = {each.name: each.annotation for each in flat}
    return flattened


REPORT_SUFFIXES = (".html", ".htm")
FRAMES_SUFFIXES = (".jsonl", ".ndjson", ".json")

ModelPath = Annotated[Path, Argument(metavar="MODEL.bci", help="A model made by 'calibrate'.")]
Trust = Annotated[
    bool,
    Option(
        "--trust",
        help="Open a model that holds a user's own estimator. Such a file can run any code.",
        allow_from_autoenv=False,  # a forgotten variable would trust every file
    ),
]
Files = Annotated[
    list[Path],
    Argument(
        metavar="FILE...",
        help="Recordings: EDF, GDF, FIF, XDF, a headset's CSV, whatever else MNE reads, or a "
        "BIDS folder.",
    ),
]
Json = Annotated[bool, Option("--json", help="Print JSON in place of tables.")]
Report = Annotated[
    Path | None, Option(metavar="FILE.html", help="Also write a report with figures.")
]


def check_seconds(seconds: float | None) -> None:
    if seconds is not None and not seconds > 0:
        raise UserError(f"--seconds is {seconds:g}; give a time above 0")


def name_list(text: str | None) -> list[str] | None:
    """The names in a comma-separated option."""
    return [name.strip() for name in text.split(",") if name.strip()] if text else None


# Options that pick an LSL stream and supply the metadata that it lacks.

AMPLIFIER_PANEL = "Amplifier"

StreamName = Annotated[
    str | None,
    Option(
        "--stream",
        metavar="NAME",
        help="The LSL stream to take. By default the one live stream that fits, never a replay.",
        rich_help_panel=AMPLIFIER_PANEL,
    ),
]
Host = Annotated[
    str | None,
    Option(
        metavar="NAME", help="Take only a stream from this host.", rich_help_panel=AMPLIFIER_PANEL
    ),
]
SourceId = Annotated[
    str | None,
    Option(
        metavar="ID",
        help="Take only a stream with this source id.",
        rich_help_panel=AMPLIFIER_PANEL,
    ),
]
ChannelNames = Annotated[
    str | None,
    Option(
        metavar="A,B,...",
        help="Names for all of the stream's columns, in order, where its own are missing or wrong.",
        rich_help_panel=AMPLIFIER_PANEL,
    ),
]
EogChannels = Annotated[
    str | None,
    Option(metavar="NAME,...", help="The EOG channels, where the amplifier does not mark them."),
]
Unit = Annotated[
    str | None,
    Option(
        metavar="V|mV|uV|NUMBER",
        help="The stream's unit, or the microvolts in one count. By default it is inferred.",
        rich_help_panel=AMPLIFIER_PANEL,
    ),
]


# Options of the commands that subscribe to the daemon, and opening a client with them.

Endpoint = Annotated[str, Argument(help="The daemon's address.")]
EndpointOption = Annotated[str, Option(help="The daemon's address.")]
Keys = Annotated[
    Path | None, Option(metavar="FOLDER", help="This client's folder, made by 'keys'.")
]
AllowReplay = Annotated[
    bool, Option("--allow-replay", help="Obey a replay or a simulation, and not only a person.")
]


@contextmanager
def subscribed(
    endpoint: str, keys: Path | None, *, stdin_too: bool = False
) -> Iterator[tuple[Client, threading.Event]]:
    """A client, and the event that asks a controller to end."""
    try:
        client = Client(endpoint, keys=keys)
    except ValueError as error:
        raise UserError(str(error)) from error
    with client, stop_requests(stdin_too=stdin_too, controller=True) as stop:
        yield client, stop


# The options of reading a recording, which every command that takes one shares.


def _option(metavar: str, help: str) -> object:
    return Option(metavar=metavar, help=help, rich_help_panel="Reading the files")


@dataclass(frozen=True)
class SignalOptions:
    """For a command that has no use for cues."""

    rate: Annotated[
        float | None,
        _option("HZ", "The rate of a table of samples or an XDF stream, if missing or wrong."),
    ] = None
    channel_names: Annotated[
        str | None,
        _option("A,B,...", "Names for all the file's columns in order, or for its EEG alone."),
    ] = None
    columns: Annotated[
        str | None,
        _option(
            "COLUMN=ROLE,...",
            "Correct what a table's columns were taken for, by heading or number: signal, clock, "
            "counter, cue, trial or other. 'inspect' shows them.",
        ),
    ] = None

    def keywords(self) -> dict[str, Any]:
        """For `recordings_of` and the functions of `recordings.read`."""
        names = name_list(self.channel_names)
        return {"rate_hz": self.rate, "channel_names": names, "columns": self.columns}


@dataclass(frozen=True)
class _CueOptions(SignalOptions):
    events: Annotated[
        str | None,
        _option(
            "CODE=class,...",
            "Which event codes are cues, and of what class; or a file of events. Not needed for "
            "class names, Graz and OpenViBE codes, or PhysioNet's T1/T2.",
        ),
    ] = None
    markers: Annotated[
        str | None,
        _option("NAME", "Take the cues only from this marker stream, trigger channel or column."),
    ] = None

    def keywords(self) -> dict[str, Any]:
        return super().keywords() | {"events": self.events, "markers": self.markers}


_LABELS = "True labels of hidden cues (.mat, text or CSV), or a BIDS events.tsv."


@dataclass(frozen=True)
class ReadingOptions(_CueOptions):
    """For `recordings_of` and `read_recordings`."""

    labels: Annotated[
        list[Path] | None, _option("FILE", f"{_LABELS} Repeat it for several recordings.")
    ] = None

    def keywords(self) -> dict[str, Any]:
        return super().keywords() | {"labels": self.labels}

    @property
    def files(self) -> list[Path]:
        """The input files that these options name. No output may overwrite them."""
        named = [self.events] if self.events and os.path.isfile(self.events) else []  # noqa: PTH113
        return [*(self.labels or []), *map(Path, named)]


@dataclass(frozen=True)
class OneFileOptions(_CueOptions):
    """For `read_recording`."""

    labels: Annotated[Path | None, _option("FILE", _LABELS)] = None

    def keywords(self) -> dict[str, Any]:
        return super().keywords() | {"labels": self.labels}


# Typer's command classes, changed to make --help plainer.
#
# Typer prints `<bool>` after a flag, as if it took a value, and `{FILE...}...` in the usage line.


class Command(TyperCommand):
    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = [each for each in self.params if each.param_type_name == "argument"]
        return ["[OPTIONS]", *(each.metavar or str(each.name).upper() for each in arguments)]

    def get_params(self, ctx: Any) -> list[Any]:
        return _with_bare_flags(super().get_params(ctx))


class Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_bare_flags(super().get_params(ctx))


def _with_bare_flags(params: list[Any]) -> list[Any]:
    for param in params:
        if getattr(param, "is_flag", False):
            param.metavar = ""
    return params
