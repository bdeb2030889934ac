"""The boards that the installed BrainFlow knows, and what it does not tell about them.

Their channels and rates come from BrainFlow. The tables here follow its manual and its drivers.
"""

import re
from dataclasses import dataclass
from difflib import get_close_matches
from typing import TypeVar

from online_bci.errors import UserError
from online_bci.live.sources.brainflow import library
from online_bci.live.sources.brainflow.stamps import Counter

_T = TypeVar("_T")

# By a pattern of the name: the flags that a board needs, and those that it may be given.
_FLAGS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "synthetic|ant-neuro.*": ((), ()),
    "playback": (("--file", "--master-board"), ()),
    "streaming": (("--ip-address", "--ip-port", "--master-board"), ()),
    ".*-wifi": (("--ip-port",), ("--ip-address",)),
    "cyton.*|freeeeg.*|ironbci.*|neuropawn.*": (("--serial-port",), ()),
    "ganglion|.*-bled": (("--serial-port",), ("--mac-address",)),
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
    "unicorn|notion.*|crown|ant-neuro.*": Counter(),
}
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
    brainflow, boards = library.load(), []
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
