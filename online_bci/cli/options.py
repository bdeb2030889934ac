"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from online_bci.errors import UserError

REPORT_SUFFIXES = (".html", ".htm")
FRAMES_SUFFIXES = (".jsonl", ".ndjson", ".json")

ModelPath = Annotated[Path, Argument(metavar="MODEL.bci", help="A model made by 'calibrate'.")]
Files = Annotated[
    list[Path],
    Argument(
        metavar="FILE...",
        help="Recordings: EDF, GDF, FIF, XDF, a headset's CSV, and whatever else MNE reads.",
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
