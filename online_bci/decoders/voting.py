"""From one classifier for each pair of classes to one score for each class."""

from itertools import combinations

import numpy as np

from online_bci.arrays import Floats

_LEAD = 1e-3  # margin given to the vote's winner where the coupled probabilities favour another


class Ballot:
    """Majority voting. A tie goes to the classifiers between the tied classes."""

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
