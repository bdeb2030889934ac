"""What users give to `--events` and `--labels`: a mapping, a list of labels or a table."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, TypeAlias

from online_bci.recordings.cues.codes import class_name, tidy
from online_bci.recordings.opened_file import refusal

FORMS = "give one label a line, CODE=class lines, or a table with the columns onset and trial_type"

Unit: TypeAlias = Literal["seconds", "samples", "either"]


@dataclass(frozen=True)
class LabelList:
    """A label for each cue, in order; "" for one that stays hidden."""

    name: str
    labels: tuple[str, ...]


@dataclass(frozen=True)
class Event:
    onset: float
    duration_s: float
    codes: tuple[str, ...]


@dataclass(frozen=True)
class EventTable:
    name: str
    events: tuple[Event, ...]
    unit: Unit = "seconds"
    counted_from: Literal["start", "acquisition", "either"] = "start"
    zero_s: float | None = None  # the Unix time of onset 0, where the table tells it
    dated_rows: bool = False  # the onsets mean nothing without the recording's date


Given: TypeAlias = dict[str, str] | LabelList | EventTable


def checked_mapping(name: str, pairs: Iterable[tuple[object, object]]) -> dict[str, str]:
    mapping: dict[str, str] = {}
    for key, value in pairs:
        code, word = tidy(str(key)), class_name("" if value is None else str(value))
        if not code or not word or not word.isprintable():
            raise refusal(name, f"'{code}={word}' needs a code and a class; write CODE=class")
        if mapping.setdefault(code, word) != word:
            raise refusal(name, f"code {code} is both {mapping[code]} and {word}; keep one")
    return mapping


def label_list(name: str, labels: Iterable[object]) -> LabelList:
    texts = (legible(name, f"label {i}", str(label)) for i, label in enumerate(labels, 1))
    return LabelList(name, tuple("" if text in ("nan", "None") else text for text in texts))


def legible(name: str, place: str, cell: str) -> str:
    """The tidied label. Control characters are refused, or the trial would vanish silently."""
    if not (label := tidy(cell)).isprintable():
        raise refusal(name, f"{place} has a tab, line break or the like in '{label}'; take it out")
    return label
