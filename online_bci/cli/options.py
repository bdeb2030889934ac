"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

REPORT_SUFFIXES = (".html", ".htm")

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


def name_list(text: str | None) -> list[str] | None:
    """The names in a comma-separated option."""
    return [name.strip() for name in text.split(",") if name.strip()] if text else None
