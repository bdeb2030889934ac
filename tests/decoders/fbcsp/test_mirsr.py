import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import mutual_info_score

from online_bci.decoders import feature_selection


def noise(seed, n_trials=200, n_features=36):
    return np.random.default_rng(seed).normal(size=(n_trials, n_features)), np.arange(n_trials) % 2


@pytest.mark.parametrize("seed", range(5))
def test_keeps_complementary_features_and_drops_a_copy(seed):
    features, labels = noise(seed)
    features[:, [3, 20]] += 2.0 * labels[:, None]
    features[:, 7] = 5 - 2 * features[:, 3]
    chosen = feature_selection.select_mirsr(features, labels).tolist()
    assert set(chosen[:2]) in ({3, 20}, {7, 20})
    assert not {3, 7} <= set(chosen)
    assert len(chosen) < 10


def test_one_perfect_feature_is_enough():
    features, labels = noise(0)
    features[:, 11] = labels
    assert feature_selection.select_mirsr(features, labels).tolist() == [11]


def test_information_equals_scikit_learns():
    features, labels = noise(1)
    terms = (features[:, 0] + labels > 0.8).astype(int)
    bits = mutual_info_score(labels, terms) / np.log(2)
    assert feature_selection.discrete_information(terms, labels) == pytest.approx(bits)


def test_the_shortcut_equals_a_listed_rule_base():
    features, labels = noise(2, 41, 3)
    grades = feature_selection.memberships(features + 0.7 * labels[:, None], labels)
    rules = itertools.product((0, 1), repeat=3)
    firing = np.stack([grades[:, range(3), rule].prod(axis=1) for rule in rules], axis=1)
    right = 0
    for trial, label in enumerate(labels):
        others = np.arange(41) != trial
        weights = np.stack([firing[others & (labels == c)].mean(axis=0) for c in (0, 1)])
        right += (weights @ firing[trial]).argmax() == label
    assert feature_selection._right_by_rules(grades, labels) == right


@given(st.integers(0, 99), st.integers(2, 40), st.integers(1, 36), st.sampled_from([0, 1e-9, 1e9]))
def test_always_chooses_some_distinct_features(seed, n_trials, n_features, scale):
    features, labels = noise(seed, n_trials, n_features)
    chosen = feature_selection.select_mirsr(features.round() * scale, labels).tolist()
    assert 1 <= len(chosen) == len(set(chosen)) <= 10
    assert set(chosen) <= set(range(n_features))
