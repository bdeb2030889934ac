"""Reading text tables, whatever their encoding, delimiter and decimal mark."""

import codecs
import csv
import math
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from online_bci.recordings.opened_file import refusal, warn

WITH_THOUSANDS = {  # by the decimal mark
    ".": re.compile(r"[-+]?[1-9][0-9]{0,2}(,[0-9]{3})+(\.[0-9]*)?"),
    ",": re.compile(r"[-+]?[1-9][0-9]{0,2}(\.[0-9]{3})+(,[0-9]*)?"),
}

_MAX_BYTES = 32 * 2**20
_MARKED_ENCODINGS = (  # UTF-32 first: its little-endian BOM begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
DELIMITERS = "\t;|, "  # by preference: commas and spaces also occur within cells
# Invisible characters, padding, and Markdown code fences around a pasted table.
_NO_CONTENT = re.compile("[\ufeff\u200b-\u200f\u2060\x1a\0]|^```\\w*", re.MULTILINE)


@dataclass(frozen=True)
class Row:
    line: int
    cells: tuple[str, ...]  # trimmed; never all empty

    def cell(self, column: int | None) -> str:
        """The cell's text; "" if it is missing or holds a placeholder such as n/a."""
        text = self.cells[column] if column is not None and column < len(self.cells) else ""
        return "" if text.lower() in ("n/a", "na", "#n/a", "nan", "null") else text


def read_text(name: str, path: Path) -> str:
    if path.stat().st_size > _MAX_BYTES:
        raise refusal(name, f"is over the limit of {_MAX_BYTES >> 20} MB for cues; check the path")
    data = path.read_bytes()
    encoding = encoding_of(name, data)
    try:
        text, guessed = data.decode(encoding), False
    except UnicodeDecodeError:
        text, guessed = (
            re.sub("[\udc80-\udcff]", _western, data.decode(errors="surrogateescape")),
            True,
        )
    text = plain(text)
    check_is_text(name, text, "give labels or events as text, CSV, TSV or .mat")
    if guessed:
        warn(name, "is not UTF-8; read it as Western European")
    return text


def encoding_of(name: str, beginning: bytes) -> str:
    if beginning.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise refusal(name, "is a workbook or an archive; save the sheet as CSV")
    for mark, encoding in _MARKED_ENCODINGS:
        if beginning.startswith(mark):
            return encoding
    if beginning[:2].count(0) == 1:
        return "utf-16-le" if beginning[0] else "utf-16-be"
    return "utf-8"


def plain(text: str) -> str:
    """`text` in NFC form, without invisible characters, code fences or non-breaking spaces."""
    if text.isascii() and text.isprintable() and "`" not in text:
        return text
    return unicodedata.normalize("NFC", _NO_CONTENT.sub("", text)).replace("\xa0", " ")


def check_is_text(name: str, text: str, way_out: str) -> None:
    if re.search("[\x01-\x08]", text):
        raise refusal(name, f"is not text; {way_out}")


def _western(stray: re.Match[str]) -> str:
    return stray[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")


def is_comment(line: str) -> bool:
    """Whether `line` starts with #, other than a spreadsheet error such as `#N/A` or `#VALUE!`."""
    return re.match(r"#(?!N/A|[A-Z/0]+[!?])", line) is not None


def split_rows(text: str) -> list[Row]:
    """Split `text` at the delimiter that fits it, dropping empty rows and columns."""
    lines = re.split(r"\r\n?|\n", re.sub(r'(?i)\A"?sep=."?', "", text))

    def split(delimiter: str) -> list[Row]:
        trimmed = (line.strip(" ") + "\n" for line in lines)
        reader = csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True)
        rows = [Row(reader.line_num, tuple(cell.strip() for cell in cells)) for cells in reader]
        return [row for row in rows if any(row.cells)]

    def divides(rows: list[Row]) -> bool:
        return 2 * sum(len(row.cells) > 1 for row in rows) > len(rows)

    rows = next(filter(divides, map(split, DELIMITERS)), None) or split("\t")
    filled = sorted({i for row in rows for i, cell in enumerate(row.cells) if cell})
    return [
        Row(row.line, tuple(row.cells[i] for i in filled if i < len(row.cells))) for row in rows
    ]


def usual_width(rows: list[Row]) -> int:
    return Counter(sum(map(bool, row.cells)) for row in reversed(rows)).most_common(1)[0][0]


# Numbers as spreadsheets write them: with a decimal point or comma, and thousands separators.


def normalised(cell: str) -> str:
    """`cell` with an ASCII minus, and without the spaces or apostrophes that may group digits."""
    return re.sub(r"[\s'’]", "", cell).replace("−", "-")


def parse_number(text: str, decimal: str) -> float | None:
    """The value of a `normalised` cell, or None if it is not a number.

    `decimal` is "." or ",". The other mark separates thousands if it splits the digits into
    threes, and is otherwise read as a decimal mark too.
    """
    if WITH_THOUSANDS[decimal].fullmatch(text):
        text = text.replace("," if decimal == "." else ".", "")
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return None


def numbers(name: str, rows: list[Row], column: int, *, whole: bool = False) -> list[float]:
    """A column's values, with a decimal point or comma; NaN for an empty cell."""
    cells = [normalised(row.cell(column)) for row in rows]
    marks = {found[-1] for cell in cells if (found := re.findall("[.,]", cell))}
    both = [found[-1] for cell in cells if len(set(found := re.findall("[.,]", cell))) == 2]
    decimal = both[0] if both else "," if marks == {","} else "."
    values = []
    for row, cell in zip(rows, cells, strict=True):
        if whole:  # a count has no fraction, so both 1.234 and 1,234 are 1234
            decimal = "," if WITH_THOUSANDS[","].fullmatch(cell) else "."
        value = parse_number(cell, decimal) if cell else math.nan
        if value is None or abs(value) > 1e12:
            unit = "samples" if whole else "seconds"
            raise refusal(
                name, f"line {row.line} has '{row.cell(column)}' for a time; give it in {unit}"
            )
        values.append(value)
    return values
