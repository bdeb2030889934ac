"""The temperature, on scores whose accuracy is known."""

import numpy as np
import pytest

from online_bci.calibration.cross_validation import fit_sharpness, probabilities_of


def mean_top(accuracy, n_folds, n_trials=4000):
    labels = (np.arange(n_trials) >= accuracy * n_trials).astype(int)
    scores = np.tile([1.0, 0.0], (n_trials, 1))
    sharpness = fit_sharpness(scores, labels, n_trials, n_folds)
    return probabilities_of(scores, sharpness).max(axis=1).mean()


def test_the_top_probability_is_the_accuracy():
    assert mean_top(0.7, None) == pytest.approx(0.7, abs=0.002)


def test_folds_that_saw_fewer_trials_promise_more_of_the_final_decoder():
    assert 0.7 < mean_top(0.7, 10) < mean_top(0.7, 2) == pytest.approx(0.743, abs=0.002)
    assert 0.98 < mean_top(0.98, 2) < 0.99


def test_a_lead_that_luck_explains_stays_uniform():
    assert mean_top(0.55, 2, n_trials=80) == pytest.approx(0.5, abs=0.001)
