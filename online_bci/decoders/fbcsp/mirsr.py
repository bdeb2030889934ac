"""Mutual information-based rough set reduction (Ang et al. 2012, section 2.3.2).

The paper cites SPSEC for the membership functions and RSPOP for the reduction, and describes
neither. Both steps here are equivalents: docs/decoders/fbcsp.md sets them out.
"""

import math

import numpy as np

from online_bci.arrays import Floats, Ints

_MAD_TO_SD = 1.4826


def select_mirsr(features: Floats, labels: Ints) -> Ints:
    """The chosen columns of trials × features, most informative first. `labels` are 0 or 1."""
    grades = memberships(features, labels)
    terms = grades.argmax(axis=2)
    information = np.array([mutual_information(column, labels) for column in terms.T])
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


def mutual_information(terms: Ints, labels: Ints) -> float:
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
