"""A large table as text: its delimiter, headings and numbers, read a block at a time."""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from statistics import median

from online_bci.recordings.opened_file import refusal
from online_bci.recordings.text import (
    DELIMITERS,
    WITH_THOUSANDS,
    check_is_text,
    encoding_of,
    is_comment,
    normalised,
    parse_number,
    plain,
)

NO_TABLE = "is not a recording: it holds no table of samples; give one with a row for each sample"

_HEAD_LINES = 200
_LONGEST_LINE = 2**16  # characters
_BLOCK_ROWS = 2000
_SPACED_COMMA = ", "
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-"}


@dataclass(frozen=True)
class Sheet:
    path: Path
    encoding: str
    delimiter: str
    decimal: str
    first_line: int  # the first data line, counted from 0
    margin: int  # empty columns at the left
    width: int
    preamble: str  # the text above the headings
    headings: tuple[str, ...]  # empty if the table has none
    first_rows: Sequence[Sequence[str]]  # the first data rows, for guessing the layout

    def count_lines(self) -> int:
        with self.path.open(encoding=self.encoding, errors="replace") as file:
            return sum(text.count("\n") for text in iter(lambda: file.read(2**20), "")) + 1

    def blocks(self) -> Iterator[list[tuple[int, list[str]]]]:
        """Each row's line and cells. Empty lines are left out."""
        with self.path.open(encoding=self.encoding, errors="replace") as file:
            reader = _reader(islice(file, self.first_line, None), self.delimiter)
            rows = (
                (self.first_line + reader.line_num, cells[self.margin :])  # type: ignore[attr-defined]
                for cells in reader
                if cells
            )
            while block := list(islice(rows, _BLOCK_ROWS)):
                yield block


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
        beginning = binary.read(2**16)
    encoding = encoding_of(name, beginning)
    if encoding == "utf-8" and "\ufffd" in beginning.decode(errors="replace")[:-3]:
        encoding = "cp1252"
    with path.open(encoding=encoding, errors="replace") as file:
        lines = [plain(file.readline(_LONGEST_LINE)) for _ in range(_HEAD_LINES)]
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
    if (
        _is_column_numbering(rows[full[0]]) and len(full) > 1
    ):  # pandas' default headings: 0, 1, 2, ...
        heading: int | None = full.pop(0)
    else:
        heading = _heading_among(rows[: full[0]], [rows[i] for i in full])
    named = [] if heading is None else [rows[heading][0].lstrip("#% "), *rows[heading][1:]]
    if delimiter == " " and named and not named[0]:
        del named[0]  # the comment sign

    body = [rows[i] for i in full]
    filled = [i for row in (named, *body) for i, cell in enumerate(row) if cell]
    margin, stop = min(filled), max(filled) + 1
    if margin + least_width <= Counter(map(len, body)).most_common(1)[0][0]:
        stop = max(stop, margin + least_width)

    def trimmed(row: Sequence[str]) -> tuple[str, ...]:
        return (*row, *[""] * stop)[margin:stop]

    return Sheet(
        path,
        encoding,
        delimiter,
        _decimal_mark([cell for row in body for cell in row if is_number(cell)], delimiter),
        first_line=full[0] if heading is None else heading + 1,
        margin=margin,
        width=stop - margin,
        preamble="".join(lines[: full[0] if heading is None else heading]),
        headings=trimmed(named) if named else (),
        first_rows=list(map(trimmed, body)),
    )


def _reader(lines: Iterator[str] | list[str], delimiter: str) -> Iterator[list[str]]:
    trimmed = (line.strip("\0\x1a\ufeff \n") for line in lines)
    if delimiter == _SPACED_COMMA:
        trimmed, delimiter = (line.replace(_SPACED_COMMA, "\t") for line in trimmed), "\t"
    return csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True)


def _has_spaced_decimal_commas(lines: Sequence[str]) -> bool:
    """As in `0, -12,50, 3,25`, which the older OpenBCI GUI writes in much of Europe."""
    two_cells = re.compile(r"(?:, -?[0-9]+,[0-9]+){2}, ")
    return 2 * sum(bool(two_cells.search(line)) for line in lines) > sum(map(bool, lines))


def _is_column_numbering(row: Sequence[str]) -> bool:
    cells = list(filter(None, row))
    return len(cells) > 1 and cells in ([str(i + n) for i in range(len(cells))] for n in (0, 1))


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


def _decimal_mark(numbers: Sequence[str], delimiter: str) -> str:
    commas = [cell for cell in numbers if cell.rfind(",") > cell.rfind(".")]
    if not all(map(WITH_THOUSANDS["."].fullmatch, commas)):
        return ","
    has_points = any("." in cell for cell in numbers)
    return "," if commas and not has_points and delimiter != "," else "."
