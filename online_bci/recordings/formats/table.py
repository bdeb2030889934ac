"""Opening a table of samples: its rows as numbers, times and cues."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from online_bci import limits
from online_bci.arrays import Floats
from online_bci.recordings.channels import is_electrode, list_names, numbered_names
from online_bci.recordings.formats.sheet import (
    NO_TABLE,
    Layout,
    Sheet,
    is_number,
    is_remark,
    layout_of,
    number,
    read_sheet,
)
from online_bci.recordings.formats.stamps import (
    REPLAY_SPEED,
    Timeline,
    checked_timeline,
    measured_rate_hz,
    true_rate_hz,
)
from online_bci.recordings.opened_file import (
    ONLY_EVENTS,
    Hints,
    Mark,
    Source,
    check_size,
    check_size_at_any_rate,
    refusal,
    warn,
)
from online_bci.recordings.units import microvolts_per

_CLOCK = re.compile(r"([0-9]{1,2}):([0-9]{2}):([0-9]{2}(?:[.,][0-9]+)?)")
_HALF_A_DAY_S = 43_200.0
_LONGEST_FOOTER = 10  # rows

_WITH_UNIT = re.compile(r"(.+?)[ _]*(?:[(\[]([^)\]]+)[)\]]|_(\w?V))")
_PER_SECOND = {"ms": 1e3, "us": 1e6, "ns": 1e9}
_SHORTEST_LABEL_S = 1.0


@dataclass(frozen=True)
class CueStep:
    """A cue column's cell that differs from the one above it."""

    sample: int
    text: str  # "" for an empty cell
    times: str  # the row's event-time cell, in tables that have one (OpenViBE)


@dataclass
class Body:
    values: Floats  # samples × the columns that were asked for
    times: Floats  # in the unit of the column of times or of the counter; NaN if there is none
    steps: dict[int, list[CueStep]]  # by column
    is_clock: bool = False  # the times were times of day, and so are in seconds
    left_out: list[int] = field(default_factory=list)  # lines at the end that hold no sample
    n_empty: int = 0  # rows with no value that were taken as missing samples


def open_table(name: str, path: Path, hints: Hints) -> Source:
    names = hints.channel_names or ()
    sheet = read_sheet(name, path, len(names))
    if {"onset", "latency"} & {heading.lower() for heading in sheet.headings}:
        raise refusal(name, ONLY_EVENTS)
    n_rows = sheet.count_lines() - sheet.first_line
    if n_rows < limits.MIN_RATE_HZ:  # not one second at any rate
        raise refusal(name, NO_TABLE)
    layout = layout_of(sheet, names if len(names) == sheet.width else None)
    if not layout.signals:
        raise refusal(
            name,
            f"does not tell which of its {sheet.width} columns are EEG; name them all in order "
            "with --channel-names, with misc for the others",
        )
    stated_hz = hints.rate_hz or layout.declared_hz
    if not stated_hz and layout.time is None:
        raise refusal(name, "does not tell its rate; give the samples a second with --rate")
    check_size_at_any_rate(name, len(layout.signals), stated_hz or 0.0, n_rows)

    body = _read_body(name, sheet, layout, layout.signals, n_rows)
    if not len(body.values):
        raise refusal(name, NO_TABLE)
    if body.left_out:
        warn(name, f"holds no whole sample from line {body.left_out[0]} on; left that out")
    if body.n_empty:
        warn(name, f"has {body.n_empty} rows with no value; took them as missing samples")
    rate_hz, stamps = _rate_and_stamps(name, layout, body, hints)
    n_signals, n = len(layout.signals), len(body.values)
    check_size(name, n_signals, rate_hz, n)
    timeline = None if stamps is None else checked_timeline(name, stamps, rate_hz, n_signals)
    rows = np.arange(n) if timeline is None else timeline.rows
    n_samples = int(rows[-1]) + 1

    if layout.warning and not (rate_hz == 256 or names):
        warn(name, layout.warning)
    labels, scales = zip(*map(_label_and_scale, layout.labels_at(rate_hz)), strict=True)
    signals = _true_signals(name, layout, labels, body) if layout.is_plain else layout.signals
    if not any(labels):  # number only the EEG columns, as a stream of EEG alone would
        numbers = dict(zip(signals, numbered_names(len(signals)), strict=True))
        labels = tuple(numbers.get(column, f"Misc {column + 1}") for column in range(sheet.width))

    def load(columns: Sequence[int]) -> Floats:
        signal = np.full((n_samples, len(columns)), np.nan)
        for place, column in enumerate(columns):
            signal[rows, place] = _column(name, sheet, layout, body, column) * scales[column]
        return signal

    marks: list[Mark] = []
    zeros: list[Mark] = []
    for column, steps in body.steps.items():
        if len(steps) < max(n / 4, 100):  # more changes mean an analogue input
            found = _marks(steps, labels[column], rows, rate_hz, timeline, sheet)
            marks += [mark for mark in found if mark.code != "0"]
            zeros += [mark for mark in found if mark.code == "0"] * _are_held(steps, rate_hz)
    types = ["" if column in signals else "misc" for column in range(sheet.width)]
    spare = tuple(labels[column] for column in layout.spare_cues)
    return Source(
        name,
        rate_hz,
        n_samples,
        labels,
        types,
        load,
        marks,
        path,
        spare_origins=spare,
        zero_marks=zeros,
    )


def _label_and_scale(heading: str) -> tuple[str, float]:
    found = _WITH_UNIT.fullmatch(heading)
    unit = found and (found[2] or found[3])
    scale = microvolts_per(unit) if unit and not unit.lstrip("-").isdigit() else None
    return (found[1], scale) if found and scale else (heading, 1.0)


def _column(name: str, sheet: Sheet, layout: Layout, body: Body, column: int) -> Floats:
    """The file is read again for a column that was not known to be a signal."""
    if column in layout.signals:
        return body.values[:, layout.signals.index(column)]
    wider = _read_body(name, sheet, layout, [layout.signals[0], column], sheet.count_lines())
    return wider.values[:, 1]


def _true_signals(name: str, layout: Layout, labels: Sequence[str], body: Body) -> list[int]:
    """The signal columns, less counters and codes: class codes read as EEG would score 100%."""
    kept, odd = [], []
    for column, values in zip(layout.signals, body.values.T, strict=True):
        known = values[np.isfinite(values)]
        steps = np.diff(known)
        changes = steps[steps != 0]
        is_sparse = 2 * len(known) < len(values)
        rises = len(changes) > 1 and np.mean(changes > 0) > 0.95
        are_codes = 0 < len(changes) < len(steps) / 10 and np.all(known == np.rint(known))
        if is_electrode(labels[column]) or not (is_sparse or rises or are_codes):
            kept.append(column)
        elif len(known):
            odd.append(labels[column] or str(column + 1))
    if odd:
        warn(
            name,
            f"has times, counts or codes and no EEG in column {list_names(odd)}; left that out. "
            "If one holds the cues, name all columns with --channel-names, and that one Marker",
        )
    return kept


def _rate_and_stamps(
    name: str, layout: Layout, body: Body, hints: Hints
) -> tuple[float, Floats | None]:
    """The stamps are in seconds; None if the table has none that can be used."""
    stated_hz = hints.rate_hz or layout.declared_hz
    known = np.flatnonzero(np.isfinite(body.times))
    stamps = measured_hz = None
    if 2 * len(known) > len(body.times):
        times = np.interp(np.arange(len(body.times)), known, body.times[known])
        steps = np.diff(times)
        if np.sum(steps < 0) > 0.3 * len(steps):
            raise refusal(name, "its rows are not in order of time; sort them by it")
        stamps = times / _per_second(layout, body, times, stated_hz)
        measured_hz = measured_rate_hz(stamps)
    if not stated_hz:
        if measured_hz and (body.is_clock or measured_hz >= limits.MIN_RATE_HZ):
            return measured_hz, stamps
        shown = f"show {measured_hz:g} Hz if they are seconds" if measured_hz else "tell no rate"
        raise refusal(name, f"its times {shown}; give the samples a second with --rate")
    if (
        stamps is None
        or not measured_hz
        or not 1 / REPLAY_SPEED < measured_hz / stated_hz < REPLAY_SPEED
    ):
        if stamps is not None:
            warn(
                name, f"has times that do not fit {stated_hz:g} Hz; took its rows as evenly spaced"
            )
        return stated_hz, None
    return hints.rate_hz or true_rate_hz(name, stamps, stated_hz), stamps


def _per_second(layout: Layout, body: Body, times: Floats, stated_hz: float | None) -> float:
    """The number of time-column units in a second: 1000 for milliseconds."""
    if body.is_clock:
        return 1.0
    if layout.time is None:
        return stated_hz or 1.0  # a counter
    if unit := re.search(r"(?i)(?:stamps?|[\W_]|time)([mun]s)\W?$", layout.labels[layout.time]):
        return _PER_SECOND[unit[1].lower()]
    for per_s in (1.0, *_PER_SECOND.values()):
        if 1e9 < times[0] / per_s < 4e9:  # Unix time
            return per_s
    if stated_hz and (each_hz := measured_rate_hz(times)):
        if each_hz == 1:  # they count the samples
            return stated_hz
        return min((1.0, *_PER_SECOND.values()), key=lambda n: abs(np.log(n * each_hz / stated_hz)))
    return 1.0


def _are_held(steps: Sequence[CueStep], rate_hz: float) -> bool:
    """Whether codes are held as labels and not sent as pulses. Only then can 0 be a class."""
    lengths = [b.sample - a.sample for a, b in pairwise(steps) if a.text not in ("", "0")]
    return not lengths or median(lengths) >= _SHORTEST_LABEL_S * rate_hz


def _marks(
    steps: Sequence[CueStep],
    origin: str,
    rows: np.ndarray,
    rate_hz: float,
    timeline: Timeline | None,
    sheet: Sheet,
) -> list[Mark]:
    marks = []
    for step, after in zip(steps, [*steps[1:], None], strict=False):
        if not step.text:
            continue
        mark = Mark(int(rows[min(step.sample, len(rows) - 1)]), step.text, origin=origin)
        if step.times:  # OpenViBE joins a row's events, and their times, with colons
            times = np.array([number(text, sheet.decimal) for text in step.times.split(":")], float)
            usable = timeline is not None and np.isfinite(times).all()
            exact = timeline.rows_at(times) if timeline and usable else []
            for i, code in enumerate(step.text.split(":")):
                row = exact[i] if i < len(exact) else None
                marks.append(replace(mark, code=code, sample=mark.sample if row is None else row))
        elif after and after.text in ("", "0"):  # only a return to 0 or empty gives a duration
            marks.append(replace(mark, duration_s=(after.sample - step.sample) / rate_hz))
        else:
            marks.append(mark)
    return marks


# The rows of a table of samples, as numbers, times and cues.


def _read_body(name: str, sheet: Sheet, layout: Layout, columns: Sequence[int], most: int) -> Body:
    """`most` is an upper bound on the rows."""
    timing = layout.time if layout.time is not None else layout.counter
    body = Body(np.empty((most, len(columns))), np.full(most, np.nan), {c: [] for c in layout.cues})
    body.is_clock = timing is not None and any(":" in row[timing] for row in sheet.first_rows)
    n = n_filled = 0
    for cells, values, time, is_sample in _parsed_rows(name, sheet, columns, timing, body):
        _note_cues(body, layout, cells, n, is_sample)
        # An empty row is a missing sample, unless a time or counter column shows the gaps.
        if is_sample or (timing is None and n):
            body.values[n], body.times[n] = values, time
            n += 1
        if is_sample:
            body.n_empty += n - 1 - n_filled
            n_filled = n
    body.values, body.times = body.values[:n_filled], body.times[:n_filled]
    body.values[np.isinf(body.values)] = np.nan
    if body.is_clock:
        known = np.isfinite(body.times)
        body.times[known] = np.unwrap(body.times[known], period=_HALF_A_DAY_S)
    return body


def _parsed_rows(
    name: str, sheet: Sheet, columns: Sequence[int], timing: int | None, body: Body
) -> Iterator[tuple[Sequence[str], Any, float | None, bool]]:
    """Each row's cells, values and time, and whether it holds a sample.

    Faulty rows are tolerated only at the end: a crash truncates the last row, and people add
    totals.
    """
    n_needed, fault, has_begun = max([*columns, timing or 0]) + 1, "", False

    def time_of(cells: Sequence[str]) -> float | None:
        if timing is None:
            return math.nan
        cell = cells[timing]
        return _time_of_day_s(cell) if body.is_clock else _number(cell, sheet.decimal)

    for block in sheet.blocks():
        fast = _parse_block([cells for _, cells in block], columns, n_needed, sheet)
        for i, (line, given) in enumerate(block):
            if fast is not None and not fault and (time := time_of(given)) is not None:
                has_begun = True
                yield given, fast[i], time, True
                continue
            if _is_no_row(given, sheet):
                continue
            cells = [*given, *[""] * (n_needed - len(given))]
            values, time = [_number(cells[c], sheet.decimal) for c in columns], time_of(cells)
            is_sample = any(cells[column].strip() for column in columns)
            wrong = [cells[c] for c, value in zip(columns, values, strict=True) if value is None]
            wrong += [cells[timing or 0]] * (time is None)
            problem = _problem(given, n_needed * is_sample, wrong, sheet)
            if problem and (has_begun or any(map(is_number, given))):  # else a row of units
                fault = fault or f"line {line} {problem}"
                body.left_out.append(line)
            if fault and ((is_sample and not problem) or len(body.left_out) > _LONGEST_FOOTER):
                raise refusal(name, fault)
            if not problem and (has_begun or not is_sample or set(given) - {"-", ""}):
                has_begun |= is_sample
                yield cells, values, time, is_sample


def _parse_block(
    rows: Sequence[Sequence[str]], columns: Sequence[int], n_needed: int, sheet: Sheet
) -> Floats | None:
    """Convert a block of plain rows at once; None if it must be parsed row by row."""
    if any(len(row) < n_needed or any(row[sheet.width :]) or is_remark(row) for row in rows):
        return None
    try:
        cells = [row[column] for row in rows for column in columns]
        if sheet.decimal == ",":
            joined = "\n".join(cells)
            if "." in joined:
                return None
            cells = joined.replace(",", ".").split("\n")
        return np.array(cells, dtype=float).reshape(len(rows), len(columns))
    except ValueError:
        return None


def _number(cell: str, decimal: str) -> float | None:
    if decimal == ".":
        try:
            return float(cell)
        except ValueError:
            pass
    return number(cell, decimal)


def _is_no_row(cells: Sequence[str], sheet: Sheet) -> bool:
    """A comment, or the headings again where two files were joined."""
    again = (
        sheet.headings and tuple(cell.strip() for cell in cells[: sheet.width]) == sheet.headings
    )
    return bool(again) or is_remark(cells)


def _problem(cells: Sequence[str], n_needed: int, wrong: Sequence[str], sheet: Sheet) -> str:
    if len(cells) < n_needed:
        return "has too few cells; complete the line or take it out"
    if n_needed and sheet.headings and any(cell.strip() for cell in cells[sheet.width :]):
        return "has more cells than there are headings; correct it, or save the table as TSV"
    if wrong:
        return f"has '{wrong[0][:40]}' where a number belongs; correct it or take the line out"
    return ""


def _note_cues(body: Body, layout: Layout, cells: Sequence[str], n: int, is_sample: bool) -> None:
    for column, steps in body.steps.items():
        text = _cue_text(cells[column], layout.no_cue) if column < len(cells) else ""
        at = layout.cue_times
        times = cells[at] if text and at is not None and at < len(cells) else ""
        differs = text != (steps[-1].text if steps else "")
        if times or (differs and (text not in ("", "0") or is_sample)):
            steps.append(CueStep(n, text, times))


@lru_cache(maxsize=256)
def _cue_text(cell: str, no_cue: str) -> str:
    value = number(cell, ".")
    if value is not None:
        return "" if math.isnan(value) else f"{value + 0:.15g}"  # adding 0 turns -0 into 0
    return "" if re.match(no_cue, cell.strip()) else cell.strip().removeprefix("/Marker/")


def _time_of_day_s(cell: str) -> float | None:
    found = _CLOCK.search(cell)
    if not found:
        return None if cell.strip() else math.nan
    return 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3].replace(",", "."))
