"""The two guards: against closed eyes, and against signal unlike any that the model was fitted on.

A linear score extrapolates without bound, so either can look like stronger imagery than any trial
did. Commands are held back in such states.

Alpha above the person's upper quartile only lowers the evidence. At 1.3 times their 97th percentile
in power, commands are held back until it has fallen half-way. Calibration needs no block with
closed eyes. Signal is unlike calibration where its covariances are 1.4 times as far from their
usual values as 98 % of calibration's were. A recalibration widens both limits by a factor of 1.3,
since it sees only a day's first minutes.
"""

import math
from typing import NamedTuple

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
_LASTING_S = 1.5
# The alpha limits, from two quantiles of the person's own lasting level.
_FREE_QUANTILE, _HIGH_QUANTILE = 0.75, 0.97
_CLOSING_MARGIN = 0.25  # over the high quantile
_COST = 1.5  # standard deviations, at the level that counts as closed eyes
_MOST_FROM_REST = 0.5  # true rest raises the limits by no more, in case the eyes fell shut in it
_DISTANCE_QUANTILE, _DISTANCE_MARGIN = 0.98, 1.4
_ALPHA_ROOM, _DISTANCE_ROOM = 0.25, 1.3  # after a recalibration; added, and as a factor


class GuardLimits(NamedTuple):
    """A model's array `guard`. Alpha levels are logs of power over its usual value."""

    free: float  # a higher alpha level is taken off the evidence
    cost: float  # in standard deviations, times the square of the excess
    opening: float  # under this lasting level, closed eyes count as open again
    closing: float
    lasting_s: float  # the time constant of the lasting level
    distance: float  # of the covariances from the usual ones


class _Guard:
    """Drowsiness and deep rest raise alpha part of the way to closed eyes, and for minutes.

    So raised alpha first only makes commands harder, and forbids them where it is high and lasts.
    """

    GRACE_S = 0.0

    def __init__(self, limits: GuardLimits, step_s: float) -> None:
        self._limits, self._gain = limits, -math.expm1(-step_s / limits.lasting_s)
        self._linger, self._left = round(_LINGER_S / step_s), 0
        self._lasting, self._closed = 0.0, False
        self.penalty = 0.0

    @staticmethod
    def alpha(log_powers: Floats) -> Floats:
        """(...) × 1, from smoothed log powers minus their usual values.

        It is the rise of alpha on the few channels where it has risen most; less any
        rise of beta where that has risen least, which cancels a change of gain.
        """
        n_channels = log_powers.shape[-1]
        ranked, some = (
            np.sort(log_powers, axis=-1),
            max(n_channels // 6, min(-(-n_channels // 4), 3)),
        )
        alpha, beta = ranked[..., :1, -some:].mean(axis=-1), ranked[..., -1:, :some].mean(axis=-1)
        level: Floats = alpha - np.maximum(beta, 0.0)
        return level

    def step(self, alpha: float, distance: float) -> str | None:
        limits = self._limits
        self._lasting += self._gain * (alpha - self._lasting)
        self._closed = self._lasting > (limits.opening if self._closed else limits.closing)
        self.penalty = limits.cost * max(self._lasting - limits.free, 0.0) ** 2
        self._left = self._linger + 1 if distance > limits.distance else max(self._left - 1, 0)
        return CLOSED_EYES if self._closed else UNLIKE_CALIBRATION if self._left else None


class _Format2Guard:
    """The guards of format-2 models, kept so that they decode as they always did."""

    _SETTLED_S = 1.5  # alpha that outlasts this is no mere burst, and the lower limits then apply
    GRACE_S = 2.0  # a shorter doubt lets no command start, but ends none and is not reported
    penalty = 0.0

    def __init__(self, limits: Floats, step_s: float) -> None:
        *alpha, self._distance = limits.tolist()
        self._closing, self._opening = alpha[:2], alpha[2:]
        self._linger, self._settled = round(_LINGER_S / step_s), round(self._SETTLED_S / step_s)
        self._left = self._closed_for = 0
        self._doubt: str | None = None

    @staticmethod
    def alpha(log_powers: Floats) -> Floats:
        """Alpha on the sixth of the channels where it has risen most; and that less beta."""
        ranked, some = np.sort(log_powers, axis=-1), max(1, log_powers.shape[-1] // 6)
        alpha, beta = ranked[..., 0, -some:].mean(axis=-1), ranked[..., -1, :some].mean(axis=-1)
        return np.stack([alpha, alpha - beta], axis=-1)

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


class Guards:
    """The live check, one look at a time. `fit_guards` runs it on a whole calibration."""

    def __init__(self, parameters: Parameters, step_s: float) -> None:
        self._usual = Look(parameters["usual_log_powers"], parameters["usual_shape"])
        self._means, self._gain = Look(*map(np.zeros_like, self._usual)), _gain(step_s)
        self._guard: _Guard | _Format2Guard
        if "guard" in parameters:
            self._guard = _Guard(GuardLimits(*parameters["guard"].tolist()), step_s)
        else:
            self._guard = _Format2Guard(parameters["limits"], step_s)
        self.grace_s = self._guard.GRACE_S

    @property
    def penalty(self) -> float:
        """What the last look takes off the evidence, in standard deviations of idle time."""
        return self._guard.penalty

    def doubt(self, look: Look) -> str | None:
        """Why commands must be held back after this look, if they must."""
        for mean, now, usual in zip(self._means, look, self._usual, strict=True):
            mean += self._gain * (now - usual - mean)
        alpha, distance = self._guard.alpha(self._means[0]), np.linalg.norm(self._means[1], axis=-1)
        return self._guard.step(*[*alpha.tolist(), float(distance)])


def fit_guards(
    looks: Look, seen: Bools, states: Ints, at_rest: Bools, step_s: float
) -> tuple[Parameters, Bools, Floats]:
    """Fit the limits on the `seen` looks. Also gives each look's passing and its penalty.

    Imagery can raise alpha, so the limits are set high enough for every class in `states`, which
    is negative for a look of no class.
    """
    usual = Look(
        np.median(looks.log_powers[seen], axis=0), looks.shape.mean(axis=0, where=seen[:, None])
    )
    gain = _gain(step_s)
    strips = zip(in_strips(looks.shape), in_strips(usual.shape[None]), strict=True)
    sizes = [np.linalg.norm(running_mean(now - mean, gain), axis=1) for now, mean in strips]
    distance = np.linalg.norm(sizes, axis=0)
    alpha = _Guard.alpha(running_mean(looks.log_powers - usual.log_powers, gain))[:, 0]
    lasting = running_mean(alpha, -math.expm1(-step_s / _LASTING_S))

    def levels(group: Bools) -> Floats:
        return np.quantile(lasting[group], [_FREE_QUANTILE, _HIGH_QUANTILE])

    cued = seen & ~at_rest if (seen & ~at_rest).any() else seen
    classes = [cued & (states == k) for k in np.unique(states[cued & (states >= 0)])]
    found = np.max([levels(group) for group in (cued, *classes)], axis=0)
    if (seen & at_rest).any():
        found = levels(seen & at_rest).clip(found, found + _MOST_FROM_REST)
    free, closing = float(found[0]), float(found[1]) + _CLOSING_MARGIN
    limits = GuardLimits(
        free=free,
        cost=_COST / (closing - free) ** 2,
        opening=(free + closing) / 2,
        closing=closing,
        lasting_s=_LASTING_S,
        distance=_DISTANCE_MARGIN * float(np.quantile(distance[seen], _DISTANCE_QUANTILE)),
    )
    guard = _Guard(limits, step_s)
    rows = zip(alpha.tolist(), distance.tolist(), strict=True)
    passed, penalties = np.array([(guard.step(*row) is None, guard.penalty) for row in rows]).T
    fitted = {"usual_log_powers": usual.log_powers, "usual_shape": usual.shape}
    return fitted | {"guard": np.array(limits)}, passed > 0, penalties


def with_more_room(
    parameters: Parameters,
) -> Parameters:
    """A detector's `parameters`, with limits that allow for the drift of a whole day."""
    if not parameters:
        return parameters
    limits = GuardLimits(*parameters["guard"].tolist())
    wider = limits._replace(
        opening=limits.opening + _ALPHA_ROOM / 2,
        closing=limits.closing + _ALPHA_ROOM,
        distance=limits.distance * _DISTANCE_ROOM,
    )
    return parameters | {"guard": np.array(wider)}


def _gain(step_s: float) -> float:
    return -math.expm1(-step_s / _MEMORY_S)
