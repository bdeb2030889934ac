"""The rows of a table of samples, as numbers, times and cues."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from online_bci.arrays import Floats
from online_bci.recordings.formats.tables.sheet import Sheet, is_number, is_remark, number
from online_bci.recordings.formats.tables.vendors import Layout
from online_bci.recordings.opened_file import refusal

_CLOCK = re.compile(r"([0-9]{1,2}):([0-9]{2}):([0-9]{2}(?:[.,][0-9]+)?)")
_HALF_A_DAY_S = 43_200.0
_LONGEST_FOOTER = 10  # rows


@dataclass(frozen=True)
class Step:
    """A cue column's cell that differs from the one above it."""

    sample: int
    text: str  # "" for an empty cell
    times: str  # the row's event-time cell, in tables that have one (OpenViBE)


@dataclass
class Body:
    values: Floats  # samples × the columns that were asked for
    times: Floats  # in the unit of the column of times or of the counter; NaN if there is none
    steps: dict[int, list[Step]]  # by column
    is_clock: bool = False  # the times were times of day, and so are in seconds
    left_out: list[int] = field(default_factory=list)  # lines at the end that hold no sample
    n_empty: int = 0  # rows with no value that were taken as missing samples


def read_body(name: str, sheet: Sheet, layout: Layout, columns: Sequence[int], most: int) -> Body:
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
            steps.append(Step(n, text, times))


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
