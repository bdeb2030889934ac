"""One connection to an amplifier: its samples in unbroken pieces, on this machine's clock."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from online_bci.arrays import Floats
from online_bci.engine.model import Model
from online_bci.live.amplifier.conversion import Conversion, Piece
from online_bci.live.amplifier.pace import Pace
from online_bci.live.amplifier.stamps import LATE_S, HoleFinder, Recount, StampClock
from online_bci.live.amplifier.wiring import Hints, wire
from online_bci.live.lsl.inlet import Inlet

_OLDEST_S = 0.6  # the greatest age of a frame's newest sample when it is published
_STALE_S = LATE_S + 1e-6  # the most that a published frame may trail the newest sample received
_STALL_WAIT_S, _CHUNK_WAIT_S = 1.0, 0.02  # waits for a backlog, with and without a silence
_CHUNK_S = 0.1  # the most that an ordinary chunk holds
STARTING = "the stream is starting"
_STARTING_S = 1.0  # for the first samples to come, and their unit to be judged
_GONE_S = 2.0  # after this much silence, a stream is called silent and no longer late

# Takes all columns as they were sent, their stamps, when they came, and the hosts' clock offset.
Tap: TypeAlias = Callable[[Floats, Floats, float, float], None]


class Connection:
    """Raises UserError if the stream does not fit the model."""

    def __init__(self, inlet: Inlet, model: Model, hints: Hints) -> None:
        self.inlet, self._hints, declared_hz = inlet, hints, inlet.stream.rate_hz
        self.stream = stream = replace(inlet.stream, rate_hz=hints.rate_hz or declared_hz)
        self.conversion = Conversion(stream, wire(stream, model, hints), model)
        self.tap: Tap | None = None
        self._starting_until = inlet.heard_at + _STARTING_S
        self.taken = self.holes = 0  # samples at the stream's rate, and breaks between them
        self._period_s = 1 / stream.rate_hz
        self._recount = Recount(declared_hz, stream.rate_hz) if hints.rate_hz else None
        self._find_holes = HoleFinder(stream.rate_hz)
        self._clock = StampClock(stream.rate_hz, replayed=stream.replayed)
        self.pace = Pace(self._clock, stream.rate_hz)
        self.waiting = 0  # samples that had arrived behind those last read
        self._newest_time = 0.0  # of the newest sample received, be it taken or waiting
        self._stamps = np.zeros(1)  # those last read
        self._spare_clock, self._spare_finder = (
            StampClock(stream.rate_hz),
            HoleFinder(stream.rate_hz),
        )

    def convert_for(self, model: Model) -> bool:
        """True if the signal goes on unbroken. Raises UserError, and then changes nothing."""
        wiring = wire(self.stream, model, self._hints)
        if unbroken := self.conversion.serves(wiring, model):
            self.conversion.scale.expect(model)
        else:
            self.conversion = Conversion(self.stream, wiring, model)
        return unbroken

    def read(self, timeout_s: float) -> list[Piece]:
        """Block until the next hop is complete, or for `timeout_s`. Raises StreamLostError."""
        inlet, heard_at = self.inlet, self.inlet.heard_at
        behind = self.waiting * self._period_s > LATE_S  # a backlog hides the sender's rate
        samples, stamps = self._take(max(self.waiting, self.conversion.missing()), timeout_s)
        if not len(stamps):
            return []
        taken_time = stamps.item(-1) + self._clock.offset_s
        if inlet.heard_at - taken_time >= LATE_S - _CHUNK_S:
            # Old samples start a backlog. Wait for the rest of it: longer if a silence came first.
            stalled = taken_time + self._clock.lag_s > heard_at - 2 * LATE_S
            stalled &= inlet.heard_at - heard_at > 2 * _CHUNK_S
            inlet.await_backlog(taken_time, _STALL_WAIT_S if stalled else _CHUNK_WAIT_S)
        self.waiting = inlet.waiting()
        if self.waiting * self._period_s > _CHUNK_S:  # read a long chunk to its last stamp
            first = samples.copy(), stamps.copy()
            rest = self._take(self.waiting, 0.0)
            samples, stamps = (np.concatenate(both) for both in zip(first, rest, strict=True))
            self.waiting = inlet.waiting()

        count, arrived, waiting_s = len(stamps), inlet.heard_at, self.waiting * self._period_s
        self._clock.answered_at = inlet.answered_at
        last_time = self._clock.place(stamps, arrived, inlet.host_offset_s, waiting_s)
        self._newest_time = last_time + waiting_s
        self.taken, self._stamps = self.taken + count, stamps
        if self.tap:
            self.tap(samples.copy(), stamps.copy(), arrived - waiting_s, inlet.host_offset_s)
        holes = self._find_holes(stamps)
        if self._clock.paused and not holes:
            holes = [0]
        self.pace.note(self.taken, last_time, arrived, bool(holes) or behind)
        if not holes:
            return self.conversion(samples, last_time, False)
        self.holes += len(holes)
        pieces = []
        for start, stop in pairwise(sorted({0, *holes, count})):
            earlier_s = max(
                (count - stop) * self._period_s, stamps.item(-1) - stamps.item(stop - 1)
            )
            pieces += self.conversion(samples[start:stop], last_time - earlier_s, start in holes)
        return pieces

    def rehearse(self) -> None:
        """Run the code that `read` needs for stamps, on spare objects, to bring it into cache."""
        inlet = self.inlet
        inlet.waiting()
        self._spare_clock.place(self._stamps, inlet.heard_at, inlet.host_offset_s)
        self._spare_finder(self._stamps)
        self.fresh_since(inlet.heard_at)

    def fresh_since(self, now: float) -> float:
        """The `time` of the oldest frame that may still be published."""
        if self._clock.racing and now - self.inlet.heard_at < _STALE_S:
            return self._newest_time - _STALE_S
        return max(self._newest_time - _STALE_S, now - _OLDEST_S)

    def trouble(self, now: float, silence_s: float) -> str:
        """Why this connection has given no frame for `silence_s`."""
        quiet_s = now - self.inlet.heard_at
        if self.pace.objection and quiet_s < _GONE_S:
            return self.pace.objection
        if quiet_s < _CHUNK_S and self.waiting * self._period_s > LATE_S:
            return "the signal is late: decoding has yet to catch up with it"
        if now < self._starting_until:
            return STARTING
        return self.pace.bursts(now, silence_s) or "the stream is silent"

    def _take(self, count: int, timeout_s: float) -> tuple[Floats, Floats]:
        samples, stamps = self.inlet.take(count, timeout_s)
        return samples, self._recount(stamps) if self._recount and len(stamps) else stamps
