"""Detecting signal that is unlike any in the calibration.

A linear score extrapolates without bound, so closed eyes can look like stronger imagery than any
trial did. Commands are held back in such states.
"""

import math

import numpy as np

from online_bci.arrays import Bools, Floats, Ints
from online_bci.decoders.protocol import Parameters
from online_bci.engine.intent import Look, in_strips, running_mean

CLOSED_EYES, UNLIKE_CALIBRATION = "closed_eyes", "unlike_calibration"  # a frame's `reason`
DETAILS = {
    CLOSED_EYES: "commands are held back: the alpha rhythm is as strong as with closed eyes",
    UNLIKE_CALIBRATION: "commands are held back: the signal is unlike any that calibration saw; "
    "if this lasts, check the cap or calibrate again",
}

_MEMORY_S = 1.0
_LINGER_S = 0.5
_SETTLED_S = 1.5  # alpha that outlasts this is no mere burst, and the `_OPENING` limits then apply
# Quantiles of calibration's alpha power and alpha/beta ratio: above the first pair the eyes count
# as closed, and below the second as open again.
_CLOSING, _OPENING = (0.97, 0.75), (0.8, 0.5)
_DISTANCE_QUANTILE, _DISTANCE_MARGIN = 0.98, 1.4


def measures(log_powers: Floats, shape: Floats) -> Floats:
    """(...) × 3 measures, from smoothed looks minus their usual values at calibration.

    They are: log alpha power on the sixth of the channels where it has risen most; that minus log
    beta power where beta has risen least, which cancels a change of gain; and the distance of the
    covariances from calibration's.
    """
    ranked, some = np.sort(log_powers, axis=-1), max(1, log_powers.shape[-1] // 6)
    alpha, beta = ranked[..., 0, -some:].mean(axis=-1), ranked[..., -1, :some].mean(axis=-1)
    return np.stack([alpha, alpha - beta, np.linalg.norm(shape, axis=-1)], axis=-1)


class _Guard:
    """Compares each look's `measures` with the limits, with hysteresis."""

    def __init__(self, limits: Floats, step_s: float) -> None:
        *alpha, self._distance = limits.tolist()
        self._closing, self._opening = alpha[:2], alpha[2:]
        self._linger, self._settled = round(_LINGER_S / step_s), round(_SETTLED_S / step_s)
        self._left = self._closed_for = 0
        self._doubt: str | None = None

    def step(self, alpha: float, ratio: float, distance: float) -> str | None:
        least = self._opening if self._closed_for >= self._settled else self._closing
        closed = alpha > least[0] and ratio > least[1]
        self._closed_for = self._closed_for + 1 if closed else 0
        if closed or distance > self._distance:
            self._doubt, self._left = CLOSED_EYES if closed else UNLIKE_CALIBRATION, self._linger
        elif self._left:
            self._left -= 1
        else:
            self._doubt = None
        return self._doubt


class Familiarity:
    """The live check, one look at a time. `fit_familiarity` runs it on a whole calibration."""

    def __init__(self, parameters: Parameters, step_s: float) -> None:
        self._usual = Look(parameters["usual_log_powers"], parameters["usual_shape"])
        self._means = Look(*map(np.zeros_like, self._usual))
        self._gain, self._guard = _gain(step_s), _Guard(parameters["limits"], step_s)

    def doubt(self, look: Look) -> str | None:
        """Why commands must be held back after this look, if they must."""
        for mean, now, usual in zip(self._means, look, self._usual, strict=True):
            mean += self._gain * (now - usual - mean)
        return self._guard.step(*measures(*self._means).tolist())


def fit_familiarity(
    looks: Look, seen: Bools, states: Ints, step_s: float
) -> tuple[Parameters, Bools]:
    """Fit the limits on the `seen` looks, and mark which of all the looks pass them.

    Imagery can raise alpha, so the alpha limit is set high enough for every class in `states`,
    which is negative for a look of no class.
    """
    usual = Look(
        np.median(looks.log_powers[seen], axis=0), looks.shape.mean(axis=0, where=seen[:, None])
    )
    gain = _gain(step_s)
    strips = zip(in_strips(looks.shape), in_strips(usual.shape[None]), strict=True)
    sizes = [np.linalg.norm(running_mean(now - mean, gain), axis=1) for now, mean in strips]
    found = measures(
        running_mean(looks.log_powers - usual.log_powers, gain), np.column_stack(sizes)
    )
    groups = [seen, *(seen & (states == k) for k in np.unique(states[seen & (states >= 0)]))]
    limits = [
        max(np.quantile(found[group, 0], _CLOSING[0]) for group in groups),
        np.quantile(found[seen, 1], _CLOSING[1]),
        *(np.quantile(found[seen, column], _OPENING[column]) for column in (0, 1)),
        _DISTANCE_MARGIN * np.quantile(found[seen, 2], _DISTANCE_QUANTILE),
    ]
    fitted = {"usual_log_powers": usual.log_powers, "usual_shape": usual.shape}
    fitted["limits"] = np.array(limits, dtype=np.float64)
    guard = _Guard(fitted["limits"], step_s)
    return fitted, np.array([guard.step(*row) is None for row in found.tolist()])


def _gain(step_s: float) -> float:
    return -math.expm1(-step_s / _MEMORY_S)
