"""Sending a board's signal over LSL, through lost packets and dropped links."""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Literal

import numpy as np

from online_bci.acquisition import lsl, neurosity
from online_bci.acquisition.boards import Address, Board, Chunk, Counter, Headset, signal_board
from online_bci.acquisition.lsl import SignalOutlet
from online_bci.arrays import Floats
from online_bci.errors import UserError

UNUSED = "-"  # as a channel's name: an input with no electrode on it, which is left out
_POLL_S = 0.005
_DROPPED_S = 3.0  # BrainFlow does not report a lost link; it only falls silent
_RETRY_S = 2.0
_HOLD_ON_S = 15.0  # to a silent link, where a new one might lead to another device
_TELL_LOSSES_S = 10.0
SETTLE_S = 0.5  # the first signal is used to fit the line, and is not sent
WINDOW_S = 3.0  # in this much signal, some packet is assumed to have come without delay
_SLEW = 0.02  # the line's fastest correction, in seconds a second; more than any board's drift
_SLACK_S = 0.1  # how far the line may be from the truth
_ASTRAY_S = 0.4
_MOST_OVERTAKEN = 3  # packets by which one may come late over UDP
# For the console, which reads the log by these words.
_SENDING, _BACK, _GUESS = ({"event": word} for word in ("sending", "board_back", "names_guessed"))

log = logging.getLogger(__name__)


class Stamper:
    """Time stamps for one connection to a board, from its samples' count and promptest arrivals.

    A radio delivers in bursts, and BrainFlow stamps samples as they arrive. But the board samples
    at a steady rate, and no sample arrives before it was taken. So the stamps follow a line (time
    against sample number) along the lower envelope of the arrival times, and a lost packet leaves a
    gap in them. With no `counter`, a delay that lasts is taken as a loss. So it is with a counter
    that wraps within the radio's jitter, whose whole turns no single arrival can tell.
    """

    def __init__(self, rate_hz: float, counter: Counter | None) -> None:
        self.lost = 0  # samples
        self._period_s, self._counter = 1 / rate_hz, counter
        self._turn = counter.modulus // counter.step * counter.samples if counter else 0  # samples
        self._wraps_soon = 0 < self._turn * self._period_s < _ASTRAY_S
        self._behind = 0.0  # packets that have just come under a number that was too low
        self._received = 0
        self._number = math.nan  # of the last packet
        self._start = math.inf  # the line: the time of sample 0
        self._starts: deque[tuple[int, float]] = deque()  # (samples received, latest possible)
        self._late_s = 0.0

    @property
    def astray(self) -> bool:
        """Whether the arrivals are too far from the nominal rate for the stamps to be corrected."""
        return abs(self._late_s) > _ASTRAY_S

    def __call__(self, numbers: Floats, arrived: float) -> Floats:
        """The stamps of the samples with these packet numbers, which had come by `arrived`.

        They are NaN for the first `SETTLE_S` of signal.
        """
        first, count = self._received + self.lost, len(numbers)
        settling = self._received * self._period_s < SETTLE_S
        room_s = arrived - self._start - (first + count - 1) * self._period_s
        skipped = self._skipped(numbers, room_s)
        self._received, self.lost = self._received + count, self.lost + int(skipped.sum())
        indices = first + np.arange(count) + np.cumsum(skipped)

        self._starts.append((self._received, arrived - indices[-1] * self._period_s))
        while (self._received - self._starts[0][0]) * self._period_s > WINDOW_S:
            self._starts.popleft()
        promptest = min(start for _, start in self._starts)
        if settling:
            self._start = promptest
            return np.full(count, math.nan)

        self._late_s = promptest - self._start
        if (self._counter is None or self._wraps_soon) and self._late_s > _SLACK_S:
            turn = self._turn or 1
            missing = round(self._late_s / self._period_s / turn) * turn
            self.lost, self._late_s = self.lost + missing, 0.0
            self._starts.clear()
            self._starts.append((self._received, self._start))
            indices += missing
        most_s = _SLEW * count * self._period_s
        slew_s = max(-most_s, min(self._late_s * count * self._period_s, most_s))
        starts = self._start + slew_s * np.arange(1, count + 1) / count
        self._start += slew_s
        stamps: Floats = starts + indices * self._period_s
        return stamps

    def _skipped(self, numbers: Floats, room_s: float) -> Floats:
        """How many samples were lost before each. Counter jumps over `room_s` are ignored."""
        skipped = np.zeros(len(numbers))
        if (counter := self._counter) is None:
            return skipped
        steps, self._number = np.diff(numbers, prepend=self._number), numbers[-1]
        if counter.modulus:
            back = _MOST_OVERTAKEN * self._wraps_soon
            steps = (steps + back) % counter.modulus - back
        extra = steps // counter.step - 1
        if counter.samples == 1:
            self._settle(extra)
        room = (room_s + _SLACK_S) / self._period_s
        leaps = np.flatnonzero(extra > 0)
        for index in leaps:
            missing = extra[index] * counter.samples
            if missing <= room or self._wraps_soon:
                skipped[index], room = missing, room - missing
        if self._turn and not self._wraps_soon and skipped.any():  # it may also have wrapped
            skipped[leaps[0]] += room // self._turn * self._turn
        return skipped

    def _settle(self, extra: Floats) -> None:
        """Take from each leap what the packets just before it fell short by.

        BrainFlow gives a Daisy's sample when the second half of its pair comes, under the latest
        first half's number. So a lost first half reads 0, 0, 4, and no sample is missing.
        """
        for index in range(len(extra)) if self._behind or extra.any() else ():
            if extra[index] < 0:
                self._behind -= extra[index]
            else:
                extra[index], self._behind = extra[index] - self._behind, 0.0


def not_sought_again(flag: str) -> str:
    return (
        "it is not sought again, since another person's headset might answer. Connect again, "
        f"with {flag} if it is to reconnect by itself"
    )


class Bridge:
    """Publishes stream `name` and NAME-markers, which stay open while the board reconnects."""

    def __init__(
        self,
        board: Board,
        address: Address,
        name: str,
        channels: Sequence[str] | None = None,
        rate_hz: float | None = None,
    ) -> None:
        self._board, self._address, self._name, self._rate_hz = board, address, name, rate_hz
        self._source = signal_board(board, address)
        self._named = channels is not None
        names = self._source.channels if channels is None else channels
        self._columns = [column for column, label in enumerate(names) if label != UNUSED]
        self._channels = [names[column] for column in self._columns]
        if len(names) != len(self._source.channels) or not self._channels:
            raise UserError(
                f"--channel-names: board '{self._source.name}' has {len(self._source.channels)} "
                f"inputs; name each in order, with {UNUSED} for those that are not used"
            )
        if len({label.casefold() for label in self._channels}) < len(self._channels):
            raise UserError("--channel-names: a name is given twice")
        if rate_hz is not None and not 1 <= rate_hz <= 100_000:
            raise UserError(f"--rate {rate_hz:g} is not between 1 and 100000 Hz")
        self._outlet: SignalOutlet | None = None
        self._newest = -math.inf
        self._told = ""  # the trouble that was last logged, while it lasts

    def run(self, stop: threading.Event) -> None:
        """Run until `stop` is set, and reconnect after a failure, but only to the same device.

        Raises UserError if the board has never sent, or if another could be taken for it.
        """
        if self._board.is_neurosity and not self._address.serial_number:
            device = neurosity.sole_device(self._board.name, self._address.ip_port)
            self._address = replace(self._address, serial_number=device)
            found = {"event": "device_found", "value": device}
            log.info("found the headset with --serial-number %s", device, extra=found)
        with ExitStack() as outlets:
            while not stop.is_set():
                try:
                    with closing(Headset(self._board, self._address)) as headset:
                        self._hold(headset, outlets, stop)
                except UserError as error:
                    if self._outlet is None:
                        raise
                    if flag := self._board.flag_to_pick(self._address):
                        raise UserError(f"{error}; {not_sought_again(flag)}") from error
                    self._tell(f"{error}; connecting again")
                    retry_at = lsl.now() + _RETRY_S
                    while lsl.now() < retry_at and not stop.is_set():
                        time.sleep(10 * _POLL_S)

    def _hold(self, headset: Headset, outlets: ExitStack, stop: threading.Event) -> None:
        """Forward one connection. One that cannot be made again is given time to recover."""
        is_only_link, sent_at = bool(self._board.flag_to_pick(self._address)), -math.inf
        while not stop.is_set():
            try:
                for _ in self._forward(headset, outlets, stop):
                    if self._told:
                        log.info("board '%s' is back", self._board.name, extra=_BACK)
                    self._told, sent_at = "", lsl.now()
            except UserError as error:
                if not is_only_link or lsl.now() - sent_at > _HOLD_ON_S:
                    raise
                self._tell(f"{error}; waiting for it")

    def _tell(self, trouble: str) -> None:
        if trouble != self._told:
            log.warning("%s", trouble)
        self._told = trouble

    def _forward(
        self, headset: Headset, outlets: ExitStack, stop: threading.Event
    ) -> Iterator[None]:
        """Yields after each chunk that it has sent. Raises UserError when the link has failed."""
        rate_hz = self._rate_hz = self._rate_hz or headset.rate_hz
        stamper = Stamper(rate_hz, self._source.counter)
        heard, tell_at, told_lost = lsl.now(), -math.inf, 0
        while not stop.is_set():
            time.sleep(_POLL_S)
            chunk, now = headset.read(), lsl.now()
            if not len(chunk.eeg):
                if now - heard > _DROPPED_S:
                    raise UserError(self._why_silent())
                continue
            heard, stamps = now, stamper(chunk.numbers, now)
            if stamper.astray:
                raise UserError(
                    f"board '{self._board.name}' does not keep to {rate_hz:g} Hz: move it nearer, "
                    "or give its true rate with --rate"
                )
            if stamps[0] > self._newest:  # false while the stamps are NaN
                self._outlet = self._outlet or outlets.enter_context(self._open(rate_hz))
                self._send(self._outlet, chunk, stamps, rate_hz)
                yield
            if stamper.lost > told_lost and now > tell_at:
                log.warning("%d samples were lost on the way", stamper.lost - told_lost)
                tell_at, told_lost = now + _TELL_LOSSES_S, stamper.lost

    def _open(self, rate_hz: float) -> SignalOutlet:
        origin: Literal["replay", "simulation", ""]
        origin = "simulation" if self._source.name == "synthetic" else ""
        if self._board.name == "playback":
            origin = "replay"
        outlet = SignalOutlet(self._name, self._channels, rate_hz, origin=origin)
        log.info(
            "sending board '%s' as stream '%s': %s at %g Hz",
            *(self._board.name, self._name, ", ".join(self._channels), rate_hz),
            extra=_SENDING,
        )
        if self._source.names_are_a_guess and not self._named:
            log.warning(
                "the board cannot know where its electrodes sit; give --channel-names", extra=_GUESS
            )
        return outlet

    def _send(self, outlet: SignalOutlet, chunk: Chunk, stamps: Floats, rate_hz: float) -> None:
        gaps = np.flatnonzero(np.diff(stamps) > 1.5 / rate_hz) + 1
        runs = np.split(np.ascontiguousarray(chunk.eeg[:, self._columns]), gaps)
        for samples, times in zip(runs, np.split(stamps, gaps), strict=True):
            outlet.push(samples, times[-1], (times[-1] - times[0]) / max(len(times) - 1, 1))
        for index in np.flatnonzero(chunk.markers):
            outlet.mark(f"{chunk.markers[index]:.15g}", stamps[index])
        self._newest = stamps[-1]

    def _why_silent(self) -> str:
        if self._board.name != "playback":
            return f"board '{self._board.name}' has sent nothing for {_DROPPED_S:g} s"
        if self._outlet:
            return f"{self._address.file} has ended"
        return (
            f"{self._address.file} holds no signal of board '{self._source.name}' as BrainFlow "
            "writes it; check --master-board, or use 'online-bci replay'"
        )
