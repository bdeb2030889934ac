"""The methods of Wang, Mohammadi and Ortiz-Echeverri, through calibration and the live engine."""

import subprocess
import sys
from dataclasses import replace
from functools import cache
from importlib.util import find_spec

import numpy as np
import pytest
from scipy import signal

import online_bci
from online_bci.decoders.protocol import DecoderSettings
from online_bci.decoders.registry import method_named
from online_bci.decoders.training import Tape, Training
from online_bci.dsp.filters import HOP
from online_bci.dsp.window import Layout
from online_bci.errors import UserError
from online_bci.recordings.recording import Cue, Recording

needs_torch = pytest.mark.skipif(not find_spec("torch"), reason="the cnn extra is not installed")
CNN = pytest.param("ica-cwt-cnn", marks=needs_torch)
each_method = pytest.mark.parametrize("name", ["csp-swlda", "fsde", CNN])

ELECTRODES = {"left_hand": "C4", "right_hand": "C3", "feet": "Cz"}
CHANNELS = ("FC3", "FC4", "C3", "Cz", "C4", "CP3", "CP4", "Pz")


def with_class_signal(background, rate_hz, seed):
    """Every 4.5 s, a 2 Hz wave and an 11 Hz burst of 10 µV for 3 s, on the class's electrode."""
    rng, eeg, cues = np.random.default_rng(seed), background.copy(), []
    time_s = np.arange(round(3 * rate_hz)) / rate_hz
    starts = np.arange(2.5 * rate_hz, len(eeg) - 5 * rate_hz, 4.5 * rate_hz).astype(int)
    labels = np.concatenate([rng.permutation(list(ELECTRODES)) for _ in starts]).tolist()
    for start, label in zip(starts.tolist(), labels, strict=False):
        waves = np.sin(2 * np.pi * 2 * time_s) + np.sin(2 * np.pi * (11 * time_s + rng.random()))
        eeg[start : start + len(time_s), CHANNELS.index(ELECTRODES[label])] += 10 * waves
        cues.append(Cue(start, label, 3.0))
    return Recording(f"run {seed}", eeg, rate_hz, CHANNELS, cues=tuple(cues))


def shuffled(recording):
    labels = np.random.default_rng(0).permutation([cue.label for cue in recording.cues]).tolist()
    cues = [replace(cue, label=label) for cue, label in zip(recording.cues, labels, strict=True)]
    return replace(recording, cues=tuple(cues))


def simulated(seed, duration_s):
    noise = np.random.default_rng(seed).normal(0, 3, (duration_s * 125, len(CHANNELS)))
    background = signal.lfilter([1], [1, -0.9], noise, axis=0) @ (np.eye(len(CHANNELS)) + 0.3)
    return with_class_signal(background, 125.0, seed)


@cache
def simulated_model(name):
    return online_bci.calibrate(simulated(0, 170), decoder=name)


def reloaded(model, folder):
    online_bci.save_model(model, folder / "model.bci")
    return online_bci.load_model(folder / "model.bci")


@each_method
def test_finds_a_class_signal_in_simulated_background(name, tmp_path):
    model = reloaded(simulated_model(name), tmp_path)
    assert model.above_chance
    assert online_bci.evaluate(model, simulated(1, 90))["kappa"] > 0.8
    described = " ".join(model.describe().values())
    assert sum(electrode in described for electrode in ELECTRODES.values()) >= 2


@pytest.mark.parametrize("name", ["csp-swlda", "fsde"])  # the CNN would take a minute more
def test_finds_a_class_signal_in_real_background_but_none_in_shuffled_labels(name, data):
    runs = []
    for run in (4, 6, 8):
        real = online_bci.read_recording(data / "physionet" / f"S002R{run:02}.edf")
        background = real.signal[:, [real.channels.index(channel) for channel in CHANNELS]]
        runs.append(with_class_signal(background, real.rate_hz, run))
    model = online_bci.calibrate(runs[:2], decoder=name)
    assert model.above_chance
    assert online_bci.evaluate(model, runs[2])["kappa"] > 0.8
    assert not online_bci.calibrate(list(map(shuffled, runs[:2])), decoder=name).above_chance


@each_method
def test_stays_at_chance_on_shuffled_labels(name):
    model = online_bci.calibrate(shuffled(simulated(0, 170)), decoder=name)
    assert not model.above_chance
    assert model.scores["cv_kappa"] < 0.3


def probabilities(model, chunks):
    engine = online_bci.Engine(model)
    return [frame.probabilities for chunk in chunks for frame in engine.push(chunk)]


@each_method
def test_neither_chunks_nor_the_model_file_change_a_frame(name, tmp_path):
    model, samples = simulated_model(name), simulated(2, 12).signal
    samples[700:705] = np.nan
    cuts = np.sort(np.random.default_rng(0).integers(len(samples), size=200))
    engine = online_bci.Engine(reloaded(model, tmp_path))
    pieces = [frame for chunk in np.split(samples, cuts) for frame in engine.push(chunk)]
    whole = online_bci.Engine(model).push(samples)
    assert sum(frame.probabilities is not None for frame in whole) > 80
    for key in ("status", "probabilities", "evidence", "command", "reason"):
        assert [getattr(f, key) for f in pieces] == [getattr(f, key) for f in whole], key


@each_method
def test_every_misshapen_array_is_refused_at_loading(name, tmp_path):
    model = simulated_model(name)
    for key, array in model.parameters.items():
        damaged = replace(model, parameters=model.parameters | {key: np.stack([array, array])})
        with pytest.raises(UserError, match="damaged"):
            reloaded(damaged, tmp_path)


@each_method
def test_serving_imports_no_library_that_only_fitting_needs(name, tmp_path):
    online_bci.save_model(simulated_model(name), tmp_path / "model.bci")
    script = "import sys, online_bci; online_bci.load_model(sys.argv[1]); print(*sys.modules)"
    command = [sys.executable, "-c", script, tmp_path / "model.bci"]
    modules = set(subprocess.check_output(command, encoding="utf-8").split())
    assert "numpy" in modules
    assert not modules & {"antropy", "numba", "scipy", "sklearn", "torch"}


def training_on(n_channels, n_classes, rate_hz, n_each, imagery_s=4.0, refit_eog=False):
    """Unnamed channels, with an average reference if there are several, and one of EOG."""
    labels, length = np.arange(n_classes * n_each) % n_classes, round(5 * rate_hz / HOP)
    hops = np.random.default_rng(0).normal(size=(len(labels) * length, HOP, n_channels + 1))
    if n_channels > 1:
        hops[:, :, :-1] -= hops[:, :, :-1].mean(axis=2, keepdims=True)
    names, classes = (tuple(map(str, range(count))) for count in (n_channels, n_classes))
    layout = Layout(rate_hz, names, classes, np.eye(n_channels + 1, n_channels), refit_eog)
    starts, age = np.arange(len(labels)) * length, np.arange(len(hops)) + 1
    return Training(
        layout,
        Tape(hops, age, age >= layout.window_hops),
        cues=starts * HOP,
        labels=labels,
        durations_s=np.full(len(labels), imagery_s),
        spans=np.column_stack([starts, starts + length]),
        folds=np.arange(len(labels)) // (2 * n_classes),
    )


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *(("csp-swlda", {"classifier": kind}) for kind in ("lda", "svm", "knn", "forest")),
        ("fsde", {}),
        *(pytest.param("ica-cwt-cnn", {"ica": i}, marks=needs_torch) for i in ("fastica", "sobi")),
    ],
    ids=str,
)
@pytest.mark.parametrize(
    "montage", [(1, 2, 50.0, 2), (3, 5, 256.0, 2, 2.0, True), (34, 2, 125.0, 4)], ids=str
)
def test_fits_the_fewest_trials_on_odd_montages(name, options, montage):
    method, training = method_named(name), training_on(*montage)
    parameters = method.fit(training, DecoderSettings(**options))
    assert all(np.isfinite(array).all() for array in parameters.values())
    assert method.describe(parameters, training.layout)
    scores = training.decode(method.load(parameters, training.layout), training.windows()[0])
    assert scores.shape == (len(training.labels), montage[1])
    assert np.isfinite(scores).all()
    assert np.ptp(scores, axis=0).max() > 0


@each_method
def test_a_fit_repeats_whatever_the_held_out_trials_hold(name):
    first, second = training_on(4, 2, 125.0, 6), training_on(4, 2, 125.0, 6)
    held = first.folds == 1
    second.tape.hops[first.spans[held].min() : first.spans[held].max()] *= 100
    fits = [method_named(name).fit(t.subset(~held), DecoderSettings()) for t in (first, second)]
    np.testing.assert_equal(*fits)


def test_outputs_are_held_by_a_rule_that_chunks_do_not_change(sessions):
    model = online_bci.calibrate(sessions[1], decoder="csp-swlda", classifier="knn")
    samples = sessions[0].signal[:1000]
    whole = probabilities(model, [samples])
    decided = whole[model.layout.window_hops - 1 : -1]
    assert decided[::2] == decided[1::2] != [decided[0]] * 25
    assert probabilities(model, np.array_split(samples, 143)) == whole
