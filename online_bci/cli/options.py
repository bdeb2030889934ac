"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

REPORT_SUFFIXES = (".html", ".htm")
_COMMANDS = "Commands (defaults are chosen at calibration)"

ModelPath = Annotated[Path, Argument(metavar="MODEL.bci", help="A model made by 'calibrate'.")]
Files = Annotated[
    list[Path],
    Argument(
        metavar="FILE...",
        help="Recordings: GDF, EDF, BDF, FIF, BrainVision, EEGLAB, XDF or BNCI .mat.",
    ),
]
Events = Annotated[
    str | None,
    Option(
        metavar="CODE=class,...",
        help="Which event codes are cues, and of what class; or a file of events. Not needed for "
        "class names, Graz and OpenViBE codes, or PhysioNet's T1/T2.",
    ),
]
Labels = Annotated[
    list[Path] | None,
    Option(
        metavar="FILE",
        help="True labels of hidden cues (.mat, text or CSV), or a BIDS events.tsv. "
        "Repeat it for several recordings.",
    ),
]
Json = Annotated[bool, Option("--json", help="Print JSON in place of tables.")]
Report = Annotated[
    Path | None, Option(metavar="FILE.html", help="Also write a report with figures.")
]
NoAdapt = Annotated[
    bool, Option("--no-adapt", help="Do not let the decoder adapt to drift (riemann and auto).")
]
Threshold = Annotated[
    float | None,
    Option(help="Evidence, 0 to 1, at which a command starts.", rich_help_panel=_COMMANDS),
]
Release = Annotated[
    float | None, Option(help="Evidence under which a command ends.", rich_help_panel=_COMMANDS)
]
Smoothing = Annotated[
    float | None,
    Option(metavar="SECONDS", help="How long evidence accumulates.", rich_help_panel=_COMMANDS),
]
Pause = Annotated[
    float | None,
    Option(metavar="SECONDS", help="The wait after a command ends.", rich_help_panel=_COMMANDS),
]
Intent = Annotated[
    float | None,
    Option(
        metavar="DISTANCE",
        help="With no rest class: how unlike the calibration's pauses the signal must be, in "
        "standard deviations. 0 switches this off.",
        rich_help_panel=_COMMANDS,
    ),
]
ForceCommands = Annotated[
    bool,
    Option(
        "--force-commands",
        help="Give commands even though the model is not above chance.",
        rich_help_panel=_COMMANDS,
    ),
]


def name_list(text: str | None) -> list[str] | None:
    """The names in a comma-separated option."""
    return [name.strip() for name in text.split(",") if name.strip()] if text else None
