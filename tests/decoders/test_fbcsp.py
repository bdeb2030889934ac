"""Each stage against something independent."""

import itertools

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import gaussian_kde
from sklearn.metrics import cohen_kappa_score, mutual_info_score

from online_bci.decoders import fbcsp
from online_bci.decoders.fbcsp import Classifier, class_scores, contrasts_for, fit_fbcsp
from online_bci.decoders.spatial_filters import csp_filters


def banded_trials(seed, n_classes=2, n_channels=6, n_bands=3, each=30, weakened=0.6):
    """Covariances in which class k weakens source k, in band 1 only."""
    rng = np.random.default_rng(seed)
    labels = np.tile(np.arange(n_classes), each)
    sources = rng.normal(size=(len(labels), n_bands, n_channels, 60))
    sources[np.arange(len(labels)), 1, labels] *= weakened
    signals = rng.normal(size=(n_channels, n_channels)) @ sources
    return signals @ signals.mT / 60, labels


def test_csp_finds_the_filters_that_mne_finds():
    rng = np.random.default_rng(1)
    labels = np.tile([0, 1], 20)
    scales = np.where(labels[:, None], [3, 2, 1, 1, 1, 1], [1, 1, 1, 1, 2.5, 4])
    epochs = rng.normal(size=(6, 6)) @ (rng.normal(size=(40, 6, 500)) * scales[..., None])
    with mne.use_log_level("error"):
        theirs = mne.decoding.CSP(4, component_order="alternate").fit(epochs, labels).filters_[:4]
    covariances = epochs @ epochs.mT
    ours = csp_filters(covariances[labels == 0].mean(0), covariances[labels == 1].mean(0), 2)
    likeness = np.abs(theirs @ ours)
    likeness /= np.outer(np.linalg.norm(theirs, axis=1), np.linalg.norm(ours, axis=0))
    assert sorted(likeness.argmax(axis=0)) == [0, 1, 2, 3]
    assert likeness.max(axis=0).min() > 0.9999


def test_csp_ignores_the_null_space_of_an_average_reference():
    covariances, labels = banded_trials(0)
    reference = np.eye(6) - 1 / 6
    a, b = (reference @ covariances[labels == k, 1].mean(0) @ reference for k in (0, 1))
    filters = csp_filters(a, b, 2)
    np.testing.assert_allclose(filters.T @ (a + b) @ filters, np.eye(4), atol=1e-9)
    assert np.all(np.diff(np.diag(filters.T @ a @ filters)) < 0)


def test_parzen_on_a_case_worked_by_hand():
    # Values -1 and 1: σ = √2, so h = (4/6)^0.2 √2 = 1.30406, and p(0) = exp(-1/2h²) / (h √2π).
    values = np.array([-1.0, 1.0])
    assert fbcsp.bandwidth(values) == pytest.approx(1.30406, abs=1e-5)
    assert np.exp(fbcsp.log_density(values, np.zeros(1)))[0] == pytest.approx(0.22799, abs=1e-5)
    assert np.isfinite(fbcsp.log_density(values, np.array([1e4]))).all()


def test_mutual_information_runs_from_nothing_to_one_bit():
    labels = np.arange(8) < 4
    same = np.tile([-1.0, -2.0, -3.0, -4.0], 2)
    assert fbcsp.mutual_information(same, labels) == pytest.approx(0, abs=1e-12)
    assert fbcsp.mutual_information(same / 100 - 5 * labels, labels) == pytest.approx(1)


def test_mutual_information_from_the_table_agrees_with_the_exact_sum(monkeypatch):
    labels = np.arange(600) % 2 == 0
    feature = np.random.default_rng(0).normal(-3, 0.4, 600) + 0.5 * labels
    from_table = fbcsp.mutual_information(feature, labels)
    monkeypatch.setattr(fbcsp, "_EXACT_TRIALS", 600)
    assert from_table == pytest.approx(fbcsp.mutual_information(feature, labels), abs=1e-4)


@pytest.mark.parametrize(("n_channels", "width"), [(3, 2), (4, 4), (6, 4)])
def test_mibif_takes_four_features_with_their_partners(n_channels, width):
    fitted = fit_fbcsp(*banded_trials(2, n_channels=n_channels))
    chosen = fitted["chosen"]
    assert chosen.shape[1] == width
    assert 4 <= chosen.sum() <= 8
    assert np.array_equal(chosen, chosen[:, ::-1])
    assert chosen[fitted["band"] == 1, 0].all()


@given(st.integers(0, 99))
def test_the_classifier_gives_the_log_odds_of_the_papers_equations(seed):
    covariances, labels = banded_trials(seed)
    train, test = slice(0, 41), slice(41, None)
    fitted = fit_fbcsp(covariances[train], labels[train])
    expected = np.full(19, np.log(21 / 20))
    for band, filters, chosen in zip(*map(fitted.get, ("band", "filters", "chosen")), strict=True):
        projected = filters.T @ covariances[:, band] @ filters
        features = np.log([np.diag(each) / np.trace(each) for each in projected])
        for column in features.T[chosen]:
            for label, sign in ((0, 1), (1, -1)):
                density = gaussian_kde(column[train][labels[train] == label], "silverman")
                expected += sign * density.logpdf(column[test])
    ours = [-np.diff(Classifier(fitted).scores(trial))[0] for trial in covariances[test]]
    np.testing.assert_allclose(ours, expected, atol=0.05, rtol=0.02)


@given(st.lists(st.floats(-30, 30).filter(lambda x: abs(x) > 1e-6), min_size=6, max_size=6))
def test_the_top_score_is_the_papers_decision(values):
    odds, order = np.array(values), np.array([2, 0, 3, 1])

    def decision(rule, n):
        return class_scores(rule, contrasts_for(rule, order), odds[:n]).argmax()

    assert decision("ovr", 4) == odds[:4].argmax()
    pairs = [(a, b) for a in range(4) for b in range(a + 1, 4)]
    votes = [a if value > 0 else b for (a, b), value in zip(pairs, odds, strict=True)]
    assert decision("pw", 6) == max(range(4), key=lambda k: (votes.count(k), -k))
    assert decision("dc", 3) == next((order[i] for i in range(3) if odds[i] > 0), order[3])


def test_divide_and_conquer_splits_the_easiest_class_off_first():
    covariances, labels = banded_trials(3, n_classes=3, weakened=0.9)
    covariances[labels == 2, 0] += 50 * np.diag([1, 0, 0, 0, 0, 0])
    folds = [np.arange(90) // 30 == fold for fold in range(3)]
    contrasts = fit_fbcsp(covariances, labels, "dc", "mibif", folds)["contrasts"]
    assert contrasts[0].tolist() == [-1, -1, 1]
    assert contrasts[1, 2] == 0


def test_csp_and_nbpw_on_real_covariances_of_graz_2a_subject_9(data):
    with np.load(data / "graz-2a" / "A09-covariances.npz") as file:
        covariances, labels = file["covariances"][:, None].astype(float), file["labels"] - 1
    classifier = Classifier(fit_fbcsp(covariances[:288], labels[:288].astype(int), "ovr", None))
    decisions = [classifier.scores(trial).argmax() for trial in covariances[288:]]
    assert cohen_kappa_score(labels[288:], decisions) > 0.62


def noise(seed, n_trials=200, n_features=36):
    return np.random.default_rng(seed).normal(size=(n_trials, n_features)), np.arange(n_trials) % 2


@pytest.mark.parametrize("seed", range(5))
def test_keeps_complementary_features_and_drops_a_copy(seed):
    features, labels = noise(seed)
    features[:, [3, 20]] += 2.0 * labels[:, None]
    features[:, 7] = 5 - 2 * features[:, 3]
    chosen = fbcsp.select_mirsr(features, labels).tolist()
    assert set(chosen[:2]) in ({3, 20}, {7, 20})
    assert not {3, 7} <= set(chosen)
    assert len(chosen) < 10


def test_one_perfect_feature_is_enough():
    features, labels = noise(0)
    features[:, 11] = labels
    assert fbcsp.select_mirsr(features, labels).tolist() == [11]


def test_information_equals_scikit_learns():
    features, labels = noise(1)
    terms = (features[:, 0] + labels > 0.8).astype(int)
    bits = mutual_info_score(labels, terms) / np.log(2)
    assert fbcsp.discrete_information(terms, labels) == pytest.approx(bits)


def test_the_shortcut_equals_a_listed_rule_base():
    features, labels = noise(2, 41, 3)
    grades = fbcsp.memberships(features + 0.7 * labels[:, None], labels)
    rules = itertools.product((0, 1), repeat=3)
    firing = np.stack([grades[:, range(3), rule].prod(axis=1) for rule in rules], axis=1)
    right = 0
    for trial, label in enumerate(labels):
        others = np.arange(41) != trial
        weights = np.stack([firing[others & (labels == c)].mean(axis=0) for c in (0, 1)])
        right += (weights @ firing[trial]).argmax() == label
    assert fbcsp._right_by_rules(grades, labels) == right


@given(st.integers(0, 99), st.integers(2, 40), st.integers(1, 36), st.sampled_from([0, 1e-9, 1e9]))
def test_always_chooses_some_distinct_features(seed, n_trials, n_features, scale):
    features, labels = noise(seed, n_trials, n_features)
    chosen = fbcsp.select_mirsr(features.round() * scale, labels).tolist()
    assert 1 <= len(chosen) == len(set(chosen)) <= 10
    assert set(chosen) <= set(range(n_features))
