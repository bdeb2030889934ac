"""Parzen densities, and what the paper builds on them: MIBIF and the NBPW classifier.

Labels here are booleans: True for the first class of a contrast.
"""

import numpy as np

from online_bci.arrays import Bools, Floats, Ints

MIBIF_K = 4
_EXACT_TRIALS = 400  # past this, densities are interpolated, so that the cost stays linear
_INNER_KNOTS = 256
_TAIL_KNOTS = 32
_LOWEST = -20.0  # features are logarithms of a share of variance, so they lie below 0


def bandwidth(values: Floats) -> float:
    """Equation 21."""
    return float((4 / (3 * len(values))) ** 0.2 * max(values.std(ddof=1), 1e-6))


def log_density(values: Floats, at: Floats) -> Floats:
    """The log of equation 19, with a Gaussian kernel of unit area, that never underflows."""
    width = bandwidth(values)
    exponents = -0.5 * ((at[:, None] - values) / width) ** 2
    top = exponents.max(axis=1)
    mean = np.exp(np.maximum(exponents - top[:, None], -60.0)).mean(axis=1)
    result: Floats = top + np.log(mean / (width * np.sqrt(2 * np.pi)))
    return result


def log_ratio(feature: Floats, labels: Bools, at: Floats) -> Floats:
    """log p(x | first class) − log p(x | second class): one feature's term in naive Bayes."""
    return log_density(feature[labels], at) - log_density(feature[~labels], at)


def log_prior_odds(labels: Bools) -> float:
    return float(np.log(labels.sum() / (~labels).sum()))


def tabulate(feature: Floats, labels: Bools) -> tuple[Floats, Floats]:
    """`log_ratio` at knots that are dense near the training values and span all possible ones.

    With a table, neither the model's size nor the cost of a hop grows with the trials.
    """
    margin = 2 * bandwidth(feature)
    low, high = max(feature.min() - margin, _LOWEST), min(feature.max() + margin, 0.0)
    outward = np.linspace(0, 1, _TAIL_KNOTS + 1)[1:] ** 2
    knots = np.concatenate(
        [
            (low + (_LOWEST - low) * outward)[::-1],
            np.linspace(low, max(low, high), _INNER_KNOTS),
            max(low, high) * (1 - outward),
        ]
    )
    return knots, log_ratio(feature, labels, knots)


def mutual_information(feature: Floats, labels: Bools) -> float:
    """Equations 7 to 11, in bits, with the conditional entropy as a mean over the trials."""
    if len(feature) <= _EXACT_TRIALS:
        ratio = log_ratio(feature, labels, feature)
    else:
        ratio = np.interp(feature, *tabulate(feature, labels))
    prior = log_prior_odds(labels)
    return float(_entropy(np.array(prior)) - _entropy(ratio + prior).mean())


def select_mibif(features: Floats, labels: Bools) -> Ints:
    """The MIBIF_K columns of trials × features that tell most about the class (equation 12)."""
    information = np.array([mutual_information(column, labels) for column in features.T])
    return np.argsort(-information, kind="stable")[:MIBIF_K]


def _entropy(log_odds: Floats) -> Floats:
    surprise_a, surprise_b = np.logaddexp(0, -log_odds), np.logaddexp(0, log_odds)
    nats = np.exp(-surprise_a) * surprise_a + np.exp(-surprise_b) * surprise_b
    bits: Floats = nats / np.log(2)
    return bits
