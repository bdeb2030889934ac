"""The rows of a table of samples, as numbers, times and cues."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from online_bci.arrays import Floats
from online_bci.recordings.cues.text import is_comment
from online_bci.recordings.formats.tables.sheet import Sheet, number
from online_bci.recordings.formats.tables.vendors import Layout
from online_bci.recordings.opened_file import refusal

_CLOCK = re.compile(r"([0-9]{1,2}):([0-9]{2}):([0-9]{2}(?:[.,][0-9]+)?)")
_HALF_A_DAY_S = 43_200.0
_LONGEST_FOOTER = 10  # rows


@dataclass(frozen=True)
class Step:
    """A cue column's cell that differs from the one above it."""

    sample: int
    text: str  # "" for no cue
    times: str  # the cell beside it, where a table gives cues times of their own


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
    least = max([*columns, timing or 0]) + 1
    n = n_filled = 0
    fault = ""  # it is forgiven if no sample follows
    for block in sheet.blocks():
        rows = [cells for _, cells in block]
        fast = _fast(
            rows, [*columns, *([] if timing is None or body.is_clock else [timing])], sheet
        )
        for i, (line, cells) in enumerate(block):
            is_sample = True
            if fast is not None:
                values: Sequence[float | None] = fast[i]
            elif _is_no_row(cells, sheet):
                continue
            else:
                cells = [*cells, *[""] * (least - len(cells))]
                values = [_number(cells[column], sheet.decimal) for column in columns]
                if timing is not None and not body.is_clock:
                    values.append(_number(cells[timing], sheet.decimal))
                is_sample = any(cells[column].strip() for column in columns)
                if problem := _problem(block[i][1], values, least * is_sample, sheet):
                    if n or any(value is not None and value == value for value in values):
                        fault = fault or f"line {line} {problem}"  # else it is a row of units
                        body.left_out.append(line)
                    if len(body.left_out) > _LONGEST_FOOTER:
                        raise refusal(name, fault)
                    continue
            if is_sample and fault:
                raise refusal(name, fault)
            _note_cues(body, layout, cells, n, is_sample)
            # A row with no value is a missing sample, unless the times tell what is missing.
            if is_sample or (timing is None and n):
                body.values[n] = values[: len(columns)]
                if timing is not None:
                    body.times[n] = _time_of_day_s(cells[timing]) if body.is_clock else values[-1]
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


def _fast(rows: Sequence[Sequence[str]], columns: Sequence[int], sheet: Sheet) -> Floats | None:
    """The numbers of a block that has nothing odd in it."""
    if any(len(row) < sheet.width - 1 or any(row[sheet.width :]) for row in rows):
        return None
    try:
        cells = [row[column] for row in rows for column in columns]
        if sheet.decimal == ",":
            joined = "\n".join(cells)
            if "." in joined:
                return None
            cells = joined.replace(",", ".").split("\n")
        if any(row[0].startswith(("#", "%")) for row in rows):
            return None
        return np.array(cells, dtype=float).reshape(len(rows), len(columns))
    except (ValueError, IndexError):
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
    first = cells[0] if cells else ""
    again = (
        sheet.headings and tuple(cell.strip() for cell in cells[: sheet.width]) == sheet.headings
    )
    return bool(again) or first.startswith("%") or is_comment(first)


def _problem(cells: Sequence[str], values: Sequence[float | None], least: int, sheet: Sheet) -> str:
    if len(cells) < least:
        return "has too few cells; complete the line or take it out"
    if sheet.headings and any(cell.strip() for cell in cells[sheet.width :]) and least:
        return "has more cells than there are headings; correct it, or save the table as TSV"
    if None in values:
        wrong = next((cell for cell in cells if number(cell, sheet.decimal) is None), "")
        return f"has '{wrong[:40]}' where a number belongs; correct it or take the line out"
    return ""


def _note_cues(body: Body, layout: Layout, cells: Sequence[str], n: int, is_sample: bool) -> None:
    for column, steps in body.steps.items():
        text = _cue_text(cells[column], layout.no_cue) if column < len(cells) else ""
        at = layout.cue_times
        times = cells[at] if text and at is not None and at < len(cells) else ""
        differs = text != (steps[-1].text if steps else "")
        if times or (differs and (text or is_sample)):
            steps.append(Step(n, text, times))


@lru_cache(maxsize=256)
def _cue_text(cell: str, no_cue: str) -> str:
    value = number(cell, ".")
    if value is not None:
        return "" if value == 0 or math.isnan(value) else f"{value:.15g}"
    return "" if re.match(no_cue, cell.strip()) else cell.strip().removeprefix("/Marker/")


def _time_of_day_s(cell: str) -> float:
    found = _CLOCK.search(cell)
    if not found:
        return math.nan
    return 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3].replace(",", "."))
