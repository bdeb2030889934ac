"""Writing rows as a CSV file in which users' text stays text."""

import csv
import io
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from online_bci.errors import UserError, printable
from online_bci.files import atomic_write, check_output

_ENCODING = "utf-8-sig"  # without the byte order mark, Excel takes the system's code page
# Where the decimal mark is a comma, Excel starts a new cell at a semicolon, in spite of quotes.
_FORMULA = re.compile(r"""(?:^|(?<=[;,]))(?=[\s"]*[-+=@\uff0d\uff0b\uff1d\uff20])""")


def write_table(path: str | os.PathLike[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """Write rows as CSV that Excel, R and pandas read, and in which no text is a formula.

    Parameters
    ----------
    path : str or path-like
        The file. One that is there is replaced, once the new one is whole.
    rows : iterable of dict
        Such as `trials` or `runs` of what `evaluate` returns. Their keys head the columns. A
        dict in a row gets a column for each of its keys, as in `probabilities_feet`. True and
        False become 1 and 0, and None or NaN an empty cell. Text that a spreadsheet would take
        for a formula gets an apostrophe before it.

    Raises
    ------
    UserError
        If the file cannot be written.
    """
    flat = [_flattened(row) for row in rows]
    headings = list(dict.fromkeys(key for row in flat for key in row))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, headings))
    writer.writerows([_cell(row.get(key)) for key in headings] for row in flat)
    with atomic_write(Path(path)) as file:
        file.write(text.getvalue().encode(_ENCODING))


def check_table(path: Path, first_headings: Sequence[str], others: Iterable[Path]) -> None:
    """`check_output` for a table. Recordings and cues are CSV too, so only its like is replaced."""
    if path.suffix.lower() in (".xlsx", ".xls", ".ods", ".tsv", ".json"):
        raise UserError(f"{path}: the table is written as CSV; end its name in .csv")
    check_output(path, (".csv",), others)
    start = ",".join(first_headings).encode(_ENCODING)
    try:
        if not path.is_file():
            return
        with path.open("rb") as file:
            is_ours = file.read(len(start)) in (start, b"")
    except OSError:
        is_ours = False
    if not is_ours:
        raise UserError(
            f"{path}: exists and is not a table that this command wrote, so it is not replaced; "
            "choose another output name"
        )


def _flattened(row: Mapping[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in row.items():
        if isinstance(value, Mapping):
            flat |= {f"{key}_{inner}": each for inner, each in _flattened(value).items()}
        else:
            flat[key] = value
    return flat


def _cell(value: object) -> str:
    if isinstance(value, Integral):
        return str(int(value))
    if isinstance(value, Real):
        return "" if math.isnan(value) else repr(float(value))
    return "" if value is None else _FORMULA.sub("'", printable(str(value)))
