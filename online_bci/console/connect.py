"""The Connect step: where the signal comes from."""

import re
import secrets
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

from online_bci.acquisition.boards import Address, Board, find_board, list_boards
from online_bci.acquisition.bridge import not_sought_again
from online_bci.acquisition.lsl import Stream, Wanted, choose_stream, find_streams, the_one
from online_bci.acquisition.replay import SimulatedAmplifier
from online_bci.console.monitor import Cap, Monitor
from online_bci.console.remembered import Remembered
from online_bci.console.wording import for_the_page
from online_bci.errors import UserError
from online_bci.processes import Child, Message, in_background

_POLL_S = 0.05
_RESTART_S = 2.0
_HUNG_S = 60.0  # of silence; a bridge that works has tried the board again by then
_WARNINGS_KEPT = 3
_LISTED = ("uid", "name", "host", "n_channels", "rate_hz", "origin")


class CommandProcess:
    """An `online-bci` command as a child process, with its latest warnings and why it ended.

    Each of `options` is passed as --name=value, unless it is None or empty.
    """

    title = "command"
    unshown: tuple[str, ...] = ()  # events in its log that the page tells in a better way

    def __init__(self, arguments: Sequence[str], options: Mapping[str, object]) -> None:
        self.warnings: list[str] = []
        flags = [
            f"--{name.replace('_', '-')}={value}"
            for name, value in options.items()
            if value not in (None, "")
        ]
        self._arguments = [*arguments, *flags]
        self._start()

    @property
    def last_words(self) -> str | None:
        """Why it has ended; None while it runs."""
        if not self._child.ended:
            return None
        return self._child.error or f"The {self.title}'s process has ended."

    def close(self) -> None:
        self._child.close()

    def _start(self) -> None:
        self._child = Child("online_bci", self._arguments, self._take)

    def _take(self, message: Message) -> None:
        if message["type"] != "log" or message["event"] in self.unshown:
            return
        if message["level"] == "warning" or message["traceback"]:
            self.warnings = [*self.warnings, message["text"]][-_WARNINGS_KEPT:]


def headsets() -> list[dict[str, Any]]:
    """The boards that the page offers. Opens none. Raises UserError without BrainFlow."""
    return [asdict(board) | {"names_are_a_guess": board.names_are_a_guess} for board in _boards()]


def bridge_options(board: str, address: Mapping[str, str], channel_names: str) -> dict[str, str]:
    """The bridge's options for what the user filled in. `address` has a value for each flag."""
    chosen = next((each for each in _boards() if each.name == board), None)
    if chosen is None:
        raise UserError(f"no headset is called '{board}'; choose one from the list")
    given = {flag: text for flag, value in address.items() if (text := str(value).strip())}
    if other := [flag for flag in given if flag not in chosen.needs + chosen.takes]:
        raise UserError(f"headset '{board}' takes no {other[0]}")
    if missing := [flag for flag in chosen.needs if flag not in given]:
        raise UserError(f"headset '{board}' needs its {missing[0][2:].replace('-', ' ')}")
    names = ",".join(re.findall(r"[^,;\s]+", channel_names))
    return {"board": board, "channel_names": names} | {flag[2:]: given[flag] for flag in given}


class Headset(CommandProcess):
    """Wireless boards may take 30 s to connect, so `monitor` is None until the stream is up.

    From then on, a bridge that ends or hangs is started again. Its stream keeps its name, so
    whatever reads it goes on. But it is never left to find whichever headset is in reach.
    """

    title, unshown = "headset", ("names_guessed",)

    def __init__(self, options: Mapping[str, str], cap_of: Callable[[Stream], Cap]) -> None:
        self._cap_of = cap_of
        self._board = options["board"]
        given: dict[str, Any] = {key.replace("-", "_"): value for key, value in options.items()}
        address = Address(**{key: given[key] for key in vars(Address()) if key in given})
        self._lacking = find_board(self._board).flag_to_pick(address)
        # A classroom may have many of one model.
        self.name = f"{self._board}-{secrets.token_hex(3)}"
        self.monitor: Monitor | None = None
        self._trouble: str | None = None
        self._sending, self._stop = threading.Event(), threading.Event()
        super().__init__(["bridge", "--exit-with-stdin"], {**options, "name": self.name})
        self._thread = in_background("watch on the headset", self._keep_connected, self._fail)

    def view(self) -> dict[str, Any]:
        error = self._trouble if self.monitor else self.last_words or self._trouble
        return {
            "board": self._board,
            "connecting": not (self.monitor or error),
            "error": error and for_the_page(error),
            "log": self.warnings,
        }

    def close(self) -> None:
        self._stop.set()
        self._thread.join()
        if self.monitor:
            self.monitor.close()
        super().close()

    def _take(self, message: Message) -> None:
        super()._take(message)
        if message.get("event") == "device_found":
            self._arguments.append(f"--serial-number={message['value']}")
            self._lacking = None
        if message.get("event") in ("sending", "board_back"):
            self._sending.set()
            self.warnings = []

    def _fail(self, words: str) -> None:
        self._trouble = words

    def _keep_connected(self) -> None:
        self._connect()
        heard_at = time.monotonic()
        while self.monitor and not self._stop.wait(_RESTART_S):
            if not self.monitor.silent:
                heard_at = time.monotonic()
            if self.last_words or time.monotonic() - heard_at > _HUNG_S:
                cause = self._child.error or "the headset has dropped out"
                self._child.close(grace_s=1.0)
                if self._lacking:
                    self.warnings = []
                    self._trouble = (
                        f"the headset has dropped out; {not_sought_again(self._lacking)}"
                    )
                    return
                self.warnings, heard_at = [f"{cause}; connecting again"], time.monotonic()
                self._start()

    def _connect(self) -> None:
        while not (self.monitor or self.last_words or self._stop.wait(_POLL_S)):
            try:
                if self._sending.is_set() and (stream := the_one(find_streams(Wanted(self.name)))):
                    self.monitor = Monitor(stream, self._cap_of) if stream.described else None
                    self._trouble = None if self.monitor else f"{stream} does not answer"
            except UserError as error:
                self._trouble = str(error)


def _boards() -> list[Board]:
    """BrainFlow's boards, except those that only relay another board's signal."""
    return [board for board in list_boards() if "--master-board" not in board.needs]


class Source:
    """Holds one source at a time. Switching stops any simulator or bridge started for the last."""

    def __init__(self, remembered: Remembered) -> None:
        self._remembered = remembered
        self._kept_as: str | None = None  # the name under which its channels are remembered
        self.person: SimulatedAmplifier | None = None
        self.headset_choice: tuple[str, dict[str, str], str] | None = None  # as it was taken
        self.imagined: str | None = None  # what the user has told that person to imagine
        self._headset: Headset | None = None
        self._monitor: Monitor | None = None
        self._streams: list[Stream] = []
        self._search_trouble: str | None = None

    @property
    def monitor(self) -> Monitor | None:
        headset = self._headset
        return headset.monitor if headset else self._monitor

    def view(self) -> dict[str, Any]:
        monitor, person, headset = self.monitor, self.person, self._headset
        ours = [sender.name for sender in (person, headset) if sender]
        streams = [stream for stream in self._streams if stream.name not in ours]
        return {
            "streams": [{key: getattr(stream, key) for key in _LISTED} for stream in streams],
            "search_trouble": self._search_trouble,
            "source": monitor and monitor.view() | {"simulated": person is not None},
            "quality": monitor and monitor.qualities,
            "headset": headset and headset.view(),
            "imagined": self.imagined,
        }

    def search(self) -> None:
        try:
            self._streams = [stream for stream in find_streams() if stream.is_signal]
            self._search_trouble = None
        except UserError as error:
            self._search_trouble = str(error)

    def stream(self, uid: str) -> Stream:
        stream = next((stream for stream in self._streams if stream.uid == uid), None)
        if stream is None or not stream.described:
            raise UserError("that stream does not answer any more; check its sender")
        return stream

    def take_stream(self, stream: Stream) -> None:
        self._change(Monitor(stream, partial(self._recall, stream.name)), None)
        self._kept_as = stream.name

    def take_person(self, day: int = 0) -> None:
        person = SimulatedAmplifier(f"simulated-{secrets.token_hex(3)}", day=day)
        person.start()
        try:
            self._change(Monitor(choose_stream(Wanted(person.name))), person)
        except UserError:
            person.close()
            raise

    def take_headset(self, board: str, address: Mapping[str, str], channel_names: str) -> None:
        options = bridge_options(board, address, channel_names)
        self.close()  # close first: it may be the same board, which only one process can open
        self._kept_as = f"headset {board}"  # its stream has a new name each time
        self._headset = Headset(options, partial(self._recall, self._kept_as))
        self.headset_choice = (board, dict(address), channel_names)
        self._remembered.keep("headsets", {board: {"address": address, "names": channel_names}})

    def name_channels(self, names: Sequence[str], kinds: Sequence[str]) -> None:
        monitor = self.connected()
        monitor.set_cap(cap := Cap.named(monitor.stream, names, kinds))
        if self._kept_as:
            self._remembered.keep("channels", {self._kept_as: cap.rows(monitor.stream)})

    def imagine(self, name: str | None) -> None:
        """Tell the simulated person, if that is the source."""
        if person := self.person:
            person.imagine(name)
            self.imagined = name

    def connected(self) -> Monitor:
        if (monitor := self.monitor) is None:
            raise UserError("no amplifier is connected; choose one in step 1")
        return monitor

    def sending(self) -> Monitor:
        if (monitor := self.connected()).silent:
            raise UserError(f"no samples come from {monitor.stream}; check the amplifier")
        return monitor

    def close(self) -> None:
        self._change(None, None)

    def _recall(self, amplifier: str, stream: Stream) -> Cap:
        return Cap.recalled(stream, self._remembered["channels"].get(amplifier, ()))

    def _change(self, monitor: Monitor | None, person: SimulatedAmplifier | None) -> None:
        before = (self._monitor, self.person, self._headset)
        gone = [sender.name for sender in (self.person, self._headset) if sender]
        self._streams = [stream for stream in self._streams if stream.name not in gone]
        self._monitor, self.person, self._headset = monitor, person, None
        self.imagined = self._kept_as = self.headset_choice = None
        for part in before:
            if part:
                part.close()
