"""The options of reading a recording, which every command that takes one shares."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from online_bci.cli.options import name_list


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

    def keywords(self) -> dict[str, Any]:
        """For `recordings_of` and the functions of `recordings.read`."""
        return {"rate_hz": self.rate, "channel_names": name_list(self.channel_names)}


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
