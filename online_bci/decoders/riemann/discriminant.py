"""Linear discriminants for far more features than trials, with a prior from electrode names."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from online_bci.arrays import Bools, Floats, Ints
from online_bci.decoders.riemann.examples import PAUSE, Examples

MOST_CHANNELS = 64  # the cost of a window grows with the cube of this
_MOTOR = ("c3", "cz", "c4")
_MOTOR_WIDTH_M = 0.04
_ELSEWHERE = 0.6  # the weight of an electrode far from the motor cortex
_PAIR_REACH_M = 0.2
_UNKNOWN_APART_M = 0.1  # about the mean over a cap

# Shrinks each stretch's offset towards 0, with the weight of this many windows.
_STRETCH_PRIOR = 10.0
_PAUSE_SHARE = 0.3  # weight of the pauses in the noise covariance, for which they are extra samples
_FEWEST_PAUSES = 10
# Class means lie further apart on training windows than on new ones, so the bias has only this
# share of LDA's usual term for a class's distance from the centre.
_DISTANCE_SHARE = 0.5


# A spatial prior from the electrodes' names: which channels and pairs should matter most.


@cache
def _standard_places() -> dict[str, Floats]:
    from mne.channels import get_builtin_montages, make_standard_montage

    name = "colin27_1005" if "colin27_1005" in get_builtin_montages() else "standard_1005"
    places = make_standard_montage(name).get_positions()["ch_pos"]
    return {electrode.lower(): place for electrode, place in places.items()}


def electrode_distances_m(first: Sequence[str], second: Sequence[str]) -> Floats:
    """NaN where a name is not of the 10-5 system."""
    known, nowhere = _standard_places(), np.full(3, np.nan)
    a, b = (np.array([known.get(n.lower(), nowhere) for n in names]) for names in (first, second))
    distances: Floats = np.linalg.norm(a[:, None] - b, axis=2)
    return distances


def pair_weights(names: Sequence[str]) -> Floats:
    """Channels × channels: more for electrodes near the motor cortex, and near each other."""
    to_motor_m = np.nan_to_num(electrode_distances_m(names, _MOTOR).min(axis=1), nan=_MOTOR_WIDTH_M)
    motor = _ELSEWHERE + (1 - _ELSEWHERE) * np.exp(-0.5 * (to_motor_m / _MOTOR_WIDTH_M) ** 2)
    apart_m = np.nan_to_num(electrode_distances_m(names, names), nan=_UNKNOWN_APART_M)
    np.fill_diagonal(apart_m, 0.0)
    weights: Floats = np.sqrt(np.outer(motor, motor)) * np.exp(-apart_m / _PAIR_REACH_M)
    return weights


def channels_to_use(names: Sequence[str]) -> Ints:
    """All, up to MOST_CHANNELS; then those nearest the motor cortex, and unnamed ones evenly."""
    if len(names) <= MOST_CHANNELS:
        return np.arange(len(names))
    to_motor_m = electrode_distances_m(names, _MOTOR).min(axis=1)
    unknown = np.flatnonzero(np.isnan(to_motor_m))
    near = np.argsort(to_motor_m)[: min(MOST_CHANNELS, len(names) - len(unknown))]
    spread = np.linspace(0, len(unknown) - 1, MOST_CHANNELS - len(near)).astype(int)
    return np.sort(np.concatenate([near, unknown[spread]]))


# Linear discriminant analysis for far more features than trials.


def remove_offsets(features: Floats, examples: Examples) -> None:
    """Subtract each stretch's offset from windows × features, in place.

    The offsets are fitted jointly with the states' means. So a run with only some of the classes
    keeps their effects, and a class is not confounded with the run that it was recorded in.
    """
    states, stretches = _indicators(examples.states), _indicators(examples.stretches)
    design = np.hstack([states, stretches])
    prior = np.repeat([0.0, _STRETCH_PRIOR], [states.shape[1], stretches.shape[1]])
    effects = np.linalg.solve(design.T @ design + np.diag(prior), design.T @ features)
    levels = effects[states.shape[1] :]
    levels -= np.average(stretches, axis=0, weights=examples.weights) @ levels
    for window, stretch in zip(features, stretches.argmax(axis=1).tolist(), strict=True):
        window -= levels[stretch]


def class_means(features: Floats, states: Ints, weights: Floats | None = None) -> Floats:
    return np.stack([mean_of(features, states == k, weights) for k in range(states.max() + 1)])


def mean_of(features: Floats, members: Bools, weights: Floats | None = None) -> Floats:
    """The weighted mean of some windows' features."""
    shares = members * (1.0 if weights is None else weights)
    return np.tensordot(shares / shares.sum(), features, 1)


def has_pauses(states: Ints) -> bool:
    return bool((states == PAUSE).sum() >= _FEWEST_PAUSES)


def discriminant(
    features: Floats, states: Ints, ridge: float, shares: Floats | None = None
) -> tuple[Floats, Floats]:
    """Classes × features weights and a bias a class, for classes that are equally likely.

    `ridge` times the total noise variance is added to the noise covariance's diagonal. `shares`
    says how much each window counts.
    """
    means = class_means(features, states, shares)
    noise = _noise(features, states, means, np.ones(len(states)) if shares is None else shares)
    centre = means.mean(axis=0)
    contrasts = (means - centre).T
    load = ridge * np.vdot(noise, noise) + 1e-12
    if noise.shape[1] <= len(noise):
        weights = _ridge_solve(noise.T @ noise, load, contrasts)
    else:  # the same by Woodbury's identity, at the size of the windows
        dual = _ridge_solve(noise @ noise.T, load, noise @ contrasts)
        weights = (contrasts - noise.T @ dual) / load
    bias = -centre @ weights - _DISTANCE_SHARE / 2 * (contrasts * weights).sum(axis=0)
    return weights.T, bias - bias.mean()


def _ridge_solve(gram: Floats, load: float, targets: Floats) -> Floats:
    """Solve (gram + load × I) x = targets. `gram` is overwritten, to save memory."""
    gram = np.asarray(gram, np.float64)
    gram.flat[:: len(gram) + 1] += load
    return np.asarray(np.linalg.solve(gram, targets), np.float64)


def _noise(features: Floats, states: Ints, means: Floats, shares: Floats) -> Floats:
    """Weighted residuals R, such that RᵀR is the pooled covariance within classes and pauses."""
    cued, pauses = states >= 0, (states == PAUSE) & has_pauses(states)
    scales = cued * shares / shares[cued].sum()
    if pauses.any():
        means = np.vstack([means, mean_of(features, pauses, shares)])  # PAUSE is the last index
        scales += _PAUSE_SHARE * (pauses * shares / shares[pauses].sum() - scales)
    used = cued | pauses
    noise: Floats = features[used]
    for row, state in zip(noise, states[used].tolist(), strict=True):
        row -= means[state]
    noise *= np.sqrt(scales[used, None])
    return noise


def _indicators(values: Ints) -> Floats:
    result: Floats = (values[:, None] == np.unique(values)).astype(float)
    return result
