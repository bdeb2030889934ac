"""Scaling a stream to microvolts, even when its declared unit is missing or wrong."""

import logging
import math

import numpy as np

from online_bci.arrays import Floats
from online_bci.dsp import MAINS_HZ
from online_bci.dsp.hop_filter import HOP
from online_bci.engine.model import Model

_UNITS = {1.0: "microvolts", 1e3: "millivolts", 1e6: "volts"}  # by their size in microvolts
_BLOCK_S = 0.2
_PLAUSIBLE = math.sqrt(1e3)  # halfway to the next unit, on a log scale
_ODD = 10.0  # an amplitude that is off by this factor is decoded, with a warning
_BLOCKS_TO_CHANGE = 3

log = logging.getLogger(__name__)


class Scale:
    """Infers the unit by comparing the signal's amplitude with the calibration's.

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
        self._usual_uv = model.amplitude_uv[: self._n_eeg]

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
        ratios = amplitudes(block, self._rate_hz) * self._relative[: self._n_eeg] / self._usual_uv
        ratios = np.sort(ratios[ratios > 0])
        if 2 * len(ratios) < self._n_eeg:
            return False
        ratio = float(ratios[len(ratios) // 2])
        units = [self._declared_unit or self._unit, *([] if self._proven else _UNITS)]
        unit = min([self._unit, *units], key=lambda unit: abs(math.log(ratio * unit)))
        if not 1 / _PLAUSIBLE < ratio * unit < _PLAUSIBLE:
            return False
        self._dissent = 0 if unit == self._unit else self._dissent + 1
        if not self._judged or self._dissent >= _BLOCKS_TO_CHANGE:
            self._tell(unit, ratio * unit)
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


@np.errstate(all="ignore")
def amplitudes(block: Floats, rate_hz: float) -> Floats:
    """Each channel's RMS with offset, drift and mains hum fitted out; 0 where not finite."""
    rows = np.flatnonzero(~np.isnan(block).all(axis=1))  # a lost packet is NaN in every channel
    if 2 * len(rows) < len(block):
        return np.zeros(block.shape[1])
    phases = np.outer(rows / rate_hz, 2 * np.pi * np.array(MAINS_HZ))
    trend, block = np.vander(2 * rows / len(block) - 1, 3), block[rows]
    basis = np.linalg.qr(np.hstack([trend, np.sin(phases), np.cos(phases)]))[0]
    centred = block - block[0]  # so that a flat line gives exactly 0, at any level
    rest = centred - basis @ (basis.T @ centred)
    rms = np.sqrt((rest * rest).sum(axis=0) / (len(block) - basis.shape[1]))
    return np.where(np.isfinite(rms), rms, 0.0)


def _name(unit: float) -> str:
    return _UNITS.get(unit, f"steps of {unit:g} microvolts")
