"""Opening a table of samples: which rows are samples, when each was taken, and its cues."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path

import numpy as np

from online_bci import limits
from online_bci.arrays import Bools, Floats, Ints
from online_bci.recordings.channels import numbered_names
from online_bci.recordings.cues.codes import is_class, usual_meaning
from online_bci.recordings.cues.given import marker_values
from online_bci.recordings.formats import table_cues
from online_bci.recordings.formats.rates import (
    Evidence,
    between_ticks,
    declared_rate_hz,
    per_second,
    rate_of,
    sample_numbers,
)
from online_bci.recordings.formats.roles import (
    Layout,
    heading_words,
    layout_of,
    said_by,
    warn_of_doubts,
)
from online_bci.recordings.formats.sheet import NO_TABLE, Body, Cells, Sheet, read_body, read_sheet
from online_bci.recordings.formats.stamps import (
    HOLE_S,
    Timeline,
    checked_timeline,
    unix_unit,
    warn_of_loss,
)
from online_bci.recordings.formats.table_cues import Step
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
from online_bci.recordings.recording import Column, Role
from online_bci.recordings.related_files import markers_beside
from online_bci.recordings.text import warn_of_encoding, warn_of_notation

_LONGEST_FOOTER = 10  # rows
_MOST_COPIES = 50  # of a row; more are a flat signal
_NOTABLE_REPEATS = 0.2
_SHORTEST_TRIAL_S = 1.5  # shorter pieces are packets or windows
_SLOWEST_TICK_S = 2.2
_SPARE = re.compile(r"^digital channel|marker hardware")  # trigger inputs that are often unused
_NONE: Ints = np.zeros(0, np.int64)


@dataclass(frozen=True)
class _Table:
    name: str
    sheet: Sheet
    body: Body
    layout: Layout

    def cells(self, role: Role) -> Cells | None:
        """The first column that has this role."""
        return next((self.body.columns[i] for i in self.layout.having(role)), None)

    def headed(self, pattern: str) -> Cells | None:
        pairs = zip(self.layout.headings, self.body.columns, strict=True)
        return next(
            (cells for text, cells in pairs if re.fullmatch(pattern, heading_words(text))), None
        )


@dataclass(frozen=True)
class _Timing:
    rate_hz: float
    rows: Ints  # each sample's row in the signal
    timeline: Timeline | None
    trial_starts: Ints  # the samples at which stacked trials begin
    trial_cues: Ints  # and those at which their cues came
    unix_s: float | None  # the time of the first sample


def open_table(name: str, path: Path, hints: Hints) -> Source:
    table = _read_table(name, path, hints)
    layout, columns = table.layout, table.body.columns
    is_sample, is_read = _samples(table, hints)
    cues = _cue_steps(table, is_sample, is_read)
    timing = _timing(table, is_sample, list(cues.values()), hints)
    rate_hz, rows = timing.rate_hz, timing.rows
    warn_of_doubts(name, layout, rate_hz)
    labels = _labels(layout, rate_hz)
    marks, zeros = _marks(table, cues, labels, timing)
    is_invalid = _invalid(table, is_sample)
    indexed, why_no_cues = _indexed_marks(table, is_sample, is_read, timing)

    def load(wanted: Sequence[int]) -> Floats:
        signal = np.full((int(rows[-1]) + 1, len(wanted)), np.nan)
        for place, i in enumerate(wanted):
            signal[rows, place] = columns[i].values[is_sample] * layout.guesses[i].scale
        signal[rows[is_invalid]] = np.nan
        return signal

    unix_s = timing.unix_s
    return Source(
        name,
        rate_hz,
        int(rows[-1]) + 1,
        labels,
        ["" if guess.role == "signal" else "misc" for guess in layout.guesses],
        load,
        [*marks, *indexed],
        path,
        why_no_cues=why_no_cues,
        spare_origins=tuple(labels[i] for i, steps in cues.items() if _is_spare(layout, i, steps)),
        zero_marks=zeros,
        date=datetime.fromtimestamp(unix_s, UTC).astimezone().date().isoformat()
        if unix_s
        else None,
        columns=tuple(
            Column(i + 1, layout.headings[i], labels[i], guess.role, guess.told_by)
            for i, guess in enumerate(layout.guesses)
        ),
        rows_at_unix_s=timing.timeline.rows_at if timing.timeline and unix_s else None,
    )


def _read_table(name: str, path: Path, hints: Hints) -> _Table:
    sheet = read_sheet(name, path, len(hints.channel_names or ()))
    if {"onset", "latency"} & {heading.lower() for heading in sheet.headings}:
        raise refusal(name, ONLY_EVENTS)
    n_rows = sheet.count_lines() - sheet.first_line
    if n_rows < limits.MIN_RATE_HZ:  # not one second at any rate
        raise refusal(name, NO_TABLE)
    n_others = sum(bool(said and said.role != "signal") for said in map(said_by, sheet.headings))
    check_size_at_any_rate(name, max(sheet.width - n_others, 1), hints.rate_hz or 0.0, n_rows)
    body = read_body(sheet, n_rows)
    if len(body.lines) < limits.MIN_RATE_HZ:
        raise refusal(name, NO_TABLE)
    if _has_split_decimals(sheet, body):
        raise refusal(
            name,
            f"has {len(body.columns)} cells in a row under {len(sheet.headings)} headings, as when "
            "commas are also its decimal mark; save it with tabs or semicolons between the cells",
        )
    if _has_columns_of_decimals(sheet):
        raise refusal(
            name,
            "seems to have commas both between its cells and as its decimal mark; save it with "
            "tabs or semicolons between the cells",
        )
    headings = [*sheet.headings, *[""] * (len(body.columns) - len(sheet.headings))]
    layout = layout_of(name, headings, body.columns, sheet.preamble, hints)
    if not layout.having("signal") and any(cell[:1] == "[" for cell in sheet.first_rows[0]):
        raise refusal(name, "has a list in one cell; save a copy with a column for each channel")
    if not layout.having("signal"):
        raise refusal(
            name,
            f"does not tell which of its {len(headings)} columns are EEG; name them by heading "
            "or number, as in --columns 2-9=signal",
        )
    used = (body.columns[i] for role in ("signal", "clock") for i in layout.having(role))
    if unsure := sheet.notation.unsure or next(
        (cells.unsure for cells in used if cells.unsure), ""
    ):
        warn_of_notation(name, unsure, sheet.notation.decimal)
    warn_of_encoding(name, sheet.pieces())
    return _in_order_of_time(_Table(name, sheet, body, layout))


def _has_split_decimals(sheet: Sheet, body: Body) -> bool:
    is_wider = 0 < len(sheet.headings) < np.median(body.widths) - 1
    columns = (np.nan_to_num(cells.values) for cells in body.columns)
    return bool(sheet.delimiter == "," and is_wider and not any(np.any(c % 1) for c in columns))


def _has_columns_of_decimals(sheet: Sheet) -> bool:
    """The digits after a decimal mark begin with any digit, 0 too, and in no order."""

    def are_decimals(cells: Sequence[str]) -> bool:
        firsts = [cell[0] for cell in cells if len(cell) > 1 and cell.isdecimal()]
        n_changes = sum(one != other for one, other in pairwise(firsts))
        return len(set(firsts)) == 10 and n_changes > 0.7 * len(cells)

    columns = list(zip(*sheet.first_rows, strict=True))
    if sheet.delimiter != "," or sheet.headings or any("." in cell for c in columns for cell in c):
        return False
    found = list(map(are_decimals, columns))
    return sum(is_so and not before for before, is_so in pairwise(found)) > 1


def _in_order_of_time(table: _Table) -> _Table:
    """Undo a sorting by class, which shows as stretches whose Unix times lie between others'."""
    clock = table.cells("clock")
    if clock is None or not np.isfinite(clock.values).all():
        return table
    if not (unit := unix_unit(clock.values)):
        return table
    stamps = clock.values / unit
    jumps, order = np.flatnonzero(np.diff(stamps) < -HOLE_S) + 1, np.argsort(stamps, kind="stable")
    turns = np.flatnonzero(np.diff(np.searchsorted(jumps, order, side="right"))) + 1
    # After a clock was set back, the times overlap, and sorting would mix two signals.
    spans_s = stamps[order][np.append(turns, len(order)) - 1] - stamps[order][np.append(0, turns)]
    if len(turns) <= len(jumps) or np.median(spans_s) < _SHORTEST_TRIAL_S:
        return table
    warn(table.name, "has rows that are not in order of time; sorted them by it")
    body = table.body
    columns = [
        replace(cells, values=cells.values[order], word_numbers=cells.word_numbers[order])
        for cells in body.columns
    ]
    return replace(table, body=Body(columns, body.lines[order], body.widths[order]))


def _labels(layout: Layout, rate_hz: float) -> list[str]:
    labels, signals = [guess.label for guess in layout.guesses], layout.having("signal")
    if not any(labels[i] for i in signals):  # number them as a stream of EEG alone would
        for i, label in zip(signals, numbered_names(len(signals)), strict=True):
            labels[i] = label
    if rate_hz == 256:
        placed = [i for i, guess in enumerate(layout.guesses) if guess.label.isdigit()]
        for i, label in zip(placed, layout.at_256_hz, strict=False):
            labels[i] = label
    unnamed = {"signal": "Column", "cue": "column"}
    return [
        label or f"{unnamed.get(guess.role, 'Misc')} {i + 1}"
        for i, (label, guess) in enumerate(zip(labels, layout.guesses, strict=True))
    ]


# Which rows are samples.


def _samples(table: _Table, hints: Hints) -> tuple[Bools, Bools]:
    """Whether each row is a sample, and whether its cues are read."""
    signals = [table.body.columns[i] for i in table.layout.having("signal")]
    has_value = np.logical_or.reduce([cells.filled for cells in signals])
    is_read = ~_faulty_rows(table, has_value)
    is_sample = has_value & is_read
    if is_sample.sum() < 2:
        raise refusal(table.name, NO_TABLE)
    timer = table.cells("clock") or table.cells("counter")
    repeats = _repeated_rows(table, signals, timer, is_sample, hints)
    is_sample[repeats] = is_read[repeats] = False
    # An empty row is a missing sample, unless a clock or a counter shows the gaps.
    first, last = np.flatnonzero(is_sample)[[0, -1]]
    if timer is None and (n_empty := np.sum(~has_value[first:last])):
        warn(table.name, f"has {n_empty} rows with no value; took them as missing samples")
        is_sample[first:last] |= ~has_value[first:last]
    return is_sample, is_read


def _invalid(table: _Table, is_sample: Bools) -> Bools:
    """The samples that a column such as the Unicorn's VALID disowns."""
    flags = table.headed(r"valid|validation indicator")
    values = flags.values[is_sample] if flags else np.ones(is_sample.sum())
    is_invalid: Bools = (values == 0) & (np.mean(values == 1) > 0.5)
    if is_invalid.any():
        warn(table.name, f"marks {is_invalid.sum()} rows as not valid; took them as missing")
    return is_invalid


def _faulty_rows(table: _Table, has_value: Bools) -> Bools:
    """Faulty rows pass only at the ends, where a crash cuts a row and people add totals."""
    body, layout = table.body, table.layout
    numeric = [*layout.having("signal"), *layout.having("clock")]
    n_headed = len(table.sheet.headings) or table.sheet.width
    is_short = has_value & (body.widths <= max(numeric))
    is_long = body.widths > max(len(body.columns), n_headed + 2)
    # A decimal comma among commas pushes a row's last number into a column of its own.
    for i, cells in enumerate(body.columns[n_headed:], n_headed):
        is_stray = np.isfinite(cells.values).sum() == cells.filled.sum() == 1
        is_split = layout.guesses[i].is_doubtful and all(
            np.all(np.nan_to_num(each.values) % 1 == 0) for each in body.columns
        )
        if (is_stray or is_split) and layout.guesses[i].told_by != "given":
            is_long |= cells.filled
    has_word = np.logical_or.reduce([body.columns[i].word_numbers > 0 for i in numeric])
    is_faulty = is_short | is_long | has_word
    if not is_faulty.any():
        return np.asarray(is_faulty)
    faults, whole = np.flatnonzero(is_faulty), np.flatnonzero(has_value & ~is_faulty)
    inside = faults[(whole[0] < faults) & (faults < whole[-1])] if len(whole) else faults
    if len(inside) or len(faults) > _LONGEST_FOOTER:
        row = int((inside if len(inside) else faults)[0])
        if is_short[row]:
            problem = "has too few cells; complete it, with empty cells for values that are lost"
        elif is_long[row]:
            problem = "has more cells than there are headings; correct it, or save the table as TSV"
        else:
            i = next(i for i in numeric if body.columns[i].word_numbers[row])
            problem = (
                f"has '{body.columns[i].text(row)[:40]}' where a number belongs; correct it, with "
                "NaN if the value is lost"
            )
            if table_cues.steps_of(body.columns[i], has_value, has_value, None) is not None:
                problem += f". If that column holds cues, give {layout.flag([i], 'cue')}"
        raise refusal(table.name, f"line {body.lines[row]} {problem}")
    if faults[0] < whole[0]:
        warn(table.name, f"holds no whole sample before line {body.lines[whole[0]]}; began there")
    if len(late := faults[faults > whole[-1]]):
        warn(table.name, f"holds no whole sample from line {body.lines[late[0]]} on; left that out")
    return np.asarray(is_faulty)


def _repeated_rows(
    table: _Table, signals: Sequence[Cells], timer: Cells | None, is_sample: Bools, hints: Hints
) -> Ints:
    """Rows that a script wrote again: each one twice, or in windows that overlap.

    Coarse values are also equal by chance, but then in rows at any distance and of any time.
    """
    rows = np.flatnonzero(is_sample)
    weights = np.random.default_rng(0).uniform(1, 2, len(signals))
    sums = np.zeros(len(rows))
    for cells, weight in zip(signals, weights, strict=True):
        sums += weight * np.nan_to_num(cells.values[rows])
    _, firsts, kinds, counts = np.unique(
        sums, return_index=True, return_inverse=True, return_counts=True
    )
    original = firsts[kinds]
    is_copy = original < np.arange(len(rows))
    is_copy &= counts[kinds] <= _MOST_COPIES
    if not is_copy.any():
        return _NONE
    if timer is not None:
        times = timer.values[rows]
        is_same = is_copy & (times == times[original])
        if is_same.sum() >= 0.9 * is_copy.sum():
            warn(table.name, f"repeats {is_same.sum()} rows, with their times; read each once")
            return np.extract(is_same, rows)
    is_held = is_copy & (np.diff(sums, prepend=np.nan) == 0)
    if is_held.mean() < _NOTABLE_REPEATS or is_held.sum() < 0.9 * is_copy.sum():
        return _NONE
    problem = f"repeats the values of the row above in {is_held.mean():.0%} of its rows"
    if hints.rate_hz or _declared_hz(table) or not table.cells("clock"):
        warn(table.name, f"{problem}; read them all, so --rate must count every row")
        return _NONE
    warn(table.name, f"{problem}; read each once. To read them all, give their rate with --rate")
    return np.extract(is_held, rows)


# When each sample was taken.


def _declared_hz(table: _Table) -> float | None:
    stated = table.headed(r"(?:sampl\w+ (?:rate|freq\w*)|fs|sfreq|srate)(?: hz)?")
    if stated and np.nan_to_num(stated.values[0]) > 0:
        return float(stated.values[0])
    named = [heading for heading in table.layout.headings if ":" in heading]
    return declared_rate_hz("\n".join([table.sheet.preamble, *named]))


def _filled_in(cells: Cells | None, is_sample: Bools) -> Floats | None:
    """A clock's or counter's value at every sample; None if it has too few."""
    if cells is None:
        return None
    values = cells.values[is_sample]
    known = np.flatnonzero(np.isfinite(values))
    if 2 * len(known) <= len(values):
        return None
    return np.asarray(np.interp(np.arange(len(values)), known, values[known]))


def _restarts(values: Floats | None) -> Ints:
    return _NONE if values is None else np.flatnonzero(np.diff(values) < -np.ptp(values) / 4) + 1


def _timing(
    table: _Table, is_sample: Bools, cues: Sequence[Sequence[Step]], hints: Hints
) -> _Timing:
    name, layout, n = table.name, table.layout, int(is_sample.sum())
    declared_hz, clock = _declared_hz(table), table.cells("clock")
    times, counts = (_filled_in(table.cells(role), is_sample) for role in ("clock", "counter"))
    borders = _numbered_borders(table, is_sample)
    for restarts in (_restarts(times), _restarts(counts)):
        borders = borders if len(borders) else table_cues.between_trials(restarts, cues, n)

    stamps, pauses, zeros = None, _NONE, _NONE
    if clock and times is not None:
        (column,) = layout.having("clock")
        if np.mean(np.diff(times) < 0) > 0.3:
            raise refusal(
                name,
                "its rows are not in order of time; sort them by it. If that column is no clock, "
                f"give {layout.flag([column], 'other')}",
            )
        if len(restarts := np.intersect1d(_restarts(times), borders)):  # time within each trial
            zeros = np.flatnonzero((times[1:] >= 0) & (times[:-1] < 0)) + 1
            steps = np.diff(times, prepend=0)
            steps[restarts] = np.mean(np.delete(steps, [0, *restarts]))
            times = np.cumsum(steps)
        stated_hz, label = hints.rate_hz or declared_hz, layout.guesses[column].label
        stamps = times / (
            1.0 if clock.is_time_of_day else per_second(name, times, label, stated_hz)
        )
        stamps = between_ticks(stamps)
        borders, pauses = _with_pauses(stamps, borders, cues)
        if len(ticks := _slow_ticks(stamps)):
            stamps, pauses = None, _NONE
            borders = borders if len(borders) else table_cues.between_trials(ticks, cues, n)

    signal = [table.body.columns[i].values[is_sample] for i in layout.having("signal")[:64]]
    numbers = None if counts is None else sample_numbers(counts)
    evidence = Evidence(
        signal, stamps, pauses, numbers, hints.rate_hz, declared_hz, layout.usual_hz
    )
    rate_hz, stamps_fit = rate_of(name, evidence)
    n_signals = len(layout.having("signal"))
    check_size(name, n_signals, rate_hz, n)
    unix_s = float(stamps[0]) if stamps is not None and unix_unit(stamps) else None
    stamps = stamps if stamps_fit else None
    if stamps is None and counts is not None and numbers is not None:
        if not np.any(np.diff(counts) < 0):
            stamps, unix_s = numbers / rate_hz, None
            borders, pauses = _with_pauses(stamps, borders, cues)
        elif not len(borders) and numbers[-1] < 1.5 * n:  # else it counts in an unknown way
            warn_of_loss(name, 1 - n / (numbers[-1] + 1))
    timeline = None
    if stamps is not None:
        timeline = checked_timeline(name, stamps, rate_hz, n_signals, pauses=pauses.tolist())

    starts = np.append(0, borders)
    if not len(borders) or np.median(np.diff([*starts, n])) < _SHORTEST_TRIAL_S * rate_hz:
        starts = _NONE
    rows = np.arange(n) if timeline is None else timeline.rows
    return _Timing(
        rate_hz, rows, timeline, starts, zeros if len(zeros) == len(starts) else starts, unix_s
    )


def _slow_ticks(stamps: Floats) -> Ints:
    """Where a clock moves on, if it was read only once for each trial and so places no sample."""
    steps = np.diff(stamps)
    ticks = np.flatnonzero(steps > HOLE_S)
    is_slow = len(ticks) and np.median(steps[ticks]) > _SLOWEST_TICK_S
    return ticks + 1 if is_slow and np.delete(steps, ticks).sum() < HOLE_S * len(ticks) else _NONE


def _with_pauses(
    stamps: Floats, borders: Ints, cues: Sequence[Sequence[Step]]
) -> tuple[Ints, Ints]:
    """The borders between trials, and those of them at which the recording paused."""
    steps = np.diff(stamps)
    gaps = np.flatnonzero(steps > HOLE_S) + 1
    if steps[steps <= HOLE_S].sum() < _SHORTEST_TRIAL_S * len(gaps):  # samples came in bursts
        return borders, _NONE
    borders = borders if len(borders) else table_cues.between_trials(gaps, cues, len(stamps))
    return borders, np.intersect1d(gaps, borders)


def _numbered_borders(table: _Table, is_sample: Bools) -> Ints:
    """The samples at which the number of the trial changes."""
    cells = table.cells("trial")
    if cells is None:
        return _NONE
    values, words = np.nan_to_num(cells.values[is_sample], nan=-1), cells.word_numbers[is_sample]
    return np.flatnonzero((np.diff(values) != 0) | (np.diff(words) != 0)) + 1


# The cues.


def _cue_steps(table: _Table, is_sample: Bools, is_read: Bools) -> dict[int, list[Step]]:
    cues, layout = {}, table.layout
    for i in layout.having("cue"):
        is_openvibes = heading_words(layout.headings[i]) == "event id"
        times = table.headed("event date") if is_openvibes else None
        steps = table_cues.steps_of(table.body.columns[i], is_sample, is_read, times)
        if steps is not None:
            cues[i] = steps
        elif layout.guesses[i].told_by == "given":
            raise refusal(
                table.name,
                f"has no cues in column {layout.flag_name(i)}, which changes all the time; "
                "see its columns with 'inspect', and name another",
            )
        else:
            layout.guesses[i] = replace(layout.guesses[i], role="other", told_by="values")
    guessed = [i for i in cues if layout.guesses[i].told_by == "values" and layout.headings[i]]
    flags = [i for i in guessed if cues[i] and table_cues.is_flag(cues[i])]
    if len(flags) > 1:  # a column for each class
        cues[flags[0]] = table_cues.of_flags({layout.headings[i]: cues.pop(i) for i in flags})
    for phase in (i for i in list(cues) if table_cues.is_phase(cues[i])):
        for i in cues.keys() - {phase}:
            if table_cues.are_divided_by(cues[i], cues[phase]):
                warn(
                    table.name,
                    f"took each cue of {layout.flag_name(i)} at the imagery in "
                    f"{layout.flag_name(phase)}. To take it where the label begins, give "
                    + layout.flag([phase], "other"),
                )
                cues[i] = table_cues.during_imagery(cues[i], cues.pop(phase))
                return cues
    return cues


def _is_spare(layout: Layout, column: int, steps: Sequence[Step]) -> bool:
    """Whether a column's codes count only if no other has any."""
    told_by = layout.guesses[column].told_by
    if told_by == "values":
        return not any(is_class(usual_meaning(step.text)) for step in steps)
    return told_by != "given" and bool(_SPARE.search(heading_words(layout.headings[column])))


def _marks(
    table: _Table, cues: dict[int, list[Step]], labels: Sequence[str], timing: _Timing
) -> tuple[list[Mark], list[Mark]]:
    """The marks, and those of code 0 in columns that label every sample."""
    marks: list[Mark] = []
    zeros: list[Mark] = []
    rows, rate_hz = timing.rows, timing.rate_hz
    for i, steps in cues.items():
        is_held = table_cues.are_held(steps, rate_hz) and not any(step.times for step in steps)
        if is_held and len(timing.trial_starts):
            found = table_cues.trial_marks(
                steps, timing.trial_starts, timing.trial_cues, rows, rate_hz
            )
        else:
            found = table_cues.step_marks(steps, rows, rate_hz, timing.timeline)
            if is_held and table_cues.looks_stacked(steps, len(rows)):
                warn(
                    table.name,
                    f"seems to have trials of one class that follow each other in '{labels[i]}', "
                    "and these became one. To keep them apart, add a column `trial` of numbers",
                )
        found = [replace(mark, origin=labels[i]) for mark in found]
        marks += [mark for mark in found if mark.code != "0"]
        zeros += [mark for mark in found if mark.code == "0"] * is_held
    return marks, zeros


def _indexed_marks(
    table: _Table, is_sample: Bools, is_read: Bools, timing: _Timing
) -> tuple[list[Mark], str]:
    """EmotivPRO's markers with text values, which are in a JSON file; or why they are lost."""
    indices, values = table.headed("marker index"), table.headed("marker value int")
    if indices is None or values is None:
        return [], ""
    # A negative index ends a marker that lasts.
    lacking = replace(
        indices, values=np.where(values.filled | (indices.values <= 0), np.nan, indices.values)
    )
    steps = table_cues.steps_of(lacking, is_sample, is_read, None) or []
    if not (count := sum(bool(step.text) for step in steps)):
        return [], ""
    for path in markers_beside(table.sheet.path):
        if found := marker_values(path):
            steps = table_cues.with_values(steps, found)
            indexed = table_cues.step_marks(steps, timing.rows, timing.rate_hz, None)
            return [replace(mark, origin="MarkerValueInt") for mark in indexed], ""
    why = (
        f"{count} markers have their values in the JSON file that EmotivPRO wrote with it; "
        "put that beside it, or give it to --labels"
    )
    warn(f"{table.name}:", why)
    return [], why
