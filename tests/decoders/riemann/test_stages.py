"""Each stage against pyRiemann, scikit-learn or a case whose answer is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyriemann.geometry.mean import mean_logeuclid
from pyriemann.geometry.tangentspace import tangent_space
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from online_bci.decoders.protocol import prefixed
from online_bci.decoders.riemann import classifiers, geometry
from online_bci.decoders.riemann.adaptive import Drift, fit_drift
from online_bci.decoders.riemann.classifiers import CSP, FoldedClassifier
from online_bci.decoders.riemann.discriminant import (
    MOST_CHANNELS,
    channels_to_use,
    class_means,
    discriminant,
    pair_weights,
    remove_offsets,
)
from online_bci.decoders.riemann.examples import PAUSE, Examples

seeds = st.integers(0, 2**32 - 1)


def covariances(rng, *shape, size=4):
    samples = rng.standard_normal((*shape, size, 60))
    return samples @ samples.swapaxes(-1, -2) / 60


@given(seeds, st.integers(1, 6))
def test_tangents_are_pyriemanns_of_the_shrunk_covariance(seed, size):
    windows = covariances(np.random.default_rng(seed), 5, size=size)
    reference, loaded = windows.mean(axis=0), geometry.loaded(windows)
    level = np.trace(np.linalg.solve(reference, loaded), axis1=1, axis2=2) / size
    expected = tangent_space(loaded + 0.05 * level[:, None, None] * reference, reference)
    logs = geometry.tangents(windows, geometry.power(reference, -0.5))
    np.testing.assert_allclose(geometry.to_vectors(logs), expected, atol=1e-9)
    np.testing.assert_allclose(geometry.to_matrices(expected, size), logs, atol=1e-9)


@given(seeds, st.integers(1, 6))
def test_soft_logs_follow_the_logarithm_near_the_reference(seed, size):
    rng = np.random.default_rng(seed)
    reference = covariances(rng, size=size)
    near = 3 * reference + 0.01 * covariances(rng, 5, size=size)
    logs = geometry.soft_logs(near, geometry.power(reference, -0.5), 0.25)
    np.testing.assert_allclose(geometry.to_vectors(logs), tangent_space(near, reference), atol=1e-4)


def test_the_reference_is_pyriemanns_log_euclidean_mean():
    windows, weights = covariances(np.random.default_rng(0), 5), np.arange(1.0, 6.0)
    expected = mean_logeuclid(windows, sample_weight=weights)
    np.testing.assert_allclose(geometry.log_euclidean_mean(windows, weights), expected)


@pytest.mark.parametrize("n_features", [5, 80])  # fewer and more than the windows
def test_the_discriminant_is_shrunk_lda(n_features):
    rng, states = np.random.default_rng(0), np.arange(40) % 2
    features = rng.standard_normal((40, n_features)) + states[:, None]
    weights, bias = discriminant(features, states, ridge=1 / n_features)

    class HalfShrunk:
        def fit(self, x):
            own = np.cov(x.T, bias=True)
            self.covariance_ = own + np.trace(own) / n_features * np.eye(n_features)

    lda = LinearDiscriminantAnalysis("lsqr", covariance_estimator=HalfShrunk())
    ours = np.diff(features @ weights.T + bias)[:, 0]
    np.testing.assert_allclose(ours, lda.fit(features, states).decision_function(features))


def test_a_runs_offset_is_not_taken_for_its_class():
    states = np.repeat([0, PAUSE, 1, PAUSE], 200)  # each run has one class
    runs = np.repeat([0, 1], 400)
    features = np.column_stack([states == 1, 5.0 * runs])
    remove_offsets(features, Examples(np.empty(0), states, runs, states < 0, 40))
    np.testing.assert_allclose(np.diff(class_means(features, states), axis=0), [[1, 0]], atol=0.3)


def test_runs_of_one_class_with_no_pauses_keep_their_classes():
    states = np.repeat([0, 1], 50)
    features = states[:, None] * 1.0
    remove_offsets(features, Examples(np.empty(0), states, states, states < 0, 20))
    np.testing.assert_allclose(features[:, 0], states, atol=1e-9)


@pytest.mark.parametrize(
    ("fit", "scores"),
    [
        (classifiers.fit_tangent, classifiers.tangent_scores),
        (classifiers.fit_csp, classifiers.csp_scores),
    ],
)
@given(seed=seeds, size=st.integers(1, 5), n_classes=st.integers(2, 4))
def test_saved_weights_give_the_scores_that_fitting_saw(fit, scores, seed, size, n_classes):
    states = np.arange(60) % (n_classes + 1) - 1
    windows = covariances(np.random.default_rng(seed), 60, 3, size=size)
    examples = Examples(windows, states, 0 * states, states < 0, 12)
    parameters, own = fit(examples, ["C3", "Cz", "Oz", "A7x", "C4"][:size])
    np.testing.assert_allclose(scores(parameters, windows), own, atol=1e-7)
    np.testing.assert_allclose(scores(parameters, windows[0]), own[0], atol=1e-7)


@given(seed=seeds, size=st.integers(1, 5), n_classes=st.integers(2, 4))
def test_the_folded_form_is_the_sum_of_both_classifiers_with_its_slopes(seed, size, n_classes):
    states = np.arange(60) % (n_classes + 1) - 1
    windows = covariances(np.random.default_rng(seed), 60, 3, size=size)
    examples = Examples(windows, states, 0 * states, states < 0, 12)
    (own, first), (csp, second) = (
        fit(examples, ["C3"] * size) for fit in (classifiers.fit_tangent, classifiers.fit_csp)
    )
    shapes = {"bank": np.empty(3), "channels": np.arange(size)}
    folded = FoldedClassifier(own | prefixed(csp, CSP) | shapes)
    np.testing.assert_allclose(folded(windows.copy()), first + second, atol=1e-6)
    scores, slopes = folded.with_slopes(windows[0])
    np.testing.assert_allclose(scores, first[0] + second[0], atol=1e-6)
    step = 1e-5 * windows[1]
    change = (folded(windows[0] + step) - folded(windows[0] - step)) / 2e-5
    np.testing.assert_allclose(slopes[:-1] @ windows[1].ravel(), change, rtol=1e-4, atol=1e-4)


def test_motor_electrodes_and_near_pairs_weigh_most():
    weights = pair_weights(["C3", "CP3", "O2", "no name"])
    assert weights[0, 0] == 1 > weights[1, 1] > weights[2, 2]
    assert weights[0, 1] > weights[0, 2] > 0
    assert np.isfinite(weights).all()


def test_a_wide_montage_keeps_its_motor_electrodes():
    names = [f"E{n}" for n in range(125)] + ["C3", "Cz", "C4"]
    used = channels_to_use(names)
    assert len(set(used)) == MOST_CHANNELS
    assert {0, 124, 125, 126, 127} <= set(used)


REST, MOVE = np.array([1.0, -1.0]), np.array([-1.0, 1.0])


def drift_after(scores, seconds, resting=REST[None], step_s=0.5):
    drift = Drift(fit_drift(np.array([REST, MOVE]), resting))
    for _ in range(round(seconds / step_s)):
        drift(scores, step_s)
    return lambda probe: np.sqrt(2) * drift(probe, 0.0)


def test_a_shift_towards_a_command_is_taken_off():
    np.testing.assert_allclose(drift_after(MOVE / 2, 900)(REST + MOVE / 2), REST, atol=0.01)


def test_a_long_rest_is_not_drift():
    np.testing.assert_allclose(drift_after(REST, 3600)(REST), REST, atol=1e-9)
    # A plain running mean, which is what a model with no rest class has, puts it on the boundary.
    np.testing.assert_allclose(drift_after(REST, 3600, resting=None)(REST), 0, atol=1e-9)


@pytest.mark.parametrize("step_s", [0.04, 2.0])
def test_a_held_class_keeps_most_of_its_margin_at_any_rate(step_s):
    np.testing.assert_allclose(drift_after(MOVE, 30, step_s=step_s)(MOVE), 0.61 * MOVE, atol=0.01)


@pytest.mark.parametrize("wild", [1e9, np.inf, np.nan])
def test_one_wild_window_teaches_little(wild):
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(drift_after(wild * MOVE, 0.5)(REST), REST, atol=0.5 * 4 / 60)
