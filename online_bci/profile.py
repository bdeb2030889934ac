"""A person's profile: what the console needs for their morning, in a TOML file of their own."""

import os
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from pathlib import Path, PureWindowsPath
from typing import Any, TypeAlias

import tomlkit

from online_bci.controllers.press import keys_of, parse_bindings
from online_bci.engine.commands import check_budget
from online_bci.errors import UserError, printable
from online_bci.files import atomic_write, fault_in_name
from online_bci.frame import REST
from online_bci.toml_file import Place, TomlFile, read_toml
from online_bci.training.protocol import (
    RECALIBRATION_REST_S,
    RECALIBRATION_TRIALS,
    ProtocolSettings,
)

_LONGEST_NAME = 60  # in letters; any 60 fit in a file's name
_ADDRESS = ("serial_port", "mac_address", "serial_number", "ip_address", "ip_port", "other_info")
# The names on any system. pynput has them too, but cannot be imported without a desktop.
_KEY_NAMES = (
    *("space", "enter", "tab", "esc", "backspace", "delete", "insert", "menu", "pause"),
    *("left", "right", "up", "down", "home", "end", "page_up", "page_down"),
    *("caps_lock", "num_lock", "scroll_lock", "print_screen", "alt_gr"),
    *("click", "right_click", "middle_click"),
    *(key + side for key in ("alt", "cmd", "ctrl", "shift") for side in ("", "_l", "_r")),
    *(f"f{number}" for number in range(1, 25)),
    *(f"media_{key}" for key in ("play_pause", "stop", "previous", "next", "eject")),
    *(f"media_volume_{key}" for key in ("mute", "down", "up")),
)
_HEADING = (
    "# A profile for 'online-bci console --person'. The console keeps it up to date, and leaves\n"
    '# your comments alone. The manual\'s page "The console" lists what it can hold.\n\n'
)


@dataclass(frozen=True)
class BoardHeadset:
    """A headset that is read through BrainFlow."""

    board: str
    address: Mapping[str, str] = field(default_factory=dict)  # by flag, as "--serial-port"
    inputs: tuple[str, ...] = ()  # the electrode on each; "-" leaves one out

    def __str__(self) -> str:
        return f"the {self.board} headset"


@dataclass(frozen=True)
class StreamHeadset:
    stream: str
    host: str | None = None

    def __str__(self) -> str:
        return f"the stream '{self.stream}'" + (f" on {self.host}" if self.host else "")


@dataclass(frozen=True)
class SimulatedHeadset:
    def __str__(self) -> str:
        return "the simulated person"


Headset: TypeAlias = BoardHeadset | StreamHeadset | SimulatedHeadset


@dataclass(frozen=True)
class Channels:
    """With no `names`, the headset's own are taken."""

    names: tuple[str, ...] = ()
    eog: tuple[str, ...] = ()
    unused: tuple[str, ...] = ()


@dataclass(frozen=True)
class Pace:
    """The morning's short sitting. None takes the usual value."""

    rest_s: float | None = None
    trials: int | None = None  # of each class
    cross_s: float | None = None
    imagery_s: float | None = None
    pause_s: float | None = None
    jitter_s: float | None = None

    def duration_s(self, classes: Sequence[str]) -> float:
        """Without the trials that a sitting adds when it is unsure."""
        given = {"trials": RECALIBRATION_TRIALS} | _given(vars(self))
        rest_s = given.pop("rest_s", RECALIBRATION_REST_S)
        return ProtocolSettings(
            tuple(classes), runs=1, block_s=0.0, idle_s=rest_s, recalibration=True, **given
        ).duration_s


@dataclass(frozen=True)
class Profile:
    """Each field is the key or table of that name in the file. Paths are within the folder."""

    model: str | None = None
    classes: tuple[str, ...] = ()
    false_per_minute: float | None = None  # None takes the model's own budget
    choosing_board: str | None = None  # a file, or the name of a board that comes with the package
    tap: bool = False
    headset: Headset | None = None
    channels: Channels = Channels()
    keys: Mapping[str, str] | None = None  # by class; None until somebody has been asked
    sitting: Pace = Pace()


def profile_path(folder: Path, person: str) -> Path:
    """Where `person`'s profile is, or will be. Its stem is the name as it was first spelt.

    Capitals and the way in which accents are encoded do not make another person on Windows or
    macOS, so they do not here either.
    """
    name = unicodedata.normalize("NFC", person.strip())
    if not 0 < len(name) <= _LONGEST_NAME or fault_in_name(name) or name.endswith("."):
        raise UserError(
            f"'{printable(person)}' cannot name a person's files; use up to {_LONGEST_NAME} "
            'letters, with none of / \\ : * ? " < > | and no dot at either end'
        )
    path = folder / "profiles" / f"{name}.toml"
    known = [each for each in path.parent.glob("*.toml") if same_person(each.stem, name)]
    return known[0] if known and path not in known else path


def same_person(one: str, other: str) -> bool:
    first, second = (unicodedata.normalize("NFKC", name).casefold() for name in (one, other))
    return first == second


def check_key(label: str, chord: str, classes: Collection[str]) -> None:
    """Refuse what no desktop could press. With no `classes` yet, any `label` passes."""
    if classes and label not in classes:
        commands = " or ".join(name for name in classes if name != REST)
        raise UserError(f"there is a key for '{label}', which is not a class; use {commands}")
    for name in keys_of(chord):
        if name not in _KEY_NAMES and not (len(name) == 1 and name.isprintable()):
            near = get_close_matches(name, _KEY_NAMES, 1)
            usual = "give one character, or a name such as space, enter, left or f1"
            advice = f"did you mean '{near[0]}'?" if near else usual
            raise UserError(f"'{name}' is not a key; {advice}")


def load_profile(path: Path) -> Profile:
    """An empty profile if there is no file. A bad one raises UserError, which names its line."""
    return _Reader(read_toml(path)).profile() if os.path.lexists(path) else Profile()


def profile_of(file: TomlFile, other_keys: Collection[str]) -> Profile:
    """The profile in a settings file, whose `other_keys` belong above the first table too."""
    return _Reader(file, other_keys).profile()


def save_profile(path: Path, profile: Profile) -> None:
    """Write only what differs from the file, so that its comments and their places survive."""
    document, before = tomlkit.parse(_HEADING), Profile()
    if os.path.lexists(path):
        file = read_toml(path)
        document, before = tomlkit.parse("\n".join([*file.lines, ""])), _Reader(file).profile()
    _update(document, _as_tables(before), _as_tables(profile))
    with atomic_write(path) as output:
        output.write(tomlkit.dumps(document).replace("\n", os.linesep).encode())


def _as_tables(profile: Profile) -> dict[str, Any]:
    headset: dict[str, Any] = {}
    if isinstance(board := profile.headset, BoardHeadset):
        address = {flag[2:].replace("-", "_"): value for flag, value in board.address.items()}
        headset = {"board": board.board, **address, "inputs": board.inputs}
    elif profile.headset:
        headset = vars(profile.headset) or {"simulated": True}
    parts = {
        "headset": headset,
        "channels": vars(profile.channels),
        "sitting": vars(profile.sitting),
    }
    tables = _given(vars(profile) | {name: _given(part) or None for name, part in parts.items()})
    return tables if profile.keys is None else tables | {"keys": dict(profile.keys)}


def _given(values: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: value
        for key, value in values.items()
        if value not in (None, ()) and value is not False
    }


def _update(table: Any, old: Mapping[str, Any], new: Mapping[str, Any]) -> None:
    for key in old.keys() - new.keys():
        if isinstance(old[key], dict) and key != "keys":  # an empty table keeps its comments
            _update(table[key], old[key], {})
        else:
            del table[key]
    for key, value in new.items():
        if isinstance(value, dict) and key in table:
            _update(table[key], old.get(key, {}), value)
        elif value != old.get(key):
            table[key] = value


def _names_of(kind: type) -> list[str]:
    return [each.name for each in fields(kind)]


# The two tables are for `--settings`. A `Profile` holds nothing of them, so the console never does
# what they say.
PROFILE_KEYS = [*_names_of(Profile), "calibrate", "evaluate"]


class _Reader:
    """Takes each value from the file by its place, and refuses one of the wrong kind."""

    def __init__(self, file: TomlFile, other_keys: Collection[str] = ()) -> None:
        self._file, self._top_keys = file, {*_names_of(Profile), *other_keys}

    def profile(self) -> Profile:
        self._table((), PROFILE_KEYS)
        if (budget := self._file.number(("false_per_minute",))) is not None:
            with self._at(("false_per_minute",)):
                check_budget(budget)
        if classes := self._file.strings(("classes",)):
            with self._at(("classes",)):
                ProtocolSettings(classes)
        return Profile(
            model=self._path(("model",)),
            classes=classes,
            false_per_minute=budget,
            choosing_board=self._path(("choosing_board",)),
            tap=self._file.flag(("tap",)),
            headset=self._headset(),
            channels=self._channels(),
            keys=self._keys(),
            sitting=self._pace(),
        )

    def _headset(self) -> Headset | None:
        here = ("headset",)
        kinds = {"board": (*_ADDRESS, "inputs"), "stream": ("host",), "simulated": ()}
        table = self._table(here, [key for kind, keys in kinds.items() for key in (kind, *keys)])
        simulated = self._file.flag((*here, "simulated"))
        if not (table := {key: value for key, value in table.items() if value is not False}):
            return None
        if len(given := [kind for kind in kinds if kind in table]) != 1:
            raise self._file.error(
                here, "[headset] needs exactly one of board, stream or simulated"
            )
        for key in table.keys() - {given[0], *kinds[given[0]]}:
            raise self._file.error(
                (*here, key), f"'{key}' does not go with '{given[0]}'; remove it"
            )
        if simulated:
            return SimulatedHeadset()
        if stream := self._file.string((*here, "stream")):
            return StreamHeadset(stream, self._file.string((*here, "host")))
        address = {
            f"--{key.replace('_', '-')}": self._file.string((*here, key), or_number=True) or ""
            for key in _ADDRESS
            if key in table
        }
        board = self._file.string((*here, "board")) or ""
        return BoardHeadset(board, address, self._file.strings((*here, "inputs")))

    def _channels(self) -> Channels:
        self._table(("channels",), keys := _names_of(Channels))
        channels = Channels(*(self._file.strings(("channels", key)) for key in keys))
        for key in ("eog", "unused") if channels.names else ():
            for name in set(getattr(channels, key)) - set(channels.names):
                words = f"'{name}' is not among the names; spell it as it is there"
                raise self._file.error(("channels", key), words)
        return channels

    def _keys(self) -> dict[str, str] | None:
        if self._file.value(("keys",)) is None:
            return None
        keys = {}
        for label in self._table(("keys",), None):
            if label in self._top_keys:  # written at the file's end, it lands in this table
                raise self._file.error(("keys", label), f"move '{label}' above the first [table]")
            keys[label] = self._file.string(("keys", label), or_number=True) or ""
            with self._at(("keys", label)):
                parse_bindings([f"{label}={keys[label]}"])
        return keys

    def _pace(self) -> Pace:
        values: dict[str, Any] = {}
        for key in self._table(("sitting",), _names_of(Pace)):
            place = ("sitting", key)
            values[key] = (self._file.whole_number if key == "trials" else self._file.number)(place)
            with self._at(place):
                ProtocolSettings(**{"idle_s" if key == "rest_s" else key: values[key]})
        return Pace(**values)

    def _table(self, place: Place, known: list[str] | None) -> dict[str, Any]:
        table = self._file.table(place)
        for key in table.keys() & self._top_keys - {*known} if place and known else ():
            raise self._file.error((*place, key), f"move '{key}' above the first [table]")
        if known:
            self._file.check_keys(place, table, known)
        return table

    def _path(self, place: Place) -> str | None:
        if (text := self._file.string(place)) is None:
            return None
        path = PureWindowsPath(text)  # which takes both kinds of slash
        folder = PureWindowsPath(self._file.path.absolute().parent.parent)
        if path.is_relative_to(folder):
            path = path.relative_to(folder)
        if path.anchor or ".." in path.parts:
            words = (
                f"'{text}' is outside the working folder; copy it in, and give its path from there"
            )
            raise self._file.error(place, words)
        return path.as_posix()

    @contextmanager
    def _at(self, place: Place) -> Iterator[None]:
        try:
            yield
        except UserError as error:
            words = str(error).replace("--false-per-minute", "false_per_minute")
            raise self._file.error(place, words) from error
