"""A large table as text: its delimiter, its headings, and its cells as numbers and words."""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import dropwhile, islice, zip_longest
from pathlib import Path
from statistics import median
from typing import TextIO

import numpy as np

from online_bci.arrays import Bools, Floats, Ints
from online_bci.recordings.opened_file import refusal
from online_bci.recordings.text import (
    DELIMITERS,
    Notation,
    as_western,
    check_is_text,
    encoding_of,
    is_comment,
    normalised,
    notation_of,
    parse_number,
    plain,
)

NO_TABLE = "is not a recording: it holds no table of samples; give one with a row for each sample"

_HEAD_LINES = 200
_LONGEST_LINE = 2**16  # characters
_BLOCK_ROWS = 2000
_LATE_COLUMNS = 2  # muse-lsl adds a column, with no heading, when the first marker comes
_LONG_COUNT = 6  # columns
_SPACED_COMMA = ", "
_ARROW = re.compile(r"^([0-9:.]+) -> ")  # Arduino's serial monitor puts the time before each line
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-"}
# A spreadsheet shows, and then saves, only the minutes and seconds of a time with a fraction.
_TIME_OF_DAY = re.compile(
    r"(?:([0-9]{1,2}):|^\s*(?=[0-9]{2}:[0-9]{2}[.,]))([0-9]{2}):([0-9]{2}(?:[.,:][0-9]+)?)"
)
_HOUR_S = 3600.0


@dataclass(frozen=True)
class Sheet:
    path: Path
    encoding: str
    delimiter: str
    notation: Notation
    first_line: int  # the first data line, counted from 0
    margin: int  # empty columns at the left
    width: int
    preamble: str  # the text above the headings
    headings: tuple[str, ...]  # up to the last that is not empty
    first_rows: Sequence[Sequence[str]]

    def pieces(self) -> Iterator[str]:
        """The whole text, with any bytes that are not UTF-8 still escaped."""
        with _open(self.path, self.encoding) as file:
            yield from iter(lambda: file.read(2**20), "")

    def count_lines(self) -> int:
        return sum(text.count("\n") for text in self.pieces()) + 1

    def blocks(self) -> Iterator[list[tuple[int, list[str]]]]:
        """Each row's line and cells, but for empty lines, comments and repeated headings."""
        with _open(self.path, self.encoding) as file:
            reader = _reader(map(as_western, islice(file, self.first_line, None)), self.delimiter)
            rows = (
                (self.first_line + reader.line_num, cells[self.margin :])  # type: ignore[attr-defined]
                for cells in reader
                if cells and not is_remark(cells) and not self._is_headings(cells[self.margin :])
            )
            while block := list(islice(rows, _BLOCK_ROWS)):
                yield block

    def _is_headings(self, cells: Sequence[str]) -> bool:
        n = len(self.headings)
        is_likely = 0 < n <= len(cells) and cells[n - 1].strip() == self.headings[-1]
        return is_likely and tuple(cell.strip() for cell in cells[:n]) == self.headings


@dataclass
class Cells:
    """One column. Each cell is a number, a word or empty."""

    values: Floats  # NaN where the cell is no number
    word_numbers: Ints  # each cell's place in `words`; 0 where it is no word
    words: dict[str, int] = field(default_factory=lambda: {"": 0})
    is_time_of_day: bool = False  # the cells are times of day, and `values` their seconds
    unsure: str = ""  # a cell, such as 1.250, whose mark was taken to set off thousands

    @property
    def filled(self) -> Bools:
        return np.asarray(np.isfinite(self.values) | (self.word_numbers > 0))

    def text(self, row: int) -> str:
        value = self.values[row] + 0  # adding 0 turns -0 into 0
        return f"{value:.15g}" if math.isfinite(value) else self._spelled[self.word_numbers[row]]

    @cached_property
    def _spelled(self) -> list[str]:
        return list(self.words)


@dataclass(frozen=True)
class Body:
    columns: list[Cells]
    lines: Ints  # of each row, counted from 1
    widths: Ints  # the cells in each row


def number(cell: str, decimal: str) -> float | None:
    """The cell's value: NaN if it is empty or a placeholder such as n/a, None if not a number."""
    text = normalised(plain(cell))
    return math.nan if text.lower() in _MISSING else parse_number(text, decimal)


def is_number(cell: str) -> bool:
    """Whether `cell` is a number, with either decimal mark."""
    if not re.fullmatch(
        r"[-+−]?(?:[0-9][0-9.,'’]*(?:\s[0-9]{3}[0-9.,]*)*|[.,][0-9]+)(?:[eE].{1,4})?", cell
    ):
        return False
    return any(number(cell, decimal) is not None for decimal in ".,")


def is_remark(row: Sequence[str]) -> bool:
    return bool(row) and row[0].startswith(("#", "%")) and (row[0][0] == "%" or is_comment(row[0]))


def read_sheet(name: str, path: Path, least_width: int) -> Sheet:
    """Detect the table's format from its first lines.

    Empty columns at the right are dropped, except those within the first `least_width` columns.
    """
    with path.open("rb") as binary:
        encoding = encoding_of(name, binary.read(4))
    with _open(path, encoding) as file:
        lines = [plain(as_western(file.readline(_LONGEST_LINE))) for _ in range(_HEAD_LINES)]
    check_is_text(name, "".join(lines), "give a recording, or a table of samples as CSV")

    def split(delimiter: str) -> list[list[str]]:
        return [[cell.strip() for cell in next(_reader([line], delimiter), [])] for line in lines]

    def numbers_in(row: Sequence[str]) -> int:
        return 0 if is_remark(row) else sum(map(is_number, row))

    tried = {delimiter: split(delimiter) for delimiter in DELIMITERS if delimiter in "".join(lines)}
    found = {each: sum(map(numbers_in, rows[:60])) for each, rows in tried.items()}
    # Spaces count half, since they often only pad another delimiter.
    delimiter = max(found, key=lambda each: found[each] / (1 + (each == " ")), default="\t")
    if _has_spaced_decimal_commas(lines):
        delimiter = _SPACED_COMMA
    rows = tried.get(delimiter) or split(delimiter)
    counts = list(map(numbers_in, rows))
    if not any(counts):
        raise refusal(name, NO_TABLE)
    enough = median(filter(None, counts)) / 2
    full = [i for i, count in enumerate(counts) if count > enough]
    if _has_numbers_as_names(rows[full[0]], [rows[i] for i in full[1:]]):
        heading: int | None = full.pop(0)
    else:
        heading = _heading_among(rows[: full[0]], [rows[i] for i in full])
    named = [] if heading is None else [rows[heading][0].lstrip("#% "), *rows[heading][1:]]
    if delimiter == " " and named and not named[0]:
        del named[0]  # the comment sign
    preamble = "".join(lines[: full[0] if heading is None else heading])
    if not named and (listed := re.search(r"labels:([^,\n]*)", preamble)):
        named = listed[1].split()  # Emotiv's older programs list them in the title line

    body = [rows[i] for i in full]
    if named and _has_row_names(named, body):
        named.insert(0, "")
    filled = [i for row in (named, *body) for i, cell in enumerate(row) if cell]
    margin, stop = min(filled), max(filled) + 1
    if margin + least_width <= Counter(map(len, body)).most_common(1)[0][0]:
        stop = max(stop, margin + least_width)

    def trimmed(row: Sequence[str]) -> tuple[str, ...]:
        return (*row, *[""] * stop)[margin:stop]

    first_rows = list(map(trimmed, body))
    n_headings = max((i + 1 for i, cell in enumerate(trimmed(named)) if cell), default=0)
    return Sheet(
        path,
        encoding,
        delimiter,
        notation_of([list(filter(is_number, cells)) for cells in zip(*first_rows, strict=True)]),
        first_line=full[0] if heading is None else heading + 1,
        margin=margin,
        width=stop - margin,
        preamble=preamble,
        headings=trimmed(named)[:n_headings],
        first_rows=first_rows,
    )


def _open(path: Path, encoding: str) -> TextIO:
    errors = "surrogateescape" if encoding == "utf-8" else "replace"
    return path.open(encoding=encoding, errors=errors)


def _reader(lines: Iterator[str] | list[str], delimiter: str) -> Iterator[list[str]]:
    trimmed = (line.strip("\0\x1a\ufeff \n") for line in lines)
    trimmed = (_ARROW.sub(rf"\1{delimiter}", line) if "->" in line else line for line in trimmed)
    if delimiter == _SPACED_COMMA:
        trimmed, delimiter = (line.replace(_SPACED_COMMA, "\t") for line in trimmed), "\t"
    return csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True)


def _has_spaced_decimal_commas(lines: Sequence[str]) -> bool:
    """As in `0, -12,50, 3,25`, which the older OpenBCI GUI writes in much of Europe."""
    two_cells = re.compile(r"(?:, -?[0-9]+,[0-9]+){2}, ")
    return 2 * sum(bool(two_cells.search(line)) for line in lines) > sum(map(bool, lines))


def _heading_among(above: Sequence[Sequence[str]], body: Sequence[Sequence[str]]) -> int | None:
    """The index of the heading row: the last one above the data that names most columns.

    A row of units does not qualify, since its cells repeat.
    """
    width = median(sum(map(bool, row)) for row in body)
    for i, row in reversed(list(enumerate(above))):
        names = {cell for cell in row if cell.strip("#% ") and not is_number(cell)}
        is_note = any(re.search(r"=|^title:", cell) for cell in names)
        if is_note or (is_remark(row) and (abs(len(row) - len(body[0])) > 1 or width == 1)):
            continue
        are_distinct = len(names) > 0.6 * sum(map(bool, row))
        if are_distinct and 2 * len(names) >= width and (len(names) > 1 or width == 1):
            return i
    return None


def _has_numbers_as_names(row: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Whether a row with many numbers is the headings, as `time,3,7,8` and pandas' `0,1,2` are."""
    numbered = [cell for cell in row if is_number(cell)]
    # No sample counts up across so many columns, however a spreadsheet has rewritten the row.
    in_place = max(sum(number(cell, ".") == i for i, cell in enumerate(row, n)) for n in (0, 1))
    if below and in_place >= max(_LONG_COUNT, 0.75 * len(row)):
        return True
    if not below or not all(map(str.isdigit, numbered)):
        return False
    counts_up = numbered in ([str(i + n) for i in range(len(numbered))] for n in (0, 1))
    if counts_up and len(numbered) > (1 if numbered == list(filter(None, row)) else 2):
        return True
    return any(
        number(cell, ".") is None and 2 * sum(map(is_number, cells)) > len(cells)
        for cell, cells in zip(row, zip_longest(*below, fillvalue=""), strict=False)
    )


def _has_row_names(named: Sequence[str], body: Sequence[Sequence[str]]) -> bool:
    """R numbers the rows from 1, and gives that column no heading, not even an empty one."""
    return all(len(row) == len(named) + 1 and row[0] == str(i) for i, row in enumerate(body, 1))


# The rows.


def read_body(sheet: Sheet, most_rows: int) -> Body:
    """Every cell of the table, from the first row that has a number."""
    width = sheet.width + _LATE_COLUMNS
    columns = [Cells(np.empty(most_rows), np.zeros(most_rows, np.int64)) for _ in range(width)]
    for column, first in zip(columns, zip(*sheet.first_rows, strict=True), strict=False):
        column.is_time_of_day = 2 * sum(map(bool, map(_TIME_OF_DAY.search, first))) > len(first)
    lines, widths, n = np.empty(most_rows, np.int64), np.empty(most_rows, np.int64), 0
    for block in sheet.blocks():
        if not n:  # a row of units may follow the headings
            block = list(dropwhile(lambda row: not _has_number(row[1]), block))
        rows, place = [cells for _, cells in block], slice(n, n + len(block))
        lines[place] = [line for line, _ in block]
        widths[place] = [len(row) if any(row[width:]) else min(len(row), width) for row in rows]
        by_column = zip_longest(*(row[:width] for row in rows), fillvalue="")
        for column, cells in zip_longest(columns, by_column):
            _convert(cells or ("",) * len(rows), column, place, sheet.notation)
        n = place.stop
    for column in columns:
        column.values, column.word_numbers = column.values[:n], column.word_numbers[:n]
        column.values[np.isinf(column.values)] = np.nan
        if column.is_time_of_day and (known := np.isfinite(column.values)).any():
            period_s = _HOUR_S if np.nanmax(column.values) < _HOUR_S else 12 * _HOUR_S
            column.values[known] = np.unwrap(column.values[known], period=period_s)
    while len(columns) > sheet.width and not columns[-1].filled.any():
        columns.pop()
    return Body(columns, lines[:n], widths[:n])


def _has_number(row: Sequence[str]) -> bool:
    return any(is_number(plain(cell).strip()) for cell in row)


def _convert(cells: Sequence[str], column: Cells, place: slice, notation: Notation) -> None:
    if not column.is_time_of_day and (values := _plain_numbers(cells, notation)) is not None:
        column.values[place] = values
        return
    found, words = {}, {}
    for cell in dict.fromkeys(cells):
        value = _time_of_day_s(cell) if column.is_time_of_day else number(cell, notation.decimal)
        found[cell] = math.nan if value is None else value
        if value is None:
            words[cell] = column.words.setdefault(plain(cell).strip(), len(column.words))
        elif not column.unsure and notation.may_misread(cell.strip()):
            column.unsure = cell.strip()
    column.values[place] = [found[cell] for cell in cells]
    if words:
        column.word_numbers[place] = [words.get(cell, 0) for cell in cells]


def _plain_numbers(cells: Sequence[str], notation: Notation) -> Floats | None:
    """Convert the cells at once; None if they must be looked at one by one."""
    if notation.decimal != ".":
        joined = "\t".join(cells)
        if notation.decimal == "," and "." in joined:
            return None
        if joined.count("\t") == len(cells) - 1:
            cells = joined.replace(",", ".").split("\t")
    try:
        return np.array(cells, dtype=float)
    except ValueError:
        return None


def _time_of_day_s(cell: str) -> float | None:
    found = _TIME_OF_DAY.search(cell)
    if not found:
        return None if cell.strip() else math.nan
    return _HOUR_S * int(found[1] or 0) + 60 * int(found[2]) + float(re.sub("[,:]", ".", found[3]))
