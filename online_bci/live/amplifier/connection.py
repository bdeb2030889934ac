"""One connection to an amplifier, translated into the model's channels, rate, unit and clock."""

import math
import time
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from online_bci.arrays import Floats
from online_bci.dsp.hop_filter import HOP
from online_bci.dsp.resampler import Resampler
from online_bci.engine.model import Model
from online_bci.live import lsl
from online_bci.live.amplifier.scale import Scale
from online_bci.live.amplifier.stamps import LATE_S, HoleFinder, StampClock
from online_bci.live.amplifier.wiring import Wiring
from online_bci.live.lsl.inlet import Inlet

_STALL_WAIT_S, _CHUNK_WAIT_S = 1.0, 0.02
_FLOOD = 15.0  # times real time; a backlog comes as fast as the network can carry it
_CAUGHT_UP_S = 0.1
_PROBE_S = 0.04

# Takes all columns as they were sent, their stamps, when they came, and the hosts' clock offset.
Tap: TypeAlias = Callable[[Floats, Floats, float, float], None]


class Piece(NamedTuple):
    """An unbroken stretch of signal, as the engine takes it."""

    samples: Floats
    time: float  # of its last sample, on this machine's LSL clock
    after_break: bool  # it does not carry on from the piece before


class Amplifier:
    def __init__(self, inlet: Inlet, wiring: Wiring, model: Model) -> None:
        self.stream = stream = inlet.stream
        self.inlet = inlet
        self.scale = Scale(model, wiring.units_uv, str(stream), fixed=wiring.unit_is_certain)
        self.tap: Tap | None = None
        self._now: Callable[[], float] = lsl.load().local_clock
        self.heard_at: float = self._now()  # when samples last came, or else when it was opened
        self.newest_time = -math.inf  # of the newest sample received, be it taken or waiting
        self.taken = self.holes = 0  # samples at the stream's rate, and breaks in its stamps

        in_order = wiring.columns == tuple(range(stream.n_channels))
        self._columns = None if in_order else np.array(wiring.columns)
        self._period_s = 1 / stream.rate_hz
        self._ratio = stream.rate_hz / model.rate_hz
        self._resampler = None if self._ratio == 1 else Resampler(stream.rate_hz, model.rate_hz)
        self._find_holes = HoleFinder(stream.rate_hz)
        self._clock = StampClock()
        self._given = self._waiting = 0
        self._held: list[Piece] = []

    def read(self, timeout_s: float) -> list[Piece]:
        """Block until the next hop is complete, or for `timeout_s`. Raises StreamLostError."""
        samples, stamps = self.inlet.take(max(self._waiting, self._missing()), timeout_s)
        if not (count := len(stamps)):
            return []
        arrived, stamp = self._now(), stamps.item(-1)
        self._waiting = self.inlet.waiting()
        taken_time = stamp + self._clock.offset_s
        if arrived - taken_time - self._waiting * self._period_s >= LATE_S:
            arrived = self._await_backlog(taken_time, arrived)
        waiting_s = self._waiting * self._period_s
        self.newest_time = self._clock.local_time(stamp + waiting_s, arrived)
        self.heard_at = arrived
        self.taken += count
        if self.tap:
            self.tap(samples.copy(), stamps.copy(), arrived - waiting_s, self._clock.host_offset_s)
        if self._columns is not None:
            samples = samples.take(self._columns, axis=1)

        last_time = self.newest_time - waiting_s
        if not (holes := self._find_holes(stamps)):
            return self._translate(samples, last_time, False)
        self.holes += len(holes)
        pieces = []
        for start, stop in pairwise(sorted({0, *holes, count})):
            earlier_s = max((count - stop) * self._period_s, stamp - stamps.item(stop - 1))
            pieces += self._translate(samples[start:stop], last_time - earlier_s, start in holes)
        return pieces

    def flush(self) -> list[Piece]:
        """What was held back to judge the unit, now that no more is coming."""
        if self._held:
            self.scale.hurry()
        return self._release()

    def match_clocks(self) -> None:
        """Call about once a second, off the hop's path."""
        if (offset_s := self.inlet.clock_offset_s()) is not None:
            self._clock.host_offset_s = offset_s

    @property
    def heard_at_on_sender(self) -> float:
        """`heard_at` on the sender's LSL clock."""
        return self.heard_at - self._clock.host_offset_s

    def _missing(self) -> int:
        """How many samples complete the hop. Waking only then saves time and adds no delay."""
        short = HOP - self._given % HOP
        if self._resampler is None:
            return short
        exact = math.ceil((self._given + short) * self._ratio - self.taken - 1e-6)
        # The resampler rounds an awkward ratio, which would add up over hours.
        return min(max(exact, int((short - 1) * self._ratio) + 1), math.ceil(short * self._ratio))

    def _await_backlog(self, taken_time: float, now: float) -> float:
        """Let the rest of a backlog arrive, or its oldest samples would pass for new.

        Stamps that lag may also be simply wrong. So this waits only while samples flood in, and
        for long only if a pause accounts for the lag. Returns the time at which it is done.
        """
        stalled = self.taken and taken_time > self.heard_at - 2 * LATE_S
        deadline = now + (_STALL_WAIT_S if stalled else _CHUNK_WAIT_S)
        probed_at, probed = now, self._waiting
        while now < deadline and now - taken_time - self._waiting * self._period_s > _CAUGHT_UP_S:
            if now - probed_at > _PROBE_S:
                if (self._waiting - probed) * self._period_s < _FLOOD * (now - probed_at):
                    break
                probed_at, probed = now, self._waiting
            time.sleep(0.002)
            now, self._waiting = self._now(), self.inlet.waiting()
        return now

    def _translate(self, samples: Floats, last_time: float, after_break: bool) -> list[Piece]:
        if self._resampler is not None:
            if after_break:
                self._resampler.restart()
            samples = self._resampler(samples)
        self._given += len(samples)
        scale = self.scale
        if scale.watching:
            started = scale.ready
            after_break |= scale.watch(samples) and started
        elif scale.factors is None:
            return [Piece(samples, last_time, after_break)]
        self._held.append(Piece(samples.copy(), last_time, after_break))
        return self._release() if scale.ready else []

    @np.errstate(all="ignore")
    def _release(self) -> list[Piece]:
        pieces, self._held = self._held, []
        if self.scale.factors is not None:
            for piece in pieces:
                np.multiply(piece.samples, self.scale.factors, piece.samples)
        return pieces
