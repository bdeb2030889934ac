"""From the detector's scores and the decoder's probabilities to the evidence for each movement.

Scores are in standard deviations of idle time.
"""

import math
from collections.abc import Sequence

import numpy as np

from online_bci.arrays import Floats
from online_bci.frame import REST

_BASELINE_S = 16.0
_FIRST_BASELINE_S = 6.0  # the initial baseline, from calibration, weighs as this much signal
# The least baseline that is subtracted. Between cues some imagery leaks into the baseline and
# raises it; a long rest has none, and would otherwise be more sensitive than calibration was.
_FLOOR = 0.3
# This share of a negative baseline lowers that floor. With all of it, the end of a deep rest would
# look like imagery.
_SHARE_BELOW = 0.6
_BUSY = 1.15  # at a lead above this, the person is probably imagining
_LEAK = 0.06  # share of the baseline's adaptation rate that is kept during imagery
# Imagery that has lasted many seconds gets a bonus, so that a brief dip does not end its command.
_STEADY_S, _STEADY_FROM, _STEADY_GAIN, _MOST_STEADY = 10.0, 0.8, 2.0, 0.6
_CLASS_WEIGHT = 1.25
_LEAST_PROBABILITY = 1e-4
_MOST_ODDS = 4.0
_SLOPE = 1.5  # log odds for each standard deviation


def movements_of(classes: Sequence[str]) -> list[int]:
    """The classes that can be commands."""
    return [index for index, name in enumerate(classes) if name != REST]


def decoder_odds(probabilities: Floats, movements: Sequence[int]) -> Floats:
    """The decoder's log odds of movement against rest, and of each movement against the others.

    (...) × classes in, (...) × (1 + movements) out. They are 0 where there is no such alternative.
    """
    own = probabilities.take(movements, axis=-1)
    moving = own.sum(axis=-1, keepdims=True)
    shares = np.concatenate([moving, own / np.maximum(moving, _LEAST_PROBABILITY)], axis=-1)
    shares = shares.clip(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
    odds: Floats = np.log(shares / (1 - shares))
    odds[..., 0] *= len(movements) < probabilities.shape[-1]
    if n_others := len(movements) - 1:
        odds[..., 1:] = (odds[..., 1:] + math.log(n_others)).clip(-_MOST_ODDS, _MOST_ODDS)
    else:
        odds[..., 1] = 0.0
    return odds


def evidence_at(distances: Floats, midpoint: float) -> Floats:
    """A logistic function of `distances`, which is 0.5 at `midpoint`."""
    evidence: Floats = 0.5 + 0.5 * np.tanh(_SLOPE / 2 * (distances - midpoint))
    return evidence


class Accumulator:
    """Each movement's lead: the running mean of its score, less a baseline of recent idle time."""

    def __init__(self, n_movements: int, smoothing_s: float, step_s: float) -> None:
        self._step_s = step_s
        self._gain = -math.expm1(-step_s / smoothing_s) if smoothing_s else 1.0
        self._baselines = [0.0] * n_movements
        self._baseline_s = _FIRST_BASELINE_S
        self.clear()

    def clear(self) -> None:
        """Forget the running means, and keep the baselines."""
        self._means = [0.0] * len(self._baselines)
        self._slow_means = self._means.copy()

    def step(self, scores: Sequence[float], probabilities: Sequence[float]) -> list[float]:
        """Update and return the leads. Both arguments have one value per movement."""
        leads, means, slow = [], self._means, self._slow_means
        for index, (score, baseline) in enumerate(zip(scores, self._baselines, strict=True)):
            rise = score - max(baseline, _FLOOR + _SHARE_BELOW * min(baseline, 0.0))
            means[index] += self._gain * (rise - means[index])
            slow[index] += self._step_s / _STEADY_S * (rise - slow[index])
            steady = min(_STEADY_GAIN * max(slow[index] - _STEADY_FROM, 0.0), _MOST_STEADY)
            leads.append(means[index] + steady)
        idle = 0.5 - 0.5 * math.tanh(2 * (max(leads) - _BUSY))
        learned_s = self._step_s * (_LEAK + (1 - _LEAK) * idle)
        self._baseline_s = min(self._baseline_s + learned_s, _BASELINE_S)
        self._baselines = [
            baseline + learned_s / self._baseline_s * (score - baseline)
            for baseline, score in zip(self._baselines, scores, strict=True)
        ]
        if len(leads) == 1:
            return leads
        # The detector says whether there is imagery; the decoder says which movement.
        even = max(sum(probabilities), _LEAST_PROBABILITY) / len(leads)
        return [
            lead + _CLASS_WEIGHT * math.log(max(probability / even, _LEAST_PROBABILITY))
            for lead, probability in zip(leads, probabilities, strict=True)
        ]
