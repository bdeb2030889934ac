"""A user's scikit-learn estimator: what it is given, what it gets for that, and its mistakes."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import periodogram
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression, RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import SVC

from online_bci import Engine, UserError, calibrate, evaluate, read_recording
from online_bci.calibration.scores import kappa
from online_bci.recordings.simulator import write_fif
from online_bci.report.page import write_report
from online_bci.training.learner import LearnerSettings
from online_bci.training.recorded_source import RecordedSource
from online_bci.training.sitting import SittingSettings
from scripts.accuracy.baselines import BASELINES, decide
from tests.estimators import FAULT_FILE, Power, log_power, tangent_space
from tests.recordings.test_real_files import GRASP
from tests.support import assert_refused, run
from tests.training.small import HANDS, relabelled, sitting

EAGER = {"threshold": 0.3, "release": 0.01, "intent": 0}


def on_power(*steps):
    return make_pipeline(FunctionTransformer(log_power), StandardScaler(), *steps)


def mnes_csp():
    from mne.decoding import CSP

    return make_pipeline(CSP(4), LogisticRegression())


@pytest.fixture(scope="module")
def days():
    return sitting(trials=20), sitting(1, trials=10)


@pytest.fixture(scope="module")
def own(days):
    return calibrate(days[0], decoder=Power(), stride=1)


@pytest.mark.parametrize(
    "make",
    [
        tangent_space,
        mnes_csp,
        lambda: on_power(SVC(kernel="linear")),  # has only decision_function
        lambda: on_power(RandomForestClassifier(20, random_state=0)),  # gives exact zeros
    ],
    ids=["pyriemann", "mne", "svc", "forest"],
)
def test_real_pipelines_decode_a_later_day(days, make):
    model = calibrate(days[0], decoder=(pipeline := make()), band=(8, 30), stride=5)
    assert model.above_chance and model.intent
    assert not hasattr(pipeline[-1], "classes_")  # only clones were fitted
    scores = evaluate(model, days[1])
    assert scores["whole_trial_kappa"] >= 0.5
    assert abs(scores["overconfidence"]) < 0.25


def test_three_classes_by_decision_function_and_none_by_pairs():
    three = sitting(trials=12, classes=(*HANDS, "feet"))
    assert calibrate(three, decoder=on_power(RidgeClassifier())).scores["kappa"] > 0.4
    with pytest.raises(UserError, match="ovr"):
        calibrate(three, decoder=on_power(SVC(decision_function_shape="ovo")))


def test_it_gets_band_passed_microvolts_and_no_trial_that_scores_it(days):
    fitted_on = []

    class Spy(Power):
        def fit(self, epochs, labels):
            fitted_on.append(epochs.copy())
            return super().fit(epochs, labels)

    model = calibrate(days[0], decoder=Spy(), band=(15, 25), eog="off")
    whole = max(fitted_on, key=len)
    assert whole.shape == (40, 5, 200) and 0.5 < whole.std() < 20
    hz, power = periodogram(whole, 100.0, "hann")
    assert power[..., (hz > 13) & (hz < 27)].sum() > 0.95 * power.sum()
    assert sorted(map(len, fitted_on)) == [32] * model.scores["n_folds"] + [40]


def test_one_that_learns_by_heart_is_at_chance_on_shuffled_labels(days):
    labels = np.random.default_rng(0).permutation([cue.label for cue in days[0].cues]).tolist()
    forest = on_power(RandomForestClassifier(20, bootstrap=False, random_state=0))
    assert not calibrate(relabelled(days[0], labels), decoder=forest).above_chance


@given(st.lists(st.integers(1, 90), min_size=1, max_size=5), st.integers(1, 4))
def test_frames_depend_on_neither_the_chunks_nor_later_samples(own, days, sizes, stride):
    model = replace(own, parameters=own.parameters | {"stride": np.array(stride)})
    signal, engine = days[1].signal[:400], Engine(model)
    edges = np.cumsum(np.resize(sizes, 300))
    chunks = np.split(signal[:300], edges[edges < 300])
    chunked = [frame.probabilities for chunk in chunks for frame in engine.push(chunk)]
    assert chunked == [frame.probabilities for frame in Engine(model).push(signal)[:30]]
    assert len({str(each) for each in chunked if each}) == 10 // stride + 1


def test_a_slow_one_runs_less_often_and_says_so(days, caplog):
    model = calibrate(sitting(trials=5), decoder=Power(call_s=0.06), eog="off")
    stride = model.scores["settings"]["calibrate"]["stride"]
    assert stride >= 2 and f"only every {stride} hops" in caplog.text
    assert f"every {stride} hops" in model.describe()["Stride"]


@pytest.mark.parametrize("stride", [None, 5])
def test_one_too_slow_to_run_live_is_not_recommended(own, days, stride, monkeypatch):
    assert not own.scores["too_slow"]
    monkeypatch.setattr("online_bci.calibration.own_estimator.LONGEST_LIVE_CALL_S", 0.0)
    model = calibrate(days[0], decoder=tangent_space(), stride=stride)
    for scores in (model.scores, evaluate(model, days[1])):
        assert scores["above_chance"]
        assert scores["fit_for"] == "nothing yet"
        assert "live commands will keep breaking off" in scores["verdict"]


@pytest.mark.parametrize(
    ("fault", "words"),
    [("raises", "RuntimeError: out of"), ("exits", "SystemExit"), ("nan", "NaN")],
)
def test_a_failure_ends_the_command_with_the_reason(own, days, fault, words, tmp_path, monkeypatch):
    monkeypatch.setenv(FAULT_FILE, str(switch := tmp_path / "fault"))
    engine = Engine(own, commands=replace(own.commands, **EAGER))
    hops = iter(np.split(days[1].signal[:3000], 300))
    assert any(engine.push(hop)[0].command for hop in hops)
    switch.write_text(fault)
    (frame,) = engine.push(next(hops))
    assert (frame.status, frame.reason, frame.command) == ("bad_signal", "decoder_failed", None)
    assert words in frame.detail and frame.detail.isprintable()
    switch.unlink()
    assert engine.push(next(hops))[0].probabilities


@pytest.mark.parametrize(
    ("decoder", "options", "words"),
    [
        (object(), {}, "type object; a scikit-learn estimator is expected"),
        (Power, {}, r"and not Power\(\)"),
        (tangent_space, {}, "type function"),
        (StandardScaler(), {}, "predict_proba or decision_function"),
        (on_power(), {}, "last step, StandardScaler, gives no scores"),
        (LogisticRegression(), {}, r"epochs × channels × samples, here \(\d+, 5, 200\)"),
        (Power("one column"), {}, "where epochs × classes"),
        (Power("logarithms"), {}, "negative"),
        (Power("nan"), {}, "NaN"),
        ("no_such_module:make", {}, "cannot be imported"),
        ("missing.py:make", {}, "no such Python file"),
        ("tests.estimators:nothing", {}, "has no 'nothing'"),
        ("tests.estimators:log_power", {}, "no arguments"),
        ("tests.estimators:with_a_missing_module", {}, "no_such_steps.*PYTHONPATH"),
        (GridSearchCV(SVC(), {"C": [1, 2]}), {}, "Found array with dim 3"),
        ("mine.py", {}, "FILE.py:FACTORY"),
        (Power(), {"band": (30, 8)}, "the lower first"),
        (Power(), {"band": (8, 60)}, "below 50 Hz"),
        (Power(), {"stride": 0}, "whole number"),
        ("auto", {"band": (8, 30)}, "only for your own estimator"),
    ],
)
def test_a_mistake_is_told_what_is_expected(days, decoder, options, words):
    with pytest.raises(UserError, match=words):
        calibrate(days[1], decoder=decoder, **options)


def test_a_channel_is_filled_in_and_a_report_is_written(own, days, tmp_path):
    signal = days[1].signal.copy()
    signal[:, 2] = 0
    dead = replace(days[1], signal=signal)
    assert evaluate(own, dead)["n_undecided"] == 20
    scores = evaluate(own, dead, drop_channels=[own.eeg[2]])
    assert scores["n_undecided"] == 0
    write_report(tmp_path / "r.html", own, [days[1]], scores)
    assert "Power()" in (tmp_path / "r.html").read_text("utf-8")


@pytest.mark.parametrize("recalibration", [False, True], ids=["train", "recalibrate"])
@pytest.mark.parametrize("quick", [True, False], ids=["quick", "slow"])
def test_a_sitting_refits_it_or_renews_all_else(own, recalibration, quick):
    start = replace(own, parameters=own.parameters | {"quick": np.array(quick)})
    today = sitting(2, trials=4)
    settings = SittingSettings(LearnerSettings(recalibration=recalibration))
    source = RecordedSource([today], settings, start)
    assert any(frame.probabilities for frame in list(source.frames(today)))
    new = source.conclude()
    assert (new.decoder, new.settings) == (own.decoder, own.settings)
    assert new.scores["decoder_refitted"] == quick
    assert np.array_equal(new.estimator.inner_.coef_, own.estimator.inner_.coef_) != quick
    assert not np.array_equal(new.amplitude_uv, own.amplitude_uv)


@pytest.mark.filterwarnings("ignore")  # braindecode's own
def test_eegnet_from_a_file_to_a_recalibrated_model(days, tmp_path):
    pytest.importorskip("braindecode")
    (tmp_path / "net.py").write_text(
        "import torch\n"
        "from braindecode import EEGClassifier\n"
        "def make():\n"
        "    torch.manual_seed(0)\n"
        "    return EEGClassifier('EEGNet', max_epochs=2, batch_size=16, train_split=None)\n"
    )
    write_fif(days[1], tmp_path / "a_raw.fif")
    write_fif(sitting(2, trials=3), tmp_path / "b_raw.fif")
    options = ("--decoder", "net.py:make", "--band", "4,38", "--stride", 10, "--json")
    made = run("calibrate", "a_raw.fif", "-o", "m.bci", *options, cwd=tmp_path)
    assert made.returncode == 0, made.stderr
    assert json.loads(made.stdout)["settings"]["calibrate"]["band"] == [4, 38]
    renew = ("recalibrate", "m.bci", "--from", "b_raw.fif", "-o", "new.bci")
    assert_refused(run(*renew, cwd=tmp_path), "EEGClassifier", "--trust")
    renewed = run(*renew, "--trust", cwd=tmp_path)
    assert "not refitted" in renewed.stdout, renewed.stderr


def test_on_real_recordings_the_engine_agrees_with_a_plain_script(data):
    """scripts/bench_accuracy.py compares more people and pipelines, on every hop."""
    kappas = []
    for first in sorted(data.glob("grasp/*run-1*.edf"))[:2]:
        paths = (str(first).replace("run-1", f"run-{run}") for run in "123")
        *early, late = (read_recording(path, events=GRASP) for path in paths)
        labels, decisions = decide("pyriemann", early, [late], None, [2.5])
        model = calibrate(early, decoder=BASELINES["pyriemann"].make(), stride=2)
        kappas.append([evaluate(model, late)["kappa"], kappa(labels, decisions[0])])
    through_the_engine, plain = np.mean(kappas, axis=0)
    assert plain > 0.25 and through_the_engine == pytest.approx(plain, abs=0.05)
