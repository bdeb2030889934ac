"""What users give to `--events` and `--labels`: a mapping, a list of labels or a table."""

import json
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np

from online_bci import limits
from online_bci.recordings.cues.codes import class_name, is_number, tidy
from online_bci.recordings.opened_file import (
    check_file,
    load_variables,
    refusal,
    refusing_damage,
    warn,
)
from online_bci.recordings.recording import FilePath
from online_bci.recordings.text import Row, is_comment, numbers, read_text, split_rows, usual_width

_FORMS = "give one label a line, CODE=class lines, or a table with the columns onset and trial_type"

Unit: TypeAlias = Literal["seconds", "samples", "either"]

# Column headings, in order of preference.
_SECONDS = ("onset", "onsets", "onsetsec", "onsetseconds", "time", "times", "timesec", "seconds")
_MILLISECONDS = ("onsetms", "timems", "latencyms")
_SAMPLES = ("sample", "samples", "onsetsample", "onsetsamples")
_LATENCY = ("latency",)  # EEGLAB's is in samples, and EmotivPRO's in seconds
_STAMPS = ("timestamp", "timestamps", "unixtime", "timestampms")
_DURATIONS = ("duration", "durations", "durationsec", "durationseconds")
_CLASS_HEADINGS = (
    "trialtype",
    "class",
    "classname",
    "classlabel",
    "label",
    "labels",
    "truelabel",
    "y",
)
_OTHER_CLASS_HEADINGS = ("condition", "description", "cue", "name", "target", "eventtype", "type")
_CODES = (
    *("code", "eventcode", "value", "eventid", "event", "marker", "markervalue", "trigger"),
    "identifier",  # OpenViBE 1
)

_MNE_EVENTS = re.compile(r"(?i)[-_.]eve(?:\.\w+)?$")


@dataclass(frozen=True)
class LabelList:
    """A label for each cue, in order; "" for one that stays hidden."""

    name: str
    labels: tuple[str, ...]
    unix_s: tuple[float, ...] = ()  # the time of each, where the list has that too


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


def parse_events(events: Mapping[str, str] | FilePath) -> Given:
    """The value of `--events`."""
    if isinstance(events, Mapping):
        return _checked_mapping("--events", events.items())
    if not isinstance(events, str) or os.path.isfile(events):  # noqa: PTH113 (Path raises on long text)
        return read_given(events)
    if "=" in events:
        return _pairs("--events", events)
    raise refusal(
        f"--events {events}",
        "is neither a file nor CODE=class pairs; write it as in --events 1=left_hand,2=right_hand",
    )


def read_given(file: FilePath) -> Given:
    """The mapping, list of labels or table of events that a file holds."""
    name, path = os.fspath(file), Path(file)
    with refusing_damage(name):
        check_file(name, path)
        if path.suffix.lower() == ".mat":
            return _matlab_labels(name, path)
        if path.name.lower().endswith((".fif", ".fif.gz")):
            return _fif_events(name, path)
        text = read_text(name, path)
        if path.suffix.lower() == ".json" or text.lstrip().startswith(("{", "[")):
            return _json(name, text)
        lines = [line.strip() for line in text.splitlines()]
        lines = [line for line in lines if line and not is_comment(line) and line[:4] != "sep="]
        if lines and all("=" in line for line in lines):
            return _pairs(name, ",".join(line.strip('",;') for line in lines))
        given = _from_rows(name, split_rows(text), _MNE_EVENTS.search(path.name) is not None)
        if isinstance(given, EventTable) and "# MNE-Annotations" in text:
            date = re.search(r"(?m)^\W*# orig_time : ([-0-9 :.T]+)", text)
            zero_s = _unix_time_s(date[1]) if date else None
            return replace(given, counted_from="acquisition", zero_s=zero_s)
        return given


def _fif_events(name: str, path: Path) -> EventTable:
    import mne

    with mne.use_log_level("error"):
        if mne.what(path) == "events":
            rows = mne.read_events(path).tolist()
            events = tuple(Event(sample, 0.0, (str(code),)) for sample, _, code in rows)
            table = EventTable(name, events, "samples", "acquisition")
        else:
            notes = mne.read_annotations(path)
            events = tuple(Event(n["onset"], n["duration"], (n["description"],)) for n in notes)
            zero_s = notes.orig_time.timestamp() if notes.orig_time else None
            table = EventTable(name, events, "seconds", "acquisition", zero_s)
    if not events:
        raise refusal(name, f"holds no events; {_FORMS}")
    return table


def _json(name: str, text: str) -> Given:
    try:
        value = json.loads(text)
    except json.JSONDecodeError as error:
        raise refusal(
            name, f"line {error.lineno} is not valid JSON ({error.msg}); correct it"
        ) from error
    if isinstance(value, dict) and isinstance(value.get("Markers"), list):
        return _emotiv_events(name, value["Markers"])
    if isinstance(value, dict):
        return _checked_mapping(name, value.items())
    if isinstance(value, list):
        return _label_list(name, value)
    raise refusal(name, "holds neither a list of labels nor an object of codes; give one of those")


def marker_values(path: Path) -> dict[str, str]:
    """Each marker's value by its index, if `path` is the JSON file of an EmotivPRO recording."""
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
        markers = json.loads(path.read_bytes())["Markers"]
        return {str(marker["index"]): _emotiv_codes(marker)[0] for marker in markers}
    return {}


def _emotiv_codes(marker: Mapping[str, Any]) -> tuple[str, ...]:
    texts = (tidy(str(marker.get(key, ""))) for key in ("value", "label"))
    return tuple(filter(None, texts)) or ("",)


def _emotiv_events(name: str, markers: Sequence[Mapping[str, Any]]) -> EventTable:
    events = []
    for place, marker in enumerate(markers, 1):
        start_s, end_s = (_unix_time_s(str(marker.get(f"{e}Datetime"))) for e in ("start", "end"))
        if start_s is None:
            raise refusal(name, f"marker {place} has no startDatetime; {_FORMS}")
        events.append(Event(start_s, max((end_s or 0) - start_s, 0), _emotiv_codes(marker)))
    if not events:
        raise refusal(name, f"holds no markers; {_FORMS}")
    return EventTable(name, tuple(events), counted_from="acquisition", zero_s=0.0, dated_rows=True)


def _pairs(name: str, text: str) -> dict[str, str]:
    """A code may hold commas; a class may not."""
    *pairs, rest = re.split(r"=([^=,]*)(?:,|$)", text.strip())
    if rest.strip(", "):
        raise refusal(name, f"'{rest.strip()}' has no class; write each as CODE=class")
    return _checked_mapping(
        name, zip((code.lstrip(", ") for code in pairs[::2]), pairs[1::2], strict=True)
    )


def _matlab_labels(name: str, path: Path) -> LabelList:
    variables = load_variables(path)
    known = [key for key in variables if _plain_heading(key) in (*_CLASS_HEADINGS, "truey")]
    keys = known or list(variables)
    if (
        len(keys) != 1
        or (labels := np.asarray(variables[keys[0]])).ndim > 1
        or (labels.dtype == object and not all(isinstance(label, str) for label in labels.flat))
    ):
        raise refusal(name, "holds no list of labels; save them as a vector named classlabel")
    return _label_list(name, labels.flat)


def _checked_mapping(name: str, pairs: Iterable[tuple[object, object]]) -> dict[str, str]:
    mapping: dict[str, str] = {}
    for key, value in pairs:
        if isinstance(value, list | dict):
            raise refusal(name, f"'{key}' holds more than the name of a class; {_FORMS}")
        code, word = tidy(str(key)), class_name("" if value is None else str(value))
        if not code or not word or not word.isprintable():
            raise refusal(name, f"'{code}={word}' needs a code and a class; write CODE=class")
        if mapping.setdefault(code, word) != word:
            raise refusal(
                name, f"code {code} is both {mapping[code]} and {word}; give it one class"
            )
    return mapping


def _label_list(name: str, labels: Iterable[object]) -> LabelList:
    texts = (_legible(name, f"label {i}", str(label)) for i, label in enumerate(labels, 1))
    return LabelList(name, tuple("" if text in ("nan", "None") else text for text in texts))


def _legible(name: str, place: str, cell: str) -> str:
    """The tidied label. Control characters are refused, or the trial would vanish silently."""
    if not (label := tidy(cell)).isprintable():
        raise refusal(name, f"{place} has a tab, line break or the like in '{label}'; retype it")
    return label


# What the columns of a small table of labels, codes or events mean.


def _from_rows(name: str, rows: list[Row], named_as_mne: bool) -> Given:
    """Interpret a table. `named_as_mne`: the file is named like MNE's event files (run-eve.txt)."""
    if not rows:
        raise refusal(name, f"is empty; {_FORMS}")
    width = usual_width(rows)
    for i, row in enumerate(rows[:20]):
        headings = [_plain_heading(cell) for cell in row.cells]
        is_title = 2 * sum(map(bool, headings)) <= width
        if not (is_title or any(map(is_number, row.cells))) and _columns(
            headings, _CLASS_HEADINGS + _OTHER_CLASS_HEADINGS + _CODES
        ):
            body = [other for other in rows[i + 1 :] if other.cells != row.cells]
            return _headed(name, headings, _uncommented(body))
        if not is_title and set(headings) <= {*_SECONDS, *_SAMPLES, *_LATENCY, *_DURATIONS}:
            raise refusal(name, "has times but no classes; add a column trial_type")
    return _headless(name, _uncommented(rows), named_as_mne)


def _uncommented(rows: list[Row]) -> list[Row]:
    return [row for row in rows if not is_comment(row.cell(0))]


def _columns(headings: list[str], wanted: Sequence[str]) -> list[int]:
    return [headings.index(heading) for heading in wanted if heading in headings]


def _headed(name: str, headings: list[str], rows: list[Row]) -> Given:
    if not rows:
        raise refusal(name, f"has headings but no rows; {_FORMS}")
    for row in rows:
        if any(row.cells[len(headings) :]):
            raise refusal(
                name, f"line {row.line} has more cells than there are headings; save it as TSV"
            )
    names, codes = (
        _columns(headings, _CLASS_HEADINGS + _OTHER_CLASS_HEADINGS),
        _columns(headings, _CODES),
    )
    duration = next(iter(_columns(headings, _DURATIONS)), None)
    if onset := _columns(headings, _SECONDS):
        if _unix_time_s(rows[0].cell(onset[0])) is not None:
            return _dated_events(name, rows, onset[0], duration, names + codes)
        return _events(name, rows, onset[0], duration, names + codes)
    if onset := _columns(headings, _MILLISECONDS):  # durations are ignored: s or ms is unclear
        return _events(name, rows, onset[0], None, names + codes, per_s=1e3)
    if onset := _columns(headings, _SAMPLES):
        table = _events(name, rows, onset[0], None, names + codes, unit="samples")
        return replace(table, counted_from="either")
    if onset := _columns(headings, _LATENCY):
        unit: Unit = "seconds" if "markervalue" in headings else "either"
        return _events(name, rows, onset[0], duration, names + codes, unit=unit)
    if (
        names
        and codes
        and not _columns(headings, _STAMPS)
        and len({row.cell(codes[0]) for row in rows}) == len(rows)
    ):
        return _checked_mapping(name, ((row.cell(codes[0]), row.cell(names[0])) for row in rows))
    listed = _label_list(name, (row.cell((names + codes)[0]) for row in rows))
    stamps = _columns(headings, _STAMPS)
    times = [_unix_time_s(row.cell(stamps[0])) for row in rows] if stamps else []
    return replace(listed, unix_s=tuple(filter(None, times))) if all(times) else listed


def _headless(name: str, rows: list[Row], named_as_mne: bool) -> Given:
    if not rows:
        raise refusal(name, f"has only comments; {_FORMS}")
    if len(rows) == 1:
        return _label_list(name, filter(None, rows[0].cells))
    width = usual_width(rows)
    counted = [is_number(row.cell(0).replace(",", ".")) for row in rows]
    if 2 * sum(counted) > len(rows):
        rows = rows[counted.index(True) :]  # below a title, or headings that we do not know
    firsts, lasts = [row.cell(0) for row in rows], [row.cell(width - 1) for row in rows]
    if width == 1 or (not any(counted) and len(set(firsts)) < len(rows)):
        return _label_list(name, (" ".join(filter(None, row.cells)) for row in rows))
    if width == 2:
        if not "".join(lasts).strip("0"):
            return _label_list(name, firsts)  # whole numbers with a decimal comma
        whole = all(tidy(first).isdigit() for first in firsts)
        if (whole and len(set(lasts)) == len(rows) <= limits.MAX_CLASSES) or not any(counted):
            return _checked_mapping(name, zip(firsts, lasts, strict=True))
        if firsts in ([str(i + first) for i in range(len(rows))] for first in (0, 1)):
            return _label_list(name, lasts)  # numbered trials
        return _events(name, rows, 0, None, [1])
    if width in (3, 4) and any(counted):
        # MNE's event columns: sample, (seconds,) previous trigger value, code.
        whole = all((row.cell(0) + row.cell(width - 1)).isdigit() for row in rows)
        if whole and (named_as_mne or all(row.cell(width - 2) == "0" for row in rows)):
            table = _events(name, rows, 0, None, [width - 1], unit="samples")
            return replace(table, counted_from="acquisition")
        if width == 3:
            return _events(name, rows, 0, 1, [2])
    raise refusal(name, f"has columns whose meaning is not plain; {_FORMS}")


def _dated_events(
    name: str, rows: list[Row], onset: int, duration: int | None, codes: Sequence[int]
) -> EventTable:
    """MNE's annotations as CSV, whose onsets are dates: from 1970 if the recording has no date."""
    first_s = _unix_time_s(rows[0].cell(onset)) or 0.0
    zero_s = first_s if first_s > limits.MAX_DURATION_S else None

    def timed(row: Row) -> Row:
        time_s = _unix_time_s(row.cell(onset))
        text = row.cell(onset) if time_s is None else f"{time_s - (zero_s or 0):.6f}"
        return Row(row.line, (*row.cells[:onset], text, *row.cells[onset + 1 :]))

    table = _events(name, list(map(timed, rows)), onset, duration, codes)
    return replace(table, counted_from="acquisition", zero_s=zero_s, dated_rows=True)


def _events(
    name: str,
    rows: list[Row],
    onset: int,
    duration: int | None,
    codes: Sequence[int],
    *,
    unit: Unit = "seconds",
    per_s: float = 1.0,
) -> EventTable:
    """`per_s` is the number of onset units in a second: 1000 for milliseconds."""
    onsets = numbers(name, rows, onset, whole=unit == "samples")
    lengths = [0.0] * len(rows) if duration is None else numbers(name, rows, duration)
    events = []
    for row, start, length in zip(rows, onsets, lengths, strict=True):
        texts = tuple(tidy(row.cell(column)) for column in codes if row.cell(column))
        if texts:  # the other columns may hold free text
            _legible(name, f"line {row.line}", texts[0])
        if texts and math.isnan(start):
            warn(f"{name}:", f"line {row.line} has no onset; left it out")
        elif texts:
            events.append(Event(start / per_s, length if length > 0 else 0.0, texts))
    if not events:
        raise refusal(name, f"has no row with both an onset and a code; {_FORMS}")
    return EventTable(name, tuple(events), unit)


def _unix_time_s(text: str) -> float | None:
    """The Unix time of an ISO date or of such a number, or None. With no time zone it is UTC."""
    if found := re.fullmatch(r"[1-3][0-9]{9}((?:[0-9]{3})*)(?:[.,][0-9]*)?", text):
        return float(text.replace(",", ".")) / 10.0 ** len(found[1])
    if not re.match(r"[0-9]{4}-[0-9]{2}-[0-9]{2}[ T]", text):
        return None
    try:
        date = datetime.fromisoformat(text.strip())
    except ValueError:
        return None
    return date.replace(tzinfo=date.tzinfo or UTC).timestamp()


def _plain_heading(cell: str) -> str:
    return re.sub(r"[\W_]", "", cell.lower())
