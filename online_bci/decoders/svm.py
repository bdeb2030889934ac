"""A radial support vector machine, fitted by LIBSVM and run on plain arrays; and voting."""

from itertools import combinations

import numpy as np

from online_bci.arrays import Floats, Ints
from online_bci.decoders.protocol import Parameters, shaped

_LEAD = 1e-3  # margin given to the vote's winner where the coupled probabilities favour another


def fit_svm(features: Floats, labels: Ints) -> Parameters:
    """One machine for each pair of classes, on shared support vectors. Classes weigh the same."""
    from sklearn.svm import SVC

    gamma = 1 / (features.var(axis=0).sum() or 1.0)
    svm = SVC(gamma=gamma, class_weight="balanced").fit(features, labels)
    owner = labels[svm.support_]
    pairs = list(combinations(range(len(svm.classes_)), 2))
    weights = np.zeros((len(pairs), len(owner)))
    for row, (first, second) in zip(weights, pairs, strict=True):
        row[owner == first] = svm.dual_coef_[second - 1, owner == first]
        row[owner == second] = svm.dual_coef_[first, owner == second]
    # scikit-learn counts for the second class when there are two, and otherwise for the first.
    sign = 1.0 if len(pairs) == 1 else -1.0
    return {
        "vectors": svm.support_vectors_,
        "weights": sign * weights,
        "offsets": sign * svm.intercept_,
        "gamma": np.array(gamma),
    }


class Svm:
    def __init__(self, parameters: Parameters, n_features: int, n_pairs: int = 1) -> None:
        self._vectors = shaped(parameters, "vectors", None, n_features)
        self._weights = shaped(parameters, "weights", n_pairs, len(self._vectors))
        self._offsets = shaped(parameters, "offsets", n_pairs)
        self._gamma = float(shaped(parameters, "gamma"))
        self._squares = (self._vectors**2).sum(axis=1)

    def __call__(self, features: Floats) -> Floats:
        """Each pair's decision value for one feature vector: positive for its second class."""
        distances = self._squares - 2 * (self._vectors @ features) + features @ features
        values: Floats = self._weights @ np.exp(-self._gamma * distances) + self._offsets
        return values


class Ballot:
    """From one classifier for each pair of classes to one score for each class, by majority.

    A tie goes to the classifiers between the tied classes.
    """

    def __init__(self, n_classes: int) -> None:
        self.pairs = list(combinations(range(n_classes), 2))
        self._first, self._second = np.array(self.pairs).T
        self._n_classes = n_classes

    def scores(self, log_odds: Floats) -> Floats:
        """Log-probabilities up to a constant, from each pair's log-odds for its second class.

        The pairs are coupled as 1 / p_i = 1 + Σ_j p_j / p_i, which is exact where they agree with
        each other. The highest score is always the vote's winner.
        """
        against = np.zeros((self._n_classes, self._n_classes))  # log p_column / p_row
        against[self._first, self._second] = log_odds
        against[self._second, self._first] = -log_odds
        scores: Floats = -np.logaddexp.reduce(against, axis=1)
        wins = against < 0
        votes = wins.sum(axis=1)
        among_tied = wins[:, votes == votes.max()].sum(axis=1)
        winner = np.lexsort((-scores, -among_tied, -votes))[0]
        if winner != scores.argmax():
            scores[winner] = scores.max() + _LEAD
        return scores
