"""Numbers as spreadsheets write them: with a decimal point or comma, and thousands separators."""

import re

WITH_THOUSANDS = {  # by the decimal mark
    ".": re.compile(r"[-+]?[1-9][0-9]{0,2}(,[0-9]{3})+(\.[0-9]*)?"),
    ",": re.compile(r"[-+]?[1-9][0-9]{0,2}(\.[0-9]{3})+(,[0-9]*)?"),
}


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
