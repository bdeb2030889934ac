import mne
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from online_bci import FBCSPClassifier, RiemannClassifier

RATE_HZ = 128.0
CHANNELS = ["C3", "Cz", "C4", "Pz"]
NAMES = np.array(["left", "feet", "right"])

both = pytest.mark.parametrize("kind", [FBCSPClassifier, RiemannClassifier])


def make_epochs(seed, n=36, strength=0.7, n_channels=4):
    """Noise in volts, with a 10 Hz rhythm on one channel a class."""
    rng = np.random.default_rng(seed)
    labels, samples = np.arange(n) % 3, rng.standard_normal((n, n_channels, 384))
    phases = 2 * np.pi * (10 * np.arange(384) / RATE_HZ + rng.random((n, 1)))
    samples[np.arange(n), labels] += strength * np.sin(phases)
    return 1e-5 * samples, NAMES[labels]


def as_mne(samples, names=CHANNELS, kinds="eeg"):
    return mne.EpochsArray(samples, mne.create_info(names, RATE_HZ, kinds), verbose="error")


@both
def test_a_clone_cross_validates_in_a_pipeline(kind):
    average_reference = FunctionTransformer(lambda x: x - x.mean(axis=1, keepdims=True))
    pipeline = clone(make_pipeline(average_reference, kind(RATE_HZ)))
    assert cross_val_score(pipeline, *make_epochs(0), cv=3).mean() > 0.9


@both
def test_mne_epochs_bring_their_rate_and_only_eeg_is_used(kind):
    samples, labels = make_epochs(0)
    assert cross_val_score(kind(), as_mne(samples), labels, cv=2).mean() > 0.9
    fitted = kind().fit(as_mne(samples, kinds=["eeg", "eeg", "eeg", "eog"]), labels)
    assert fitted.channels_ == CHANNELS[:3]
    with pytest.raises(ValueError, match="channels"):
        fitted.predict(as_mne(samples[:, :3], CHANNELS[2::-1]))


@both
def test_the_unit_the_offset_and_other_epochs_change_nothing(kind):
    (samples, labels), (later, _) = make_epochs(0, strength=0.3), make_epochs(1, strength=0.3)
    expected = kind(RATE_HZ).fit(samples, labels).predict_proba(later)
    fitted = kind(RATE_HZ).fit(1e6 * samples + 4200, labels)
    np.testing.assert_allclose(fitted.predict_proba(1e6 * later[5:7]), expected[5:7], atol=1e-6)
    np.testing.assert_allclose(expected.sum(axis=1), 1)
    assert list(fitted.predict(1e6 * later)) == list(fitted.classes_[expected.argmax(axis=1)])


@both
def test_noise_gives_chance_and_modest_probabilities(kind):
    fitted = kind(RATE_HZ).fit(*make_epochs(0, n=90, strength=0))
    later, labels = make_epochs(1, n=90, strength=0)
    assert fitted.score(later, labels) < 0.5
    assert fitted.predict_proba(later).max(axis=1).mean() < 0.5


@both
def test_two_epochs_a_class_are_enough(kind):
    fitted = kind(RATE_HZ).fit(*make_epochs(0, n=6, strength=3))
    assert fitted.score(*make_epochs(1, strength=3)) > 0.6


def test_options_can_be_searched():
    grid = {"multiclass": ["pw", "dc"]}
    search = GridSearchCV(FBCSPClassifier(RATE_HZ), grid, cv=2).fit(*make_epochs(0))
    assert min(search.cv_results_["mean_test_score"]) > 0.85


@both
def test_mistakes_are_named(kind):
    samples, labels = make_epochs(0)
    for estimator, x, y, words in (
        (kind(), samples, labels, "rate_hz"),
        (kind(250), as_mne(samples), labels, "128 Hz"),
        (kind(RATE_HZ), samples[:, 0], labels, "epochs × channels × samples"),
        (kind(RATE_HZ), samples * np.nan, labels, "NaN"),
        (kind(RATE_HZ), samples * 0, labels, "flat"),
        (kind(RATE_HZ), samples, labels[1:], "inconsistent"),
        (kind(RATE_HZ), samples[::3], labels[::3], "two or more classes"),
        (FBCSPClassifier(RATE_HZ, selector="best"), samples, labels, "mibif, mirsr"),
        (RiemannClassifier(RATE_HZ, channels=["C3"]), samples, labels, "named"),
    ):
        with pytest.raises(ValueError, match=words):
            estimator.fit(x, y)
    with pytest.raises(NotFittedError):
        kind(RATE_HZ).predict(samples)


@both
def test_an_epoch_with_no_signal_gets_no_class(kind):
    samples, labels = make_epochs(0, n=6)
    fitted = kind(RATE_HZ).fit(samples, labels)
    samples[2] = 1e-3
    for epochs in (samples, samples[..., :0]):
        with pytest.raises(ValueError, match="empty, or flat"):
            fitted.predict(epochs)


@pytest.mark.filterwarnings("ignore")  # MOABB's own use of MNE, pandas and h5py
def test_a_moabb_evaluation(tmp_path, monkeypatch):
    for variable in ("MNE_DATA", "MOABB_RESULTS", "_MNE_FAKE_HOME_DIR"):
        monkeypatch.setenv(variable, str(tmp_path))
    from moabb.datasets.fake import FakeDataset
    from moabb.evaluations import WithinSessionEvaluation
    from moabb.paradigms import LeftRightImagery

    dataset = FakeDataset(["left_hand", "right_hand"], n_subjects=1, n_sessions=1, n_runs=1, seed=0)
    evaluation = WithinSessionEvaluation(
        paradigm=LeftRightImagery(fmin=1, fmax=45, resample=RATE_HZ),
        datasets=[dataset],
        hdf5_path=str(tmp_path),
    )
    pipelines = {
        "fbcsp": make_pipeline(FBCSPClassifier(RATE_HZ)),
        "riemann": make_pipeline(RiemannClassifier(RATE_HZ)),
    }
    results = evaluation.process(pipelines)
    assert sorted(results["pipeline"]) == ["fbcsp", "riemann"]
    assert results["score"].between(0.2, 0.8).all()  # the fake signal is noise
