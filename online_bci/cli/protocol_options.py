"""The options of the cued protocol, which `record` and `train` share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

from typer import Option

from online_bci.cli.options import name_list
from online_bci.sessions.cued_protocol import ProtocolSettings

PANEL = "The protocol"
_USUAL = ProtocolSettings()


def _seconds(help: str, *names: str, envvar: str | None = None) -> object:
    return Option(*names, envvar=envvar, metavar="SECONDS", help=help, rich_help_panel=PANEL)


def _break(command: str) -> object:
    return _seconds("Between runs.", "--break", envvar=f"ONLINE_BCI_{command}_BREAK")


def _count(help: str) -> object:
    return Option(metavar="N", help=help, rich_help_panel=PANEL)


def _classes(more: str = "") -> object:
    help = f"left_hand, right_hand, feet, tongue, both_hands, rest, or names of your own.{more}"
    return Option(metavar="NAME,...", help=help, rich_help_panel=PANEL)


@dataclass(frozen=True)
class ProtocolOptions:
    classes: Annotated[str | None, _classes()] = ",".join(_USUAL.classes)
    runs: Annotated[int, _count("Runs, with breaks between.")] = _USUAL.runs
    trials: Annotated[int, _count("Trials of each class in a run.")] = _USUAL.trials
    cross: Annotated[float, _seconds("The cross before each cue.")] = _USUAL.cross_s
    imagery: Annotated[float, _seconds("From the cue to the pause.")] = _USUAL.imagery_s
    pause: Annotated[float, _seconds("The shortest pause after a trial.")] = _USUAL.pause_s
    jitter: Annotated[float, _seconds("The most that is added to a pause.")] = _USUAL.jitter_s
    break_: Annotated[float, _break("RECORD")] = _USUAL.break_s
    block: Annotated[float, _seconds("Each of the three eye blocks; 0 for none.")] = _USUAL.block_s
    idle: Annotated[
        float | None,
        _seconds("Each of the two stretches of doing nothing; 0 for none. By default as --block."),
    ] = None
    seed: Annotated[int | None, _count("Fix the order of the trials.")] = None

    def settings(self, usual_classes: Sequence[str] = _USUAL.classes) -> ProtocolSettings:
        classes = usual_classes if self.classes is None else name_list(self.classes) or ()
        times_s = (self.cross, self.imagery, self.pause, self.jitter, self.break_, self.block)
        return ProtocolSettings(
            tuple(classes), self.runs, self.trials, *times_s, self.seed, self.idle
        )


@dataclass(frozen=True)
class TrainProtocolOptions(ProtocolOptions):
    classes: Annotated[
        str | None, _classes(" By default the --start model's, or left_hand,right_hand.")
    ] = None
    break_: Annotated[float, _break("TRAIN")] = _USUAL.break_s
