"""From the detector's scores and the decoder's probabilities to the evidence for each movement.

Plain Python, which beats NumPy at this size. Scores are in standard deviations of idle time.
"""

import math
from collections.abc import Sequence

from online_bci.frame import REST

_BASELINE_S = 20.0
_FIRST_BASELINE_S = 8.0  # at the start, calibration's level counts as this much signal
# Of a baseline under calibration's, only part is taken off: deep rest must not make its own end
# look like imagery. One above it is taken off whole.
_SHARE_BELOW = 0.5
_BUSY = 1.0  # from this running mean up, the person is probably imagining
_LEAK = 0.1  # the baseline's pace then: a held command lasts, and a lasting shift still fades
_CLASS_WEIGHT = 1.25
_LEAST_PROBABILITY = 1e-4
_MOST_ODDS = 4.0
_SLOPE = 1.5  # log odds for each standard deviation


def movements_of(classes: Sequence[str]) -> list[int]:
    """The classes that can be commands."""
    return [index for index, name in enumerate(classes) if name != REST]


def decoder_odds(probabilities: Sequence[float], movements: Sequence[int]) -> list[float]:
    """The decoder's log odds of moving against resting; then of each movement against the others.

    Each is 0 where the model has no such alternative.
    """
    own = [probabilities[index] for index in movements]
    moving, n_others = max(sum(own), _LEAST_PROBABILITY), len(own) - 1
    odds = [_log_odds(moving) if len(own) < len(probabilities) else 0.0]
    for probability in own:
        against_others = _log_odds(probability / moving) + math.log(n_others) if n_others else 0.0
        odds.append(max(-_MOST_ODDS, min(against_others, _MOST_ODDS)))
    return odds


def _log_odds(probability: float) -> float:
    return math.log(max(probability, _LEAST_PROBABILITY) / max(1 - probability, _LEAST_PROBABILITY))


def evidence_at(distance: float, midpoint: float) -> float:
    """From 0 to 1, and a half at `midpoint`."""
    return 0.5 + 0.5 * math.tanh(_SLOPE / 2 * (distance - midpoint))


class Accumulator:
    """A running mean of each movement's score, held against the idle seconds before it."""

    def __init__(self, n_movements: int, smoothing_s: float, step_s: float) -> None:
        self._step_s = step_s
        self._gain = -math.expm1(-step_s / smoothing_s) if smoothing_s else 1.0
        self._baselines = [0.0] * n_movements
        self._baseline_s = _FIRST_BASELINE_S
        self.clear()

    def clear(self) -> None:
        """Forget the running means, and keep the baselines."""
        self._means = [0.0] * len(self._baselines)

    def step(self, scores: Sequence[float], probabilities: Sequence[float]) -> list[float]:
        """How far each movement stands out. Both arguments have one value a movement."""
        self._means = means = [
            mean + self._gain * (score - max(baseline, _SHARE_BELOW * baseline) - mean)
            for mean, score, baseline in zip(self._means, scores, self._baselines, strict=True)
        ]
        idle = 0.5 - 0.5 * math.tanh(2 * (max(means) - _BUSY))
        learned_s = self._step_s * (_LEAK + (1 - _LEAK) * idle)
        self._baseline_s = min(self._baseline_s + learned_s, _BASELINE_S)
        self._baselines = [
            baseline + learned_s / self._baseline_s * (score - baseline)
            for baseline, score in zip(self._baselines, scores, strict=True)
        ]
        if len(means) == 1:
            return means
        # Which movement it is, is the decoder's to say.
        even = max(sum(probabilities), _LEAST_PROBABILITY) / len(means)
        return [
            mean + _CLASS_WEIGHT * math.log(max(probability / even, _LEAST_PROBABILITY))
            for mean, probability in zip(means, probabilities, strict=True)
        ]
