"""What is on a board: from the command line, or from a TOML file."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from online_bci.controllers.press import keys_of
from online_bci.errors import UserError, printable
from online_bci.frame import REST
from online_bci.toml_file import Place, read_toml

SHIPPED = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}
# The names of the board's own tiles, among those of the items.
SLEEP, BACK, TAKE_BACK = ":sleep", ":back", ":take_back"
WORDS = {
    "sleep": "Sleep",
    "back": "Back",
    "take_back": "Take back",
    "taken_back": "I take that back.",
    "ready": "The board is ready.",
}

_MOST_ITEMS = 16  # more would be neither large nor quick
_LONGEST_LABEL = 60
_DEEPEST = 4
_LEAF_KEYS = ("label", "name", "say", "key", "confirm")
_OPENER_KEYS = ("label", "items", "stay")
_KINDS = {str: "text in quotes", bool: "true or false, with no quotes", dict: "a table"}

_Value = TypeVar("_Value", str, bool, dict[str, Any])
_Refuse: TypeAlias = Callable[[Place, str], UserError]


@dataclass(frozen=True)
class Item:
    """Either a command, or the way to a board of its own `items`."""

    name: str  # the command
    label: str
    say: str = ""
    key: str | None = None
    confirm: bool = False
    items: tuple["Item", ...] = ()
    stay: bool = False  # whether its board stays open after a choice


@dataclass(frozen=True)
class Board:
    items: tuple[Item, ...]
    language: str | None = None  # of what is spoken; by default the browser's
    words: Mapping[str, str] = field(default_factory=WORDS.copy)

    @property
    def commands(self) -> tuple[str, ...]:
        """The name of each item that can be chosen, on any of its boards."""
        return tuple(dict.fromkeys(item.name for item in _leaves(self.items)))


def board_of(names: Sequence[str]) -> Board:
    """Each name is its item's label, command and speech."""
    items = tuple(Item(name, name, name) for name in names)
    _check_items(items, (), 2, lambda _, words: UserError(printable(words)))
    return Board(items)


def read_board(name: str | Path, check_key: Callable[[str], object] = keys_of) -> Board:
    """The board in a file, or a shipped one. `check_key` raises UserError for an unusable key."""
    path = SHIPPED.get(str(name), Path(name))
    if not path.suffix and not path.exists():
        raise UserError(f"there is no board '{name}'; give a .toml file, or {', '.join(SHIPPED)}")
    file = read_toml(path)

    def value(place: Place, table: Mapping[str, Any], key: str, default: _Value) -> _Value:
        given = table.get(key, default)
        if not isinstance(given, type(default)):
            raise file.error((*place, key), f"{key} must be {_KINDS[type(default)]}")
        return given

    def items_in(place: Place, table: Mapping[str, Any]) -> tuple[Item, ...]:
        place, listed = (*place, "items"), table.get("items")
        if not isinstance(listed, list):
            heading = ".".join(step for step in place if isinstance(step, str))
            raise file.error(place, f"a board needs a list of items; start each with [[{heading}]]")
        if len(place) > 2 * _DEEPEST:
            raise file.error(place, f"boards lie at most {_DEEPEST} deep; move this one up")
        items = tuple(item((*place, index), each) for index, each in enumerate(listed))
        _check_items(items, place, 2 if len(place) == 1 else 1, file.error)
        for index, each in enumerate(items):
            if _typable(each.label).casefold() in own_labels:
                raise file.error(
                    (*place, index, "label"),
                    f"'{each.label}' is one of the board's own tiles; give the item another label",
                )
        return items

    def item(place: Place, table: object) -> Item:
        if isinstance(table, str):
            return Item(_typable(table), table, table)
        if not isinstance(table, dict):
            raise file.error(place, "an item is text in quotes, or a table with a label")
        for key in table:
            if key in (_LEAF_KEYS[1:] if "items" in table else _OPENER_KEYS[1:]):
                kind = "opens no board" if key == "stay" else "opens a board"
                raise file.error((*place, key), f"an item that {kind} takes no {key}; remove it")
        file.check_keys(place, table, dict.fromkeys(_LEAF_KEYS + _OPENER_KEYS))
        label = value(place, table, "label", value(place, table, "name", ""))
        if "items" in table:
            stay = value(place, table, "stay", False)
            return Item(label, label, items=items_in(place, table), stay=stay)
        chord = value(place, table, "key", "") or None
        try:
            if chord:
                check_key(chord)
        except UserError as error:
            raise file.error((*place, "key"), str(error)) from error
        name, say = (value(place, table, key, label) for key in ("name", "say"))
        return Item(_typable(name), label, say, chord, value(place, table, "confirm", False))

    file.check_keys((), file.values, ("items", "language", "words"))
    language = value((), file.values, "language", "").strip().replace("_", "-")
    if language and not re.fullmatch(r"[a-zA-Z]{2,3}(-[a-zA-Z0-9]{2,8})*", language):
        raise file.error(("language",), 'language is a code, such as "en" or "pt-BR"')
    words = value((), file.values, "words", {})
    file.check_keys(("words",), words, WORDS)
    for key in words:
        if fault := _fault_of(value(("words",), words, key, "")):
            raise file.error(("words", key), f"{key} {fault}")
    if "take_back" in words:  # better the tile's own word than an English sentence
        words = {"taken_back": words["take_back"]} | words
    words = WORDS | words
    own_labels = {_typable(words[key]).casefold() for key in ("sleep", "back", "take_back")}
    board = Board(items_in((), file.values), language or None, words)
    if len(board.commands) < 2:
        raise file.error(("items",), "every item has the same name; give each its own")
    return board


def _check_items(items: Sequence[Item], place: Place, least: int, refuse: _Refuse) -> None:
    if not least <= len(items) <= _MOST_ITEMS:
        advice = "add one" if len(items) < least else "put some on a board within the board"
        raise refuse(
            (*place, _MOST_ITEMS),
            f"a board takes {least} to {_MOST_ITEMS} items, and this has {len(items)}; {advice}",
        )
    seen: set[tuple[str, str]] = set()
    for index, item in enumerate(items):
        for key, text in (("label", item.label), ("name", item.name)):
            here, plain = (*place, index, key), unicodedata.normalize("NFC", text.strip())
            if fault := _fault_of(text):
                raise refuse(here, f"an item's {key} {fault}")
            if (key, plain) in seen:
                raise refuse(here, f"'{text}' is on this board twice; give each item its own {key}")
            seen.add((key, plain))
        if item.name in (REST, SLEEP, BACK, TAKE_BACK):
            why = "is never a command" if item.name == REST else "is the board's own"
            raise refuse(
                here, f"'{item.name}' {why}; give the item another name, such as 'lie down'"
            )


def _fault_of(text: str) -> str | None:
    if not text.strip():
        return "is missing or blank; write a word or two"
    if len(text) > _LONGEST_LABEL:
        return f"is over {_LONGEST_LABEL} characters; shorten it, and put the sentence in say"
    # Not `isprintable`, which refuses the joiners that Persian, Indic scripts and emoji need.
    if any(unicodedata.category(letter) in ("Cc", "Cs") for letter in text):
        return "holds a line break or something else that is not text; write it on one line"
    return None


def _typable(name: str) -> str:
    """Programs must type the name, and can see no odd space, nor an accent that is stored apart."""
    return " ".join(unicodedata.normalize("NFC", name).split())


def _leaves(items: Sequence[Item]) -> Iterator[Item]:
    for item in items:
        yield from _leaves(item.items) if item.items else [item]
