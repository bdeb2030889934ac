import numpy as np
import pytest
from sklearn.decomposition import PCA
from sklearn.kernel_ridge import KernelRidge

from online_bci.decoders import fsde_fitting
from online_bci.decoders.fsde import band_names
from online_bci.decoders.fsde_fitting import principal_axes

RATE_HZ = 125.0
CENTRES_HZ = np.arange(2, 41)
TIME_S = np.arange(375) / RATE_HZ


def test_halving_a_rhythm_is_an_erd_of_75_per_cent_in_its_band():
    phases = np.random.default_rng(0).uniform(0, 7, (8, 1, 1))
    mu, beta = (4 * np.sin(2 * np.pi * hz * TIME_S + phases) for hz in (10, 24))
    before, during = (
        fsde_fitting.band_power(x, RATE_HZ, CENTRES_HZ) for x in (mu + beta, mu / 2 + beta)
    )
    assert before[0, 10 - 2].mean() == pytest.approx(4**2 / 2, rel=0.1)
    assert before[0, 17 - 2].mean() < 0.05
    change = fsde_fitting.erds(during, before)[0].mean(axis=1)
    assert change[[10 - 2, 24 - 2]] == pytest.approx([-75, 0], abs=1)


def test_entropies_follow_the_papers_appendix():
    course = np.random.default_rng(0).normal(size=90).cumsum()
    entropies = fsde_fitting.sliding_entropies(course[None])[0]
    assert len(entropies) == 11
    for entropy, window in ((entropies[0], course[:60]), (entropies[-1], course[30:])):
        vectors = np.lib.stride_tricks.sliding_window_view(window, 3)
        close = np.abs(vectors[:, None] - vectors) < 0.2 * window.std()
        shorter, longer = (close[:, :, :m].all(axis=2).sum() - len(vectors) for m in (2, 3))
        assert entropy == pytest.approx(-np.log(longer / shorter))
    assert np.isfinite(fsde_fitting.sliding_entropies(np.zeros((1, 90)))).all()


def test_a_band_counts_only_if_every_pair_of_classes_differs():
    rng = np.random.default_rng(0)
    entropies = rng.normal(0, 0.1, (3, 3, 11)) + np.arange(3)[:, None, None]
    entropies[2, 1] = entropies[1, 1] + np.resize([0.1, -0.1], 11)
    entropies[:, 2] = 1.0
    assert fsde_fitting.discriminating(entropies).tolist() == [True, False, False]


def test_the_filter_passes_bands_that_do_not_touch():
    passed = np.isin(CENTRES_HZ, [4, 5, 6, 10, 11, 12, 13, 14])
    waves = np.sin(2 * np.pi * np.outer([5, 11, 2, 8, 30], TIME_S))
    gains = fsde_fitting.keep(waves, passed, CENTRES_HZ, RATE_HZ)[:, -125:].std(axis=1) * 2**0.5
    assert gains[:2].min() > 0.8
    assert gains[2:].max() < 0.05
    assert band_names(CENTRES_HZ[passed]) == "3–7, 9–15"


def test_the_search_tries_the_filters_that_the_model_will_use():
    trials = np.random.default_rng(0).normal(size=(4, 250))
    significant = np.isin(CENTRES_HZ, [2, 9, 10, 40])
    tried = list(fsde_fitting.candidates(trials, significant, CENTRES_HZ, RATE_HZ))
    assert [int(passed.sum()) for passed, _ in tried] == [39, 1, 2, 3, 4]
    for passed, filtered in tried:
        response = fsde_fitting.keep(np.eye(250), passed, CENTRES_HZ, RATE_HZ)
        np.testing.assert_allclose(filtered, trials @ response, atol=1e-9)


@pytest.mark.parametrize("n_folds", [4, 0])
def test_the_validators_shortcut_equals_refitting_for_each_fold(n_folds):
    labels = np.arange(24) % 3
    trials = np.random.default_rng(0).normal(size=(24, 3)) + np.eye(3)[labels]
    distances = ((trials[:, None] - trials) ** 2).sum(axis=2)
    folds = [np.arange(24) // 6 == fold for fold in range(n_folds)]
    targets, predicted = np.eye(3)[labels] - 1 / 3, np.empty((24, 3))
    for held in folds or np.eye(24, dtype=bool):
        machine = KernelRidge(kernel="rbf", gamma=2 / distances.mean())
        predicted[held] = machine.fit(trials[~held], targets[~held]).predict(trials[held])
    expected = (predicted.argmax(axis=1) == labels).mean(), -((predicted - targets) ** 2).mean()
    assert fsde_fitting.Validator(labels, folds).merit(distances) == pytest.approx(expected)


def test_the_search_finds_the_source_and_the_band_that_tell():
    labels = np.arange(40) % 2
    epochs = np.random.default_rng(0).normal(size=(4, 40, 375))
    epochs[2] += 0.5 * labels[:, None] * np.sin(2 * np.pi * 6 * TIME_S)
    significant = np.tile(np.isin(CENTRES_HZ, [3, 6, 30]), (4, 1))
    (choice,) = fsde_fitting.choose(
        epochs, significant, CENTRES_HZ, RATE_HZ, fsde_fitting.Validator(labels, [])
    )
    assert (choice.source, CENTRES_HZ[choice.passed].tolist()) == (2, [3, 6])


def test_principal_axes_are_those_over_one_of_the_window_and_its_quarters():
    trials = np.random.default_rng(0).normal(size=(50, 40)) * 0.8
    expected = []
    for part in (trials, *np.split(trials, 4, axis=1)):
        pca = PCA().fit(part)
        expected.append(pca.transform(part)[:, pca.explained_variance_ > 1])
    features = (trials - trials.mean(axis=0)) @ principal_axes(trials)
    assert np.abs(features) == pytest.approx(np.abs(np.hstack(expected)))
