"""One connection to an amplifier, brought to the model's channels, unit, rate and clock."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from online_bci.acquisition.inlet import Inlet
from online_bci.acquisition.lsl import Stream
from online_bci.acquisition.stamps import LATE_S, HoleFinder, Pace, Recount, StampClock
from online_bci.acquisition.wiring import Hints, Wiring, wire
from online_bci.arrays import Floats
from online_bci.dsp.filters import HOP
from online_bci.dsp.resampler import Resampler
from online_bci.engine.model import Model
from online_bci.recordings.units import amplitudes, typical, unit_factor

log = logging.getLogger(__name__)

_UNITS = {1.0: "microvolts", 1e3: "millivolts", 1e6: "volts"}  # by their size in microvolts
_BLOCK_S = 0.2
_PLAUSIBLE = math.sqrt(1e3)  # halfway to the next unit, on a log scale
_IN_BAND = 0.6  # about this much of a model's amplitude is in the band that tells the unit
_ODD = 10.0  # an amplitude that is off by this factor is decoded, with a warning
_BLOCKS_TO_CHANGE = 3

_OLDEST_S = 0.6  # the greatest age of a frame's newest sample when it is published
_STALE_S = LATE_S + 1e-6  # the most that a published frame may trail the newest sample received
_STALL_WAIT_S, _CHUNK_WAIT_S = 1.0, 0.02  # waits for a backlog, with and without a silence
_CHUNK_S = 0.1  # the most that an ordinary chunk holds

# Takes all columns as they were sent, their stamps, when they came, and the hosts' clock offset.
Tap: TypeAlias = Callable[[Floats, Floats, float, float], None]


class Scale:
    """Scales a stream to microvolts, even when its declared unit is missing or wrong.

    The unit may change until the signal has decoded well. After that it can only go back to the
    declared one, so that rescaling never hides a fault.
    """

    def __init__(self, model: Model, declared: Floats | None, stream: str, *, fixed: bool) -> None:
        """`declared` gives microvolts per value, for each of the model's channels."""
        self._stream = stream
        self._n_eeg = len(model.eeg)
        self.expect(model)
        self._rate_hz = model.rate_hz
        self._block_length = max(2 * HOP, round(_BLOCK_S * model.rate_hz))
        self._unjudged = np.empty((0, self._n_eeg))
        self._unit = 1.0 if declared is None else float(np.sort(declared)[len(declared) // 2])
        self._declared_unit = None if declared is None else self._unit
        self._relative = np.ones(len(model.channels)) if declared is None else declared / self._unit
        self._fixed = fixed
        self._judged = self._proven = False
        self._dissent = 0  # consecutive blocks whose amplitude suggested another unit
        self.ready = fixed  # until a first block has been seen, the caller holds samples back
        self.watching = not fixed  # whether `watch` wants samples
        self.factors: Floats | None = None  # what to multiply by; None for microvolts
        self._adopt(self._unit)

    def expect(self, model: Model) -> None:
        """Compare with this model's calibration. Its channels and rate must be the first's."""
        self._usual_uv = _IN_BAND * typical(model.amplitude_uv[: self._n_eeg])

    def decoded(self, well: bool) -> None:
        """Note whether the latest frame decoded well. While frames do, the unit is not checked."""
        self._proven |= well
        self.watching = not (well or self._fixed)
        if well and len(self._unjudged):
            self._unjudged, self._dissent = self._unjudged[:0], 0

    def watch(self, samples: Floats) -> bool:
        """Take unscaled samples at the model's rate. True if the unit has changed."""
        before = self._unit
        if self._proven and self._declared_unit in (None, before):
            return False
        unjudged = np.concatenate([self._unjudged, samples[:, : self._n_eeg]])
        # Judge blocks until one gives a verdict, and skip the whole blocks after it.
        while len(unjudged) >= self._block_length:
            block, unjudged = np.split(unjudged, [self._block_length])
            self.ready = True
            if self._judge(block):
                unjudged = unjudged[len(unjudged) - len(unjudged) % self._block_length :]
        self._unjudged = unjudged
        return self._unit != before

    def hurry(self) -> None:
        """The sender has paused before a first block was full: judge by the samples so far."""
        self.ready = True
        if len(self._unjudged) >= 2 * HOP:
            self._judge(self._unjudged)

    def _judge(self, block: Floats) -> bool:
        """False if the block is no evidence: flat, not finite, or of a size that fits no unit."""
        sizes = amplitudes(block, self._rate_hz) * self._relative[: self._n_eeg]
        if 2 * np.count_nonzero(sizes) < self._n_eeg:
            return False
        guess = self._unit * unit_factor(self._unit * sizes, usual_uv=self._usual_uv)
        allowed = [self._unit, self._declared_unit or self._unit, *([] if self._proven else _UNITS)]
        unit = min(allowed, key=lambda unit: abs(math.log(unit / guess)))
        ratio = unit * typical(sizes) / self._usual_uv
        if not 1 / _PLAUSIBLE < ratio < _PLAUSIBLE:
            return False
        self._dissent = 0 if unit == self._unit else self._dissent + 1
        if not self._judged or self._dissent >= _BLOCKS_TO_CHANGE:
            self._tell(unit, ratio)
            self._adopt(unit)
        self._judged = True
        return True

    def _adopt(self, unit: float) -> None:
        self._unit, self._dissent = unit, 0
        factors = self._relative * unit
        self.factors = None if (factors == 1).all() else factors

    def _tell(self, unit: float, ratio: float) -> None:
        if unit != self._unit:
            declared = self._declared_unit
            log.warning(
                "%s declares %s; its amplitudes are those of %s, so it is taken in that unit "
                "(state it with --unit to be sure)",
                self._stream,
                "no unit" if declared is None else _name(declared),
                _name(unit),
            )
        if not 1 / _ODD < ratio < _ODD:
            log.warning(
                "%s is about %.2g times as large as the calibration's signal; check the "
                "electrodes, or if it sends raw counts give their size in microvolts as --unit",
                self._stream,
                ratio,
            )


def _name(unit: float) -> str:
    return _UNITS.get(unit, f"steps of {unit:g} microvolts")


class Piece(NamedTuple):
    """An unbroken stretch of signal, as the engine takes it."""

    samples: Floats
    time: float  # of its last sample, on this machine's LSL clock
    after_break: bool  # it does not carry on from the piece before


class Conversion:
    """Brings a stream's samples to the model's channels, rate and unit."""

    def __init__(self, stream: Stream, wiring: Wiring, model: Model) -> None:
        self.scale = Scale(model, wiring.units_uv, str(stream), fixed=wiring.unit_is_certain)
        self._layout = (wiring.columns, model.eeg, model.eog, model.rate_hz)
        in_order = wiring.columns == tuple(range(stream.n_channels))
        self._columns = None if in_order else np.array(wiring.columns)
        self._ratio = stream.rate_hz / model.rate_hz
        self._resampler = None if self._ratio == 1 else Resampler(stream.rate_hz, model.rate_hz)
        self._taken = self._given = 0
        self._held: list[Piece] = []

    def serves(self, wiring: Wiring, model: Model) -> bool:
        return self._layout == (wiring.columns, model.eeg, model.eog, model.rate_hz)

    def missing(self) -> int:
        """How many samples complete the hop. Waking only then saves time and adds no delay."""
        short = HOP - self._given % HOP
        if self._resampler is None:
            return short
        exact = math.ceil((self._given + short) * self._ratio - self._taken - 1e-6)
        # The resampler rounds an awkward ratio, which would add up over hours.
        return min(max(exact, int((short - 1) * self._ratio) + 1), math.ceil(short * self._ratio))

    def __call__(self, samples: Floats, last_time: float, after_break: bool) -> list[Piece]:
        self._taken += len(samples)
        if self._columns is not None:
            samples = samples.take(self._columns, axis=1)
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

    def flush(self) -> list[Piece]:
        """Release the samples held back for detecting the unit, when the sender has gone silent."""
        if self._held:
            self.scale.hurry()
        return self._release()

    @np.errstate(all="ignore")
    def _release(self) -> list[Piece]:
        pieces, self._held = self._held, []
        if self.scale.factors is not None:
            for piece in pieces:
                np.multiply(piece.samples, self.scale.factors, piece.samples)
        return pieces


class Connection:
    """Gives unbroken pieces on this machine's clock. Raises UserError if the stream is unfit."""

    def __init__(self, inlet: Inlet, model: Model, hints: Hints) -> None:
        self.inlet, self._hints, declared_hz = inlet, hints, inlet.stream.rate_hz
        self.stream = stream = replace(inlet.stream, rate_hz=hints.rate_hz or declared_hz)
        self.conversion = Conversion(stream, wire(stream, model, hints), model)
        self.tap: Tap | None = None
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

    def _take(self, count: int, timeout_s: float) -> tuple[Floats, Floats]:
        samples, stamps = self.inlet.take(count, timeout_s)
        return samples, self._recount(stamps) if self._recount and len(stamps) else stamps
