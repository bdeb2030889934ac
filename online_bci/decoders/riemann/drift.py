"""Unsupervised correction of slow drift, which must not cancel sustained imagery or rest.

The classifiers are linear, so a drift of their features is a shift of their scores: the running
mean of the scores, minus that mean at calibration.
"""

import math

import numpy as np

from online_bci.arrays import Floats
from online_bci.decoders.protocol import Parameters
from online_bci.decoders.windowed import shaped

TIME_CONSTANT_S = 60.0  # a class that is held for 30 s keeps 61 % of its margin
_LARGEST_STEP = 4.0  # times the scores' usual spread


def fit_drift(usual: Floats, resting: Floats | None) -> Parameters:
    """`usual` has scores from all through the calibration; `resting`, from any rest trials."""
    centre = usual.mean(axis=0)
    to_rest = np.zeros_like(centre) if resting is None else resting.mean(axis=0) - centre
    return {"centre": centre, "to_rest": to_rest, "spread": np.array(spread_of(usual))}


def spread_of(scores: Floats) -> float:
    return math.sqrt(scores.var(axis=0).sum()) or 1.0


class Drift:
    """Subtracts the drift from scores, and scales them to a spread of about 1."""

    def __init__(self, parameters: Parameters) -> None:
        self._spread = float(parameters["spread"])
        self._centre = parameters["centre"] / self._spread
        self._to_rest = parameters["to_rest"] / self._spread
        self._rest_share = self._to_rest / (self._to_rest.dot(self._to_rest) or 1.0)
        # Only a decoder that takes over from another has these two; see `handover`.
        self._shift, self._lean = (
            shaped(parameters, name, len(self._centre)) if name in parameters else 0 * self._centre
            for name in ("shift", "lean")
        )
        self._offset = self._offset_now()
        self._pending: tuple[Floats, float] | None = None  # scores not yet learned from

    @property
    def shift(self) -> Floats:
        """How far the scores' running mean has moved since calibration."""
        self.prepare()
        return self._shift

    def __call__(self, scores: Floats, learn_s: float) -> Floats:
        self.prepare()
        scores = scores / self._spread
        if learn_s:
            self._pending = scores, learn_s
        return scores - self._offset

    def prepare(self) -> None:
        """Update the running mean with the last scores. Deferred until their frame has left."""
        if self._pending is None:
            return
        (scores, learn_s), self._pending = self._pending, None
        step = scores - self._centre - self._shift
        if math.isfinite(size := math.sqrt(step.dot(step))):
            gain = -math.expm1(-learn_s / TIME_CONSTANT_S)
            self._shift = self._shift + gain / max(size / _LARGEST_STEP, 1.0) * step
        self._offset = self._offset_now()

    def _offset_now(self) -> Floats:
        # Resting more than at calibration moves the mean towards that of rest. This component is
        # not drift: subtracting it would turn a long rest into commands.
        resting = min(max(self._shift.dot(self._rest_share), 0.0), 1.0)
        offset: Floats = self._shift - resting * self._to_rest + self._lean
        return offset
