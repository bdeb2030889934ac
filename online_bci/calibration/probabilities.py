"""Turning a decoder's scores into calibrated probabilities."""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from online_bci.arrays import Floats, Ints

_LEAST = 1e-3  # divided by the scores' spread; near-uniform, yet the top class stays on top
_MOST = 1e3
_GUESSING_Z = 1.28  # standard errors: the 90th percentile of accuracy under guessing


def probabilities_of(scores: Floats, sharpness: float) -> Floats:
    result: Floats = softmax(sharpness * scores, axis=1)
    return result


def fit_sharpness(scores: Floats, labels: Ints, n_trials: int, n_folds: int | None = None) -> float:
    """The inverse temperature at which mean top probability equals accuracy, out of fold.

    A positive factor on all scores cannot change which is highest. Unlike the usual maximum
    likelihood fit, matching the means is robust to the few huge scores that artifacts give. With
    `n_folds`, the target is the expected accuracy of the decoder that is fitted on all folds.
    """
    n_classes = scores.shape[1]
    spread = max(float(np.ptp(scores, axis=1).mean()), 1e-12)
    accuracy = (scores.argmax(axis=1) == labels).mean()
    target = _shrunk_to_chance(accuracy, n_trials, n_classes)
    if n_folds:
        target = _with_more_trials(target, n_folds / (n_folds - 1), n_classes)

    def excess(log_sharpness: float) -> float:
        top = probabilities_of(scores / spread, np.exp(log_sharpness)).max(axis=1)
        return float(top.mean() - target)

    low, high = np.log(_LEAST), np.log(_MOST)
    if excess(low) >= 0 or excess(high) <= 0:
        return _LEAST / spread
    return float(np.exp(brentq(excess, low, high)) / spread)


def _shrunk_to_chance(accuracy: float, n_trials: int, n_classes: int) -> float:
    """Accuracy shrunk towards chance: fully if not significant, else more with fewer trials."""
    chance = 1 / n_classes
    lead, luck = accuracy - chance, _GUESSING_Z * (chance * (1 - chance) / n_trials) ** 0.5
    if lead <= luck:
        return chance
    return chance + lead * min(1 - (luck / lead) ** 4, n_trials / (n_trials + 2 * n_classes))


def _with_more_trials(accuracy: float, times: float, n_classes: int) -> float:
    """The accuracy to expect with `times` as many training trials.

    A weak decoder's margin over chance grows as the square root of the number of trials, and a
    strong one's more slowly. So the root scales the ratio of that margin to the error rate.
    """
    chance = 1 / n_classes
    lead = (accuracy - chance) * math.sqrt(times)
    return chance + (1 - chance) * lead / (lead + 1 - accuracy)
