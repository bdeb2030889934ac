"""FBCSP's Parzen densities, and what is built on them: MIBIF, MIRSR and the NBPW classifier."""

import math

import numpy as np

from online_bci.arrays import Bools, Floats, Ints

# Parzen densities, and what the paper builds on them: MIBIF and the NBPW classifier.
#
# Labels here are booleans: True for the first class of a contrast.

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


# Mutual information-based rough set reduction (Ang et al. 2012, section 2.3.2).
#
# The paper cites SPSEC for the membership functions and RSPOP for the reduction, and describes
# neither. Both steps here are equivalents: docs/decoders/fbcsp.md sets them out.

_MAD_TO_SD = 1.4826


def select_mirsr(features: Floats, labels: Ints) -> Ints:
    """The chosen columns of trials × features, most informative first. `labels` are 0 or 1."""
    grades = memberships(features, labels)
    terms = grades.argmax(axis=2)
    information = np.array([discrete_information(column, labels) for column in terms.T])
    # The information comes from counts and often ties; the mean grade in the true class breaks
    # ties.
    clarity = grades[np.arange(len(labels)), :, labels].mean(axis=0)
    n_best = max(1, round(2 * math.log2(features.shape[1])))
    best = np.lexsort((-clarity, -information))[:n_best]
    return best[reduct(grades[:, best], labels)]


def memberships(features: Floats, labels: Ints) -> Floats:
    """Step 1. Grades in two fuzzy terms, one a class, that sum to 1: trials × features × 2.

    Each term is a Gaussian at its class's median. They share a width, so they cross only once.
    """
    centres = np.stack([np.median(features[labels == label], axis=0) for label in (0, 1)])
    width = _MAD_TO_SD * np.median(np.abs(features - centres[labels]), axis=0)
    width = np.maximum(width, 1e-3 * features.std(axis=0) + 1e-100)
    distances = ((features[:, None] - centres) / width) ** 2
    second = 0.5 + 0.5 * np.tanh((distances[:, 0] - distances[:, 1]) / 4)
    return np.stack([1 - second, second], axis=2)


def discrete_information(terms: Ints, labels: Ints) -> float:
    """Step 2, equations 13 to 15, in bits, from how often each term meets each class."""
    joint = np.bincount(2 * terms + labels, minlength=4).reshape(2, 2) / len(labels)
    independent = np.outer(joint.sum(axis=1), joint.sum(axis=0))
    seen = joint > 0
    return float(joint[seen] @ np.log2(joint[seen] / independent[seen]))


def reduct(grades: Floats, labels: Ints) -> list[int]:
    """Step 4. The features that remain when the dispensable ones are dropped, last first.

    A feature is dispensable if the others discern the same trials as before, or if the fuzzy
    rules get no fewer trials right without it.
    """
    kept = list(range(grades.shape[1]))
    right = _right_by_rules(grades, labels)
    for feature in reversed(kept[1:]):
        rest = [other for other in kept if other != feature]
        without = _right_by_rules(grades[:, rest], labels)
        if without >= right or _n_discerned(grades[:, rest]) == _n_discerned(grades[:, kept]):
            kept, right = rest, without
    return kept


def _n_discerned(grades: Floats) -> int:
    """How many classes the indiscernibility relation has: distinct rows of strongest terms."""
    return len(np.unique(grades.argmax(axis=2), axis=0))


def _right_by_rules(grades: Floats, labels: Ints) -> int:
    """Leave-one-out count of the trials that the outer-product rule base classifies correctly.

    There is a rule for every combination of terms, weighted by how strongly each class's trials
    fire it. Summed over rules, that is a product over features, so no rule need be listed.
    """
    overlap = np.ones((len(labels), len(labels)))
    for feature in grades.transpose(1, 0, 2):
        overlap *= feature @ feature.T
    np.fill_diagonal(overlap, 0.0)
    members = np.eye(2)[labels]
    others = np.maximum(members.sum(axis=0) - members, 1)
    return int(((overlap @ members / others).argmax(axis=1) == labels).sum())
