"""Reading text tables, whatever their encoding, delimiter and decimal mark."""

import codecs
import csv
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

from online_bci.recordings.opened_file import refusal, warn

_WITH_THOUSANDS = {  # by the decimal mark
    ".": re.compile(r"[-+]?[1-9][0-9]{0,2}(,[0-9]{3})+(\.[0-9]*)?"),
    ",": re.compile(r"[-+]?[1-9][0-9]{0,2}(\.[0-9]{3})+(,[0-9]*)?"),
}
_EITHER_WAY = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_DIGITS_AND_MARKS = re.compile(r"[-+−]?[0-9]+(?:[.,][0-9]{3})*(?:[.,][0-9]+)?")
_OTHER_MARK = {".": ",", ",": "."}

_MAX_BYTES = 32 * 2**20
_MARKED_ENCODINGS = (  # UTF-32 first: its little-endian BOM begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY_BYTE = re.compile("[\udc80-\udcff]")  # as errors="surrogateescape" leaves it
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
    try:
        decoded = data.decode(encoding_of(name, data))
    except UnicodeDecodeError:
        decoded = data.decode(errors="surrogateescape")
    text = plain(as_western(decoded))
    check_is_text(name, text, "give labels or events as text, CSV, TSV or .mat")
    warn_of_encoding(name, [decoded])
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


def as_western(text: str) -> str:
    """Read the bytes that were not UTF-8 as Western European. Different names stay different."""
    return text if text.isascii() else _STRAY_BYTE.sub(_western, text)


def _western(stray: re.Match[str]) -> str:
    byte = stray[0].encode(errors="surrogateescape")
    return byte.decode("cp1252", errors="ignore") or f"%{byte.hex()}"  # five bytes have no letter


def warn_of_encoding(name: str, pieces: Iterable[str]) -> None:
    if any(not piece.isascii() and _STRAY_BYTE.search(piece) for piece in pieces):
        warn(name, "is not UTF-8; read it as Western European. If names look wrong, save as UTF-8")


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


@dataclass(frozen=True)
class Notation:
    """How one file writes its numbers."""

    decimal: str  # "." or ","; "" if it has both as decimal marks, and so no thousands
    groups: bool = False  # some cell, such as 1,234.5, shows that thousands are set off
    unsure: str = ""  # a cell that can be read in two ways, if the file does not settle which

    def may_misread(self, cell: str) -> bool:
        """Whether `cell` is read as thousands, though nothing shows that the file has any."""
        is_other = self.decimal not in cell and _EITHER_WAY.fullmatch(cell) is not None
        return is_other and not self.groups


def notation_of(columns: Sequence[Sequence[str]]) -> Notation:
    """Decide the decimal mark once, from a file's columns of numbers.

    Most cells settle it, as 0.125 and 12,5 do. One such as 375.000 does not. Its mark sets off
    thousands if the file shows that it does, or if the column goes from 999 to 1.000.
    """
    proven, groups, is_stepping = set(), False, False
    unsure: dict[str, str] = {}  # by mark
    for column in columns:
        cells = list(map(normalised, column))
        either = list(filter(_EITHER_WAY.fullmatch, cells))
        unsure |= {cell[-4]: cell for cell in reversed(either)}
        for cell in set(cells) - set(either):
            if marks := re.findall("[.,]", cell):
                groups |= len(marks) > 1
                is_repeated = len(marks) > 1 and len(set(marks)) == 1
                proven.add(_OTHER_MARK[marks[-1]] if is_repeated else marks[-1])
        is_stepping |= bool(either) and any(re.fullmatch("[-+]?[0-9]{3}", cell) for cell in cells)
    if len(proven) == 2:
        return Notation("")
    if proven:
        (decimal,) = proven
        if groups or (cell := unsure.get(_OTHER_MARK[decimal], "")) == "":
            return Notation(decimal, groups)
        return Notation(decimal if is_stepping else "", unsure=cell)
    if len(unsure) == 1:
        ((mark, cell),) = unsure.items()
        return Notation(_OTHER_MARK[mark] if is_stepping else mark, unsure=cell)
    return Notation("" if unsure else ".", unsure=unsure.get(".", ""))


def warn_of_notation(name: str, cell: str, decimal: str) -> None:
    warn(
        name,
        f"has numbers such as {cell}, whose mark may set off decimals or thousands; read that as "
        f"{parse_number(normalised(cell), decimal):g}. If that is wrong, save the table with a "
        "decimal point, four decimals and no mark for thousands",
    )


def parse_number(text: str, decimal: str) -> float | None:
    """The value of a `normalised` cell, or None if it is not a number.

    `decimal` is a `Notation`'s. The other mark separates thousands if it splits the digits into
    threes, and is otherwise read as a decimal mark too.
    """
    if not decimal and "." in text and "," in text:
        decimal = max(".,", key=text.rfind)
    if decimal and _WITH_THOUSANDS[decimal].fullmatch(text):
        text = text.replace(_OTHER_MARK[decimal], "")
    try:
        return None if "_" in text else float(text.replace(",", "."))
    except ValueError:
        return None


def numbers(name: str, rows: list[Row], column: int, *, whole: bool = False) -> list[float]:
    """A column's values, with NaN for an empty cell. `whole` is for a count of samples."""
    cells = [normalised(row.cell(column)) for row in rows]
    columns = zip_longest(*(row.cells for row in rows), fillvalue="")
    notation = notation_of([list(filter(_DIGITS_AND_MARKS.fullmatch, each)) for each in columns])
    decimal, either = notation.decimal, list(filter(_EITHER_WAY.fullmatch, cells))
    if either and notation.unsure:
        # A count has no fraction, so 1.250 is thousands, though 375.000 need not be.
        if whole and not all(cell.endswith("000") for cell in either):
            decimal = _OTHER_MARK[either[0][-4]]
        if whole or decimal != either[0][-4]:  # else the thousands would be hours of seconds
            warn_of_notation(name, either[0], decimal)
    values = []
    for row, cell in zip(rows, cells, strict=True):
        value = parse_number(cell, decimal) if cell else math.nan
        if value is None or abs(value) > 1e12:
            unit = "samples" if whole else "seconds"
            raise refusal(
                name, f"line {row.line} has '{row.cell(column)}' for a time; give it in {unit}"
            )
        values.append(value)
    return values
