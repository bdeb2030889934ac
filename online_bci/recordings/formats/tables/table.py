"""Opening a table of samples."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from statistics import median

import numpy as np

from online_bci import limits
from online_bci.arrays import Floats
from online_bci.recordings.channels import is_electrode, list_names, numbered_names
from online_bci.recordings.formats.rates import REPLAY_SPEED, measured_rate_hz, true_rate_hz
from online_bci.recordings.formats.tables.body import Body, Step, read_body
from online_bci.recordings.formats.tables.sheet import NO_TABLE, Sheet, number, read_sheet
from online_bci.recordings.formats.tables.vendors import Layout, layout_of
from online_bci.recordings.formats.timeline import Timeline, checked_timeline
from online_bci.recordings.hints import Hints
from online_bci.recordings.opened_file import (
    ONLY_EVENTS,
    Mark,
    Source,
    check_size,
    check_size_at_any_rate,
    refusal,
    warn,
)
from online_bci.recordings.units import microvolts_per

_WITH_UNIT = re.compile(r"(.+?)[ _]*(?:[(\[]([^)\]]+)[)\]]|_(\w?V))")
_PER_SECOND = {"ms": 1e3, "us": 1e6, "ns": 1e9}
_SHORTEST_LABEL_S = 1.0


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

    body = read_body(name, sheet, layout, layout.signals, n_rows)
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

    if layout.doubt and not (rate_hz == 256 or names):
        warn(name, layout.doubt)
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
    wider = read_body(name, sheet, layout, [layout.signals[0], column], sheet.count_lines())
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


def _are_held(steps: Sequence[Step], rate_hz: float) -> bool:
    """Whether codes are held as labels and not sent as pulses. Only then can 0 be a class."""
    lengths = [b.sample - a.sample for a, b in pairwise(steps) if a.text not in ("", "0")]
    return not lengths or median(lengths) >= _SHORTEST_LABEL_S * rate_hz


def _marks(
    steps: Sequence[Step],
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
