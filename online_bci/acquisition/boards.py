"""BrainFlow's boards: what is known of each, and one connection to one."""

import re
from collections.abc import Generator
from contextlib import suppress
from dataclasses import dataclass, fields
from difflib import get_close_matches
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from online_bci.arrays import Floats
from online_bci.errors import UserError

# Loading BrainFlow, which is an extra, and putting its error codes into words.

_BUSY = "is in use; close the maker's program and any other bridge"
_GARBLED = "answered in a way that was not expected; check --board, and switch it off and on"
_ADVICE = {  # by BrainFlow's exit code
    1: _BUSY,
    2: "has a port that cannot be opened; check the port or address, close other programs that "
    "use it, and on Linux join the dialout group",
    3: "has a port that cannot be set up; check that it is the dongle's, and plug that in again",
    4: "cannot be written to; check the dongle or the link, and switch it off and on",
    5: _GARBLED,
    6: _GARBLED,
    7: "was not found or does not answer; check that it is on, charged, in range, and connected "
    "to no other program",
    8: _BUSY,
    13: "was given a port, address or file that BrainFlow does not take; see 'online-bci bridge "
    "--list'",
    14: "is not supported by BrainFlow on this system",
    15: "was not found; check that it is on, and that Bluetooth is",
    16: _BUSY,
    18: "sent nothing in time; check that it is on and in range, and any firewall",
}
_OTHER_ADVICE = "failed; check that it is on and paired, and run again with --verbose"


@cache
def load() -> Any:
    """BrainFlow's `board_shim` module, with its own log silenced."""
    try:
        from brainflow import board_shim
    except ImportError as error:
        raise UserError(
            'BrainFlow is not installed; in the project\'s folder, run: pip install ".[brainflow]"'
        ) from error
    # BrainFlow finds its binary by calling `files` on a module, which Python 3.11 allows only for a
    # package. Its fallback is pkg_resources, which setuptools has dropped.
    board_shim.files = lambda _: files("brainflow")
    # Sessions are keyed by board and address, so the finaliser of an old object would close the
    # session of a new one.
    board_shim.BoardShim.__del__ = lambda _: None
    try:
        board_shim.BoardShim.disable_board_logger()
    except (ImportError, OSError) as error:
        raise UserError(
            f"BrainFlow's library cannot be loaded ({error}); on ARM Linux, build it from source"
        ) from error
    return board_shim


def explain(board: str, error: Any) -> UserError:
    """One line for a BrainFlowError."""
    code = str(error).partition(" ")[0]  # as BOARD_NOT_READY_ERROR:7, which users search for
    return UserError(f"board '{board}' {_ADVICE.get(error.exit_code, _OTHER_ADVICE)} ({code})")


@dataclass(frozen=True)
class Counter:
    """How a board numbers its packets."""

    modulus: int = 0  # where it wraps; 0 if it does not, or that is not known
    step: int = 1  # from one packet to the next
    samples: int = 1  # in a packet


# The boards that the installed BrainFlow knows, and what it does not tell about them.
#
# Their channels and rates come from BrainFlow. The tables here follow its manual and its drivers.

_T = TypeVar("_T")

# By a pattern of the name: the flags that a board needs, and those that it may be given.
_FLAGS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "synthetic|ant-neuro.*": ((), ()),
    "playback": (("--file", "--master-board"), ()),
    "streaming": (("--ip-address", "--ip-port", "--master-board"), ()),
    ".*-wifi": (("--ip-port",), ("--ip-address",)),
    "cyton.*|freeeeg.*|ironbci.*|neuropawn.*": (("--serial-port",), ()),
    "ganglion": (("--serial-port",), ("--mac-address", "--other-info")),
    "ganglion-native": ((), ("--mac-address", "--serial-number", "--other-info")),
    "muse.*-bled": (("--serial-port",), ("--serial-number", "--mac-address")),
    ".*-bled": (("--serial-port",), ("--mac-address",)),
    "unicorn|brainbit|notion.*|crown": ((), ("--serial-number",)),
    "galea|biolistener": ((), ("--ip-address",)),
    "pieeg": ((), ("--serial-port",)),
    "callibri.*": ((), ("--other-info",)),
    "enophone|explore.*": ((), ("--mac-address",)),
    ".*": ((), ("--mac-address", "--serial-number")),  # the rest use Bluetooth LE
}
_COUNTERS = {
    "synthetic|cyton": Counter(modulus=256),
    "cyton-daisy": Counter(modulus=256, step=2),
    "muse-(2|s|2016)(-bled)?": Counter(modulus=65536, samples=12),
    "crown": Counter(modulus=32),  # as measured by its users; BrainFlow only passes it on
    "unicorn|notion.*|ant-neuro.*": Counter(),
}
# The flags that pick one device, where they are not simply those that the board takes. A Muse's
# dongle ignores the address. A Unicorn is one that was paired with this computer.
_PICKING = {"muse.*-bled": ("--serial-number",), "unicorn": ()}
_PICKING_FLAGS = ("--serial-number", "--mac-address", "--ip-address")
# With no word on its firmware, BrainFlow decodes a Ganglion's packets as those of version 3.
_OTHER_INFO = {"ganglion(-native)?": "fw:auto"}
_MICROVOLTS = {"ant-neuro.*": 1e6}  # BrainFlow passes on the volts of the maker's library
_FREELY_WIRED = "cyton.*|ganglion.*|ntl-wifi|pieeg"


@dataclass(frozen=True)
class Board:
    """`playback` and `streaming` have the channels and the rate of their --master-board."""

    name: str
    id: int
    needs: tuple[str, ...]  # flags of `online-bci bridge`
    takes: tuple[str, ...]  # further flags, mostly to pick one device of several
    channels: tuple[str, ...]
    rate_hz: float

    @property
    def counter(self) -> Counter | None:
        """None where the numbering of its packets is not known."""
        return _look_up(_COUNTERS, self.name)

    @property
    def is_neurosity(self) -> bool:
        return self.name.startswith(("crown", "notion"))

    def flag_to_pick(self, address: "Address") -> str | None:
        """The flag that `address` lacks, if BrainFlow would take any such device in reach."""
        flags = _look_up(_PICKING, self.name)
        if flags is None:
            flags = tuple(flag for flag in _PICKING_FLAGS if flag in self.takes)
        return flags[0] if flags and not any(map(address.has, flags)) else None

    @property
    def microvolts(self) -> float:
        """Microvolts per value that BrainFlow gives."""
        return _look_up(_MICROVOLTS, self.name) or 1.0

    @property
    def has_trigger(self) -> bool:
        """Whether the first of BrainFlow's "other channels" is the level of a trigger input."""
        return self.name.startswith("ant-neuro")

    @property
    def names_are_a_guess(self) -> bool:
        """Whether the user, and not the maker, decides where each electrode sits."""
        return bool(re.fullmatch(_FREELY_WIRED, self.name)) or self.channels[:1] == ("EEG1",)


def list_boards() -> list[Board]:
    """Every board that gives EEG, by name. It opens none. UserError if BrainFlow is missing."""
    brainflow, boards = load(), []
    for member in brainflow.BoardIds:
        try:
            described = brainflow.BoardShim.get_board_descr(member.value)
        except brainflow.BrainFlowError:
            continue
        name = _plain(member.name)
        needs, takes = _look_up(_FLAGS, name) or ((), ())
        count = len(described.get("eeg_channels", ()))
        channels = tuple(filter(None, described.get("eeg_names", "").split(",")))
        if len(channels) != count:
            channels = tuple(f"EEG{number + 1}" for number in range(count))
        if channels or "--master-board" in needs:
            rate_hz = float(described.get("sampling_rate", 0))
            boards.append(Board(name, member.value, needs, takes, channels, rate_hz))
    return sorted(boards, key=lambda board: board.name)


def find_board(text: str) -> Board:
    """By our name (cyton-daisy), BrainFlow's (CYTON_DAISY_BOARD) or its number (2)."""
    boards = list_boards()
    for board in boards:
        if board.name.replace("-", "") == _plain(text).replace("-", "") or text == str(board.id):
            return board
    near = get_close_matches(_plain(text), [board.name for board in boards])
    advice = f"did you mean {' or '.join(near)}?" if near else "see 'online-bci bridge --list'"
    raise UserError(f"'{text}' is not an EEG board that BrainFlow knows; {advice}")


def _plain(name: str) -> str:
    return re.sub("(-file)?-board", "", re.sub("[_ +]", "-", name.lower()))


def _look_up(table: dict[str, _T], name: str) -> _T | None:
    return next((value for pattern, value in table.items() if re.fullmatch(pattern, name)), None)


# One connection to a board.

_BUFFER_SAMPLES = 45_000


@dataclass(frozen=True)
class Address:
    """Where a board is. The names are those of BrainFlowInputParams, and of our flags."""

    serial_port: str | None = None
    mac_address: str | None = None
    serial_number: str | None = None
    ip_address: str | None = None
    ip_port: int | None = None
    other_info: str | None = None
    file: Path | None = None
    master_board: str | None = None

    def has(self, flag: str) -> bool:
        return bool(getattr(self, flag[2:].replace("-", "_")))


class Chunk(NamedTuple):
    eeg: Floats  # samples × channels, in microvolts
    numbers: Floats  # of each sample's packet
    markers: Floats  # 0 where there is none


def signal_board(board: Board, address: Address) -> Board:
    """The board whose signal comes: itself, or its master. UserError if a flag is missing."""
    if missing := [flag for flag in board.needs if not address.has(flag)]:
        example = ", such as COM3, /dev/ttyUSB0 or /dev/cu.usbserial-1" * (
            "--serial-port" in missing
        )
        raise UserError(f"board '{board.name}' needs {' and '.join(missing)}{example}")
    if "--master-board" not in board.needs:
        if address.file or address.master_board:
            raise UserError(
                f"board '{board.name}' takes no --file or --master-board; to play a file, use "
                "--board playback"
            )
        return board
    master = find_board(address.master_board or "")
    if not master.channels:
        raise UserError(f"--master-board {master.name}: name the board that made the signal")
    if address.file and not address.file.is_file():
        raise UserError(f"{address.file}: no such file")
    return master


class Headset:
    """A board that is streaming, until `close`. BrainFlow's errors come as UserError."""

    def __init__(self, board: Board, address: Address) -> None:
        self._brainflow, self._name = load(), board.name
        self._source = signal_board(board, address)
        self._rows = self._brainflow.BoardShim.get_board_descr(self._source.id)
        params = self._brainflow.BrainFlowInputParams()
        params.other_info = _look_up(_OTHER_INFO, board.name) or ""
        for field in fields(address):
            if value := getattr(address, field.name):
                setattr(params, field.name, str(value) if isinstance(value, Path) else value)
        if address.master_board:
            params.master_board = self._source.id
        self._shim = self._brainflow.BoardShim(board.id, params)
        self._played = _markers_in(address.file, self._rows) if address.file else None
        self._trigger = 0.0
        try:
            self._shim.prepare_session()
            self._shim.start_stream(_BUFFER_SAMPLES)
        except self._brainflow.BrainFlowError as error:
            self.close()
            raise explain(self._name, error) from error
        self.rate_hz = self._source.rate_hz
        # Some boards run at another rate than BrainFlow lists. Its older releases cannot tell.
        with suppress(AttributeError, self._brainflow.BrainFlowError):
            self.rate_hz = float(self._shim.get_board_sampling_rate()) or self.rate_hz

    def read(self) -> Chunk:
        """What has come since the last call. It does not wait."""
        try:
            rows = self._shim.get_board_data()
        except self._brainflow.BrainFlowError as error:
            raise explain(self._name, error) from error
        return Chunk(
            rows[self._rows["eeg_channels"]].T * self._source.microvolts,
            rows[self._rows["package_num_channel"]],
            np.nan_to_num(self._markers(rows)),
        )

    def close(self) -> None:
        """Stop the board, and free its port for other programs."""
        with suppress(self._brainflow.BrainFlowError):  # fails if the board is gone
            self._shim.release_session()
        if self._played:
            self._played.close()

    def _markers(self, rows: Floats) -> Floats:
        markers: Floats = rows[self._rows["marker_channel"]]
        if self._played:
            markers = np.array([next(self._played, 0.0) for _ in markers])
        if self._source.has_trigger and len(markers):
            levels = rows[self._rows["other_channels"][0]]
            onsets = np.diff(levels, prepend=self._trigger) != 0
            markers, self._trigger = np.where(markers, markers, levels * onsets), levels[-1]
        return markers


def _markers_in(path: Path, rows: dict[str, Any]) -> Generator[float, None, None]:
    """The marker of each line of a playback file, since the playback board zeroes them."""
    with suppress(OSError), path.open("rb") as file:
        for line in file:
            cells = re.split(rb"[\t,]", line.strip(b"\t,\r\n"))
            if len(cells) == rows["num_rows"]:
                try:
                    yield float(cells[rows["marker_channel"]])
                except ValueError:
                    yield 0.0
