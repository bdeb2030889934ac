from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.svm import SVC

from online_bci.decoders.svm import Ballot, Svm, fit_svm


@pytest.mark.parametrize("n_classes", [2, 3, 5])
def test_equals_scikit_learn(n_classes):
    rng = np.random.default_rng(0)
    labels = rng.integers(n_classes, size=90)
    features, unseen = rng.normal(size=(90, 6)) + np.eye(6)[labels], rng.normal(size=(30, 6))
    parameters = fit_svm(features, labels)
    svm = Svm(parameters, 6, n_classes * (n_classes - 1) // 2)
    reference = SVC(
        gamma=float(parameters["gamma"]), class_weight="balanced", decision_function_shape="ovo"
    )
    expected = reference.fit(features, labels).decision_function(unseen)
    expected = expected[:, None] if n_classes == 2 else -expected
    assert np.array([svm(row) for row in unseen]) == pytest.approx(expected)
    assert svm(2 * np.eye(6)[1])[0] > 0 > svm(2 * np.eye(6)[0])[0]


def test_pairs_that_agree_give_back_their_probabilities():
    truth, ballot = np.array([0.1, 0.5, 0.15, 0.25]), Ballot(4)
    log_odds = np.array([np.log(truth[b] / truth[a]) for a, b in ballot.pairs])
    assert np.exp(ballot.scores(log_odds)) == pytest.approx(truth)


def test_a_tie_goes_to_the_classifier_between_the_two():
    # 0 and 1 have two votes each. 1 wins its own by far, but 0 narrowly beats 1.
    log_odds = np.array([-0.1, -0.1, 3.0, -9.0, -9.0, -0.1])
    assert Ballot(4).scores(log_odds).argmax() == 0


@given(st.integers(2, 7), st.integers(0, 999), st.sampled_from([0.01, 1.0, 1e4]))
def test_the_top_score_is_the_winner_of_the_vote(n_classes, seed, scale):
    ballot = Ballot(n_classes)
    for log_odds in np.random.default_rng(seed).normal(0, scale, (20, len(ballot.pairs))):
        winners = {p: p[int(odds > 0)] for p, odds in zip(ballot.pairs, log_odds, strict=True)}
        votes = Counter(winners.values())
        tied = sorted(c for c in votes if votes[c] == max(votes.values()))
        scores = ballot.scores(log_odds)
        assert np.isfinite(scores).all()
        assert scores.argmax() in ([winners[tuple(tied)]] if len(tied) == 2 else tied)
