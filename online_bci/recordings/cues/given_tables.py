"""What the columns of a small table of labels, codes or events mean."""

import logging
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime

from online_bci import limits
from online_bci.errors import printable
from online_bci.recordings.cues.codes import is_number, tidy
from online_bci.recordings.cues.given import (
    FORMS,
    Event,
    EventTable,
    Given,
    Unit,
    checked_mapping,
    label_list,
    legible,
)
from online_bci.recordings.cues.text import (
    Row,
    is_comment,
    numbers,
    usual_width,
)
from online_bci.recordings.opened_file import refusal

# Column headings, in order of preference.
_SECONDS = ("onset", "onsets", "onsetsec", "onsetseconds", "time", "times", "timesec", "seconds")
_MILLISECONDS = ("onsetms", "timems", "latencyms")
_SAMPLES = ("sample", "samples", "onsetsample", "onsetsamples")
_LATENCY = ("latency",)  # EEGLAB's is in samples, and EmotivPRO's in seconds
_DURATIONS = ("duration", "durations", "durationsec", "durationseconds")
CLASS_HEADINGS = (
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

log = logging.getLogger(__name__)


def unix_time_s(text: str) -> float | None:
    """The Unix time of an ISO date, or None. With no time zone it is UTC, as MNE writes it."""
    if not re.match(r"[0-9]{4}-[0-9]{2}-[0-9]{2}[ T]", text):
        return None
    try:
        date = datetime.fromisoformat(text.strip())
    except ValueError:
        return None
    return date.replace(tzinfo=date.tzinfo or UTC).timestamp()


def plain_heading(cell: str) -> str:
    return re.sub(r"[\W_]", "", cell.lower())


def from_rows(name: str, rows: list[Row], named_as_mne: bool) -> Given:
    """Interpret a table. `named_as_mne`: the file is named like MNE's event files (run-eve.txt)."""
    if not rows:
        raise refusal(name, f"is empty; {FORMS}")
    width = usual_width(rows)
    for i, row in enumerate(rows[:20]):
        headings = [plain_heading(cell) for cell in row.cells]
        is_title = 2 * sum(map(bool, headings)) <= width
        if not (is_title or any(map(is_number, row.cells))) and _columns(
            headings, CLASS_HEADINGS + _OTHER_CLASS_HEADINGS + _CODES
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
        raise refusal(name, f"has headings but no rows; {FORMS}")
    for row in rows:
        if any(row.cells[len(headings) :]):
            raise refusal(
                name, f"line {row.line} has more cells than there are headings; save it as TSV"
            )
    names, codes = (
        _columns(headings, CLASS_HEADINGS + _OTHER_CLASS_HEADINGS),
        _columns(headings, _CODES),
    )
    duration = next(iter(_columns(headings, _DURATIONS)), None)
    if onset := _columns(headings, _SECONDS):
        if unix_time_s(rows[0].cell(onset[0])) is not None:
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
    if names and codes and len({row.cell(codes[0]) for row in rows}) == len(rows):
        return checked_mapping(name, ((row.cell(codes[0]), row.cell(names[0])) for row in rows))
    return label_list(name, (row.cell((names + codes)[0]) for row in rows))


def _headless(name: str, rows: list[Row], named_as_mne: bool) -> Given:
    if not rows:
        raise refusal(name, f"has only comments; {FORMS}")
    if len(rows) == 1:
        return label_list(name, filter(None, rows[0].cells))
    width = usual_width(rows)
    counted = [is_number(row.cell(0).replace(",", ".")) for row in rows]
    if 2 * sum(counted) > len(rows):
        rows = rows[counted.index(True) :]  # below a title, or headings that we do not know
    firsts, lasts = [row.cell(0) for row in rows], [row.cell(width - 1) for row in rows]
    if width == 1 or (not any(counted) and len(set(firsts)) < len(rows)):
        return label_list(name, (" ".join(filter(None, row.cells)) for row in rows))
    if width == 2:
        if not "".join(lasts).strip("0"):
            return label_list(name, firsts)  # whole numbers with a decimal comma
        whole = all(tidy(first).isdigit() for first in firsts)
        if (whole and len(set(lasts)) == len(rows) <= limits.MAX_CLASSES) or not any(counted):
            return checked_mapping(name, zip(firsts, lasts, strict=True))
        if firsts in ([str(i + first) for i in range(len(rows))] for first in (0, 1)):
            return label_list(name, lasts)  # numbered trials
        return _events(name, rows, 0, None, [1])
    if width in (3, 4) and any(counted):
        # MNE's event columns: sample, (seconds,) previous trigger value, code.
        whole = all((row.cell(0) + row.cell(width - 1)).isdigit() for row in rows)
        if whole and (named_as_mne or all(row.cell(width - 2) == "0" for row in rows)):
            table = _events(name, rows, 0, None, [width - 1], unit="samples")
            return replace(table, counted_from="acquisition")
        if width == 3:
            return _events(name, rows, 0, 1, [2])
    raise refusal(name, f"has columns whose meaning is not plain; {FORMS}")


def _dated_events(
    name: str, rows: list[Row], onset: int, duration: int | None, codes: Sequence[int]
) -> EventTable:
    """MNE's annotations as CSV, whose onsets are dates: from 1970 if the recording has no date."""
    first_s = unix_time_s(rows[0].cell(onset)) or 0.0
    zero_s = first_s if first_s > limits.MAX_DURATION_S else None

    def timed(row: Row) -> Row:
        time_s = unix_time_s(row.cell(onset))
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
            legible(name, f"line {row.line}", texts[0])
        if texts and math.isnan(start):
            log.warning("%s: line %d has no onset; left it out", printable(name), row.line)
        elif texts:
            events.append(Event(start / per_s, length if length > 0 else 0.0, texts))
    if not events:
        raise refusal(name, f"has no row with both an onset and a code; {FORMS}")
    return EventTable(name, tuple(events), unit)
