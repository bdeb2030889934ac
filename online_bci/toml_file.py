"""Reading a TOML file that a person wrote, so that every refusal can name its line."""

import codecs
import re
import tomllib
import unicodedata
from bisect import bisect_left
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property, reduce
from operator import getitem
from pathlib import Path
from typing import Any, TypeAlias

from online_bci.errors import UserError, printable

# The keys and list indices that lead to a value, as ("items", 2, "key").
Place: TypeAlias = tuple[str | int, ...]

_LARGEST_BYTES = 1 << 17
_CLOSERS = ("", "]", "]}]", "]}]}]", '"""', "'''")  # what may be open at the end of a line
_NOT_TOML = (ValueError, RecursionError)  # tomllib's own error is a ValueError


@dataclass(frozen=True)
class TomlFile:
    path: Path
    values: dict[str, Any]
    text: str  # empty where the values were kept in another form, and so have no lines

    @cached_property
    def lines(self) -> list[str]:
        return _lines(self.text)

    def error(self, place: Place, words: str) -> UserError:
        """A refusal of the value at `place`, or of the nearest that holds it if it is missing."""
        if not self.text:
            return UserError(printable(f"{self.path}: {words}"))
        while not _has(self.values, place):
            place = place[:-1]
        # tomllib keeps no positions, so find the shortest start of the file that has the value.
        ends = range(1, len(self.lines) + 1)
        line = 1 + bisect_left(ends, True, key=lambda end: _has(self._start(end), place))
        return _refusal(self.path, line, words)

    def check_keys(self, place: Place, table: Mapping[str, Any], known: Collection[str]) -> None:
        """Refuse a key that is not `known`, since a misspelt one would silently do nothing."""
        for key in table:
            if key not in known:
                near = get_close_matches(key.lower(), list(known), 1)
                advice = f"did you mean '{near[0]}'?" if near else f"use {', '.join(known)}"
                raise self.error((*place, key), f"'{key}' is not known here; {advice}")

    # Each of these gives the value at a place, if there is one, and refuses one of another kind.

    def value(self, place: Place) -> Any:
        found: Any = self.values
        return reduce(getitem, place, found) if _has(found, place) else None

    def table(self, place: Place) -> dict[str, Any]:
        return self._of(place, (dict,), "a table, headed by its name in [ ]") or {}

    def flag(self, place: Place) -> bool:
        return bool(self._of(place, (bool,), "true or false, with no quotes"))

    def number(self, place: Place) -> float | None:
        number: float | None = self._of(place, (int, float), "a number such as 1.5, with no quotes")
        return number

    def whole_number(self, place: Place) -> int | None:
        number: int | None = self._of(place, (int,), "a whole number")
        return number

    def string(self, place: Place, *, or_number: bool = False) -> str | None:
        value = self._of(place, (str, int, float) if or_number else (str,), "text in quotes")
        return None if value is None else self._plain(place, str(value))

    def strings(self, place: Place) -> tuple[str, ...]:
        words = 'a list such as ["one", "two"]'
        values = self._of(place, (list,), words) or []
        if not all(isinstance(value, str) for value in values):
            raise self.error(place, f"'{_key(place)}' must be {words}")
        return tuple(self._plain(place, value) for value in values)

    def _of(self, place: Place, kinds: tuple[type, ...], words: str) -> Any:
        if (value := self.value(place)) is not None and type(value) not in kinds:
            raise self.error(place, f"'{_key(place)}' must be {words}")
        return value

    def _plain(self, place: Place, text: str) -> str:
        if not text:
            raise self.error(place, f"'{_key(place)}' is empty; fill it in or remove it")
        # Between double quotes, the \t of "models\tom.bci" is a tab.
        if any(unicodedata.category(letter) == "Cc" for letter in text):
            words = f"'{text}' holds a control character; write a path with / and not \\"
            raise self.error(place, words)
        return text

    def _start(self, n_lines: int) -> dict[str, Any]:
        for end in range(n_lines, len(self.lines)):
            for closer in _CLOSERS:
                try:
                    return tomllib.loads("\n".join([*self.lines[:end], closer]))
                except _NOT_TOML:
                    continue
        return self.values


def read_toml(path: Path) -> TomlFile:
    """Takes what editors save: UTF-8 or UTF-16, with a byte order mark or any line ends."""
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST_BYTES + 1)
    except OSError as error:
        raise UserError(f"{path}: {error.strerror}; check the file's name") from error
    if len(data) > _LARGEST_BYTES:
        raise UserError(f"{path} is over {_LARGEST_BYTES >> 10} KiB; is it the right file?")
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = 1 + error.object[: error.start].count(b"\n")
        raise _refusal(path, line, "this is not UTF-8 text; save the file as UTF-8") from error
    lines = _lines(text)
    try:
        return TomlFile(path, tomllib.loads("\n".join([*lines, ""])), text)
    except _NOT_TOML as error:
        # Before Python 3.14 the error has its position only in its text.
        cause, _, position = str(error).partition(" (at ")
        line = int(found[0]) if (found := re.search(r"\d+", position)) else len(lines)
        advice = 'write each setting as name = "text", in straight quotes'
        if any(c.isspace() and c not in " \t" for c in "".join(lines[line - 1 : line])):
            advice = "the line has a no-break or other special space; type a plain one instead"
        if "".join(lines[line - 1 : line]).lstrip().startswith("```"):
            advice = "the lines of ``` came along with a copied example; take them out"
        raise _refusal(path, line, f"this is not TOML ({cause}); {advice}") from error


def _key(place: Place) -> str:
    return next(step for step in reversed(place) if isinstance(step, str))


def _lines(text: str) -> list[str]:
    return re.split(r"\r\n|\r|\n", text.rstrip("\r\n"))


def _refusal(path: Path, line: int, words: str) -> UserError:
    return UserError(printable(f"{path}, line {line}: {words}"))


def _has(value: Any, place: Place) -> bool:
    try:
        for step in place:
            value = value[step]
    except (LookupError, TypeError):
        return False
    return True
