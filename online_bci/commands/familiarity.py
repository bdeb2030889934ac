"""Is the person in a state that calibration saw?

A linear score goes on rising outside the states that it was fitted on, and closed eyes can look
like more imagery than any trial did. So commands are held back there.
"""

import math

import numpy as np

from online_bci.arrays import Bools, Floats, Ints
from online_bci.commands.features import Look, running_mean
from online_bci.decoders.protocol import Parameters

CLOSED_EYES = "commands are held back: the alpha rhythm is as strong as with closed eyes"
UNLIKE_CALIBRATION = (
    "commands are held back: the signal is unlike any that calibration saw; "
    "if this lasts, check the cap or calibrate again"
)

_MEMORY_S = 1.0
_LINGER_S = 0.5
_ALPHA_QUANTILE = 0.97
_RATIO_QUANTILE = 0.75
_DISTANCE_QUANTILE, _DISTANCE_MARGIN = 0.98, 1.4


def measures(log_powers: Floats, shape: Floats) -> Floats:
    """(...) × 3, from smoothed looks less their usual values.

    Alpha on the quarter of the channels where it has risen most; the same against beta, which a
    change of gain leaves alone; and the distance of the covariances from calibration's.
    """
    alpha = log_powers[..., :1, :]
    both = np.concatenate([alpha, alpha - log_powers[..., -1:, :]], axis=-2)
    tops = np.sort(both, axis=-1)[..., -max(1, both.shape[-1] // 4) :].mean(axis=-1)
    return np.concatenate([tops, np.linalg.norm(shape, axis=-1, keepdims=True)], axis=-1)


def _exceeded(found: Floats, limits: Floats) -> tuple[Bools, Bools]:
    over = found > limits
    return over[..., 0] & over[..., 1], over[..., 2]


class Familiarity:
    """Takes the looks one by one. `fit_familiarity` does the same to a whole calibration."""

    def __init__(self, parameters: Parameters, step_s: float) -> None:
        self._usual = Look(parameters["usual_log_powers"], parameters["usual_shape"])
        self._limits = parameters["limits"]
        self._means = Look(*map(np.zeros_like, self._usual))
        self._gain, self._linger = _gain(step_s), round(_LINGER_S / step_s)
        self._left = 0
        self._doubt: str | None = None

    def doubt(self, look: Look) -> str | None:
        """Why commands must be held back after this look, if they must."""
        for mean, now, usual in zip(self._means, look, self._usual, strict=True):
            mean += self._gain * (now - usual - mean)
        closed, far = _exceeded(measures(*self._means), self._limits)
        if closed or far:
            self._doubt, self._left = CLOSED_EYES if closed else UNLIKE_CALIBRATION, self._linger
        elif self._left:
            self._left -= 1
        else:
            self._doubt = None
        return self._doubt


def fit_familiarity(
    looks: Look, seen: Bools, states: Ints, step_s: float
) -> tuple[Parameters, Bools]:
    """The limits, from the `seen` looks; and which of all the looks they let through.

    No class of `states` (negative for none) may lie outside them, since imagery can raise alpha.
    """
    usual = Look(np.median(looks.log_powers[seen], axis=0), seen.dot(looks.shape) / seen.sum())
    changes = (now - mean.astype(now.dtype) for now, mean in zip(looks, usual, strict=True))
    found = measures(*(running_mean(change, _gain(step_s)) for change in changes))
    groups = [seen, *(seen & (states == k) for k in np.unique(states[seen & (states >= 0)]))]
    limits = np.array(
        [
            max(np.quantile(found[group, 0], _ALPHA_QUANTILE) for group in groups),
            np.quantile(found[seen, 1], _RATIO_QUANTILE),
            _DISTANCE_MARGIN * np.quantile(found[seen, 2], _DISTANCE_QUANTILE),
        ],
        dtype=np.float64,
    )
    strange = np.logical_or(*_exceeded(found, limits))
    lingering = np.convolve(strange, np.ones(1 + round(_LINGER_S / step_s)))[: len(strange)] > 0
    fitted = {"usual_log_powers": usual.log_powers, "usual_shape": usual.shape, "limits": limits}
    return fitted, ~lingering


def _gain(step_s: float) -> float:
    return -math.expm1(-step_s / _MEMORY_S)
