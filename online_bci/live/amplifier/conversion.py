"""Bringing a stream's samples to the model's channels, rate and unit."""

import math
from typing import NamedTuple

import numpy as np

from online_bci.arrays import Floats
from online_bci.dsp.hop_filter import HOP
from online_bci.dsp.resampler import Resampler
from online_bci.engine.model import Model
from online_bci.live.amplifier.scale import Scale
from online_bci.live.amplifier.wiring import Wiring
from online_bci.live.lsl.stream import Stream


class Piece(NamedTuple):
    """An unbroken stretch of signal, as the engine takes it."""

    samples: Floats
    time: float  # of its last sample, on this machine's LSL clock
    after_break: bool  # it does not carry on from the piece before


class Conversion:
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
