import warnings

import antropy
import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import RandomForestClassifier
from sklearn.neighbors import KNeighborsClassifier

from online_bci.decoders import csp_swlda
from online_bci.decoders.csp_swlda import (
    F_TO_ENTER,
    F_TO_REMOVE,
    FEATURE_NAMES,
    KINDS,
    NEIGHBOURS,
    TREES,
    select_stepwise,
)


@pytest.mark.parametrize("n_samples", [250, 320, 500])
def test_the_features_equal_antropy_and_pywavelets(n_samples):
    noise = np.random.default_rng(0).normal(size=(3, n_samples))
    signals = np.array(
        [noise[0], noise[1].cumsum(), np.sin(np.arange(n_samples) / 4) + noise[2] / 9]
    )
    table = csp_swlda.features(signals)
    assert table.shape == (3, len(FEATURE_NAMES)) == (3, (28 + 96) // 4)
    for row, signal in zip(table, signals, strict=True):
        expected = [np.abs(signal).mean(), signal.mean(), signal.var()]
        expected += [antropy.higuchi_fd(signal, k_max) for k_max in (5, 10)]
        expected += [antropy.perm_entropy(signal, order, normalize=True) for order in (13, 8)]
        with warnings.catch_warnings(action="ignore"):  # of the wavelet reaching the edges
            sets = pywt.wavedec(signal, "db20", level=5)
        for magnitudes in map(np.abs, sets[::-1]):
            parts = np.split(magnitudes, [len(magnitudes) // 3, 2 * len(magnitudes) // 3])
            expected += [part.sum() for part in (*parts, magnitudes)]
        assert row == pytest.approx(expected)


def test_a_flat_signal_has_finite_features():
    assert np.isfinite(csp_swlda.features(np.zeros((2, 500)))).all()


MANY_LABELS = np.arange(200) % 2


def wilks(features):
    """By its definition: the determinant of the scatter within classes over that of the total."""
    within = features - np.stack([features[c::2].mean(axis=0) for c in (0, 1)])[MANY_LABELS]
    total = features - features.mean(axis=0)
    return np.linalg.det(within.T @ within) / np.linalg.det(total.T @ total)


def partial_f(features, others, feature):
    ratio = wilks(features[:, others]) / wilks(features[:, [*others, feature]])
    return (len(MANY_LABELS) - 2 - len(others)) * (ratio - 1)


@given(st.integers(0, 999))
def test_selection_ends_where_no_feature_may_enter_or_leave(seed):
    rng = np.random.default_rng(seed)
    features = (rng.normal(size=(200, 15)) + 0.5 * MANY_LABELS[:, None]) @ rng.normal(size=(15, 12))
    chosen = select_stepwise(features, MANY_LABELS).tolist()
    for feature in range(12):
        f = partial_f(features, [other for other in chosen if other != feature], feature)
        assert f >= F_TO_REMOVE if feature in chosen else f <= F_TO_ENTER


def test_selection_removes_the_first_feature_once_its_parts_are_in():
    rng = np.random.default_rng(0)
    parts = rng.normal(size=(200, 2)) + 1.5 * MANY_LABELS[:, None]
    features = np.column_stack([parts.sum(axis=1) + 0.9 * rng.normal(size=200), parts])
    assert np.argmin([wilks(features[:, [column]]) for column in range(3)]) == 0
    assert sorted(select_stepwise(features, MANY_LABELS)) == [1, 2]


def test_selection_passes_over_copies_and_constants():
    useful = np.random.default_rng(0).normal(size=200) + MANY_LABELS
    features = np.column_stack([np.full(200, 0.1), useful, 3 * useful, np.zeros(200)])
    assert select_stepwise(features, MANY_LABELS).tolist() in ([1], [2])


def test_few_trials_get_few_features_but_never_none():
    noise = np.random.default_rng(0).normal(size=(20, 124))
    assert len(select_stepwise(noise, MANY_LABELS[:20])) == 4
    assert len(select_stepwise(noise[:4], MANY_LABELS[:4])) == 1
    assert len(select_stepwise(np.ones((200, 3)), MANY_LABELS)) == 1


LABELS = np.arange(80) % 2
FEATURES = np.random.default_rng(0).normal(size=(80, 5)) + 0.7 * LABELS[:, None]
UNSEEN = np.random.default_rng(1).normal(size=(50, 5))


@pytest.mark.parametrize(
    ("kind", "reference", "n_votes"),
    [
        ("lda", LinearDiscriminantAnalysis("eigen"), None),
        ("knn", KNeighborsClassifier(NEIGHBOURS), NEIGHBOURS),
        ("forest", RandomForestClassifier(TREES, random_state=0), TREES),
    ],
)
def test_the_classifiers_equal_scikit_learn(kind, reference, n_votes):
    log_odds = KINDS[kind].load(KINDS[kind].fit(FEATURES, LABELS), 5)
    expected = reference.fit(FEATURES, LABELS).predict_proba(UNSEEN)[:, 1]
    if n_votes:
        expected = (expected * n_votes + 0.5) / (n_votes + 1)
    assert expit([log_odds(row) for row in UNSEEN]) == pytest.approx(expected)


def test_a_forest_that_leads_in_circles_still_ends():
    parameters = KINDS["forest"].fit(FEATURES, LABELS)
    parameters["children"] = np.roll(np.indices(parameters["children"].shape)[0], 1, axis=0)
    assert np.isfinite(KINDS["forest"].load(parameters, 5)(UNSEEN[0]))


@pytest.mark.parametrize("name", ["children", "feature", "share"])
@pytest.mark.parametrize("value", [-1, 10**6])
def test_a_forest_that_leads_nowhere_is_refused_at_loading(name, value):
    parameters = KINDS["forest"].fit(FEATURES[:10], LABELS[:10])
    parameters[name][-1] = value
    with pytest.raises(ValueError, match="malformed"):
        KINDS["forest"].load(parameters, 5)
