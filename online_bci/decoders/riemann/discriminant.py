"""Linear discriminant analysis for far more features than trials."""

import numpy as np

from online_bci.arrays import Bools, Floats, Ints
from online_bci.decoders.riemann.examples import PAUSE, Examples

# Shrinks each stretch's offset towards 0, with the weight of this many windows.
_STRETCH_PRIOR = 10.0
_PAUSE_SHARE = 0.3  # weight of the pauses in the noise covariance, for which they are extra samples
_FEWEST_PAUSES = 10
# Class means lie further apart on training windows than on new ones, so the bias has only this
# share of LDA's usual term for a class's distance from the centre.
_DISTANCE_SHARE = 0.5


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
