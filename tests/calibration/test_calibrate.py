import logging
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import resample_poly

from online_bci import Engine, UserError, calibrate, evaluate, load_model, save_model
from online_bci.calibration.evaluate import frames_of
from online_bci.decoders import fbcsp
from online_bci.decoders.fbcsp import FoldedDecoder, RefittingDecoder
from online_bci.decoders.training import Training
from online_bci.dsp.window import Window
from online_bci.recordings.simulator import simulate_session

HANDS = ("left_hand", "right_hand")


@pytest.fixture(scope="module")
def short():
    """Two sessions of three dozen trials."""
    return [
        simulate_session(session=i, classes=HANDS, trials_per_class=18, runs=1, block_s=11)
        for i in range(2)
    ]


def shuffled(recording, seed):
    labels = np.random.default_rng(seed).permutation([cue.label for cue in recording.cues])
    cues = [replace(cue, label=str(x)) for cue, x in zip(recording.cues, labels, strict=True)]
    return replace(recording, cues=tuple(cues))


def test_the_second_session_is_decoded_with_true_probabilities(model, sessions):
    assert model.above_chance
    assert model.scores["simulated"]
    assert "--decoder auto" in model.scores["advice"]
    scores = evaluate(model, sessions[1])
    assert scores["kappa"] > 0.5
    assert np.sum(scores["confusion"]) == scores["n_trials"] == 24
    assert scores["commands"]["hit_rate"] > 0.4
    assert abs(scores["overconfidence"]) < 0.15


def test_shuffled_labels_are_at_chance_with_near_uniform_probabilities(short):
    models = [calibrate([shuffled(r, [seed, i]) for i, r in enumerate(short)]) for seed in range(3)]
    assert abs(np.mean([model.scores["cv_kappa"] for model in models])) < 0.15
    for model in models:
        assert not model.above_chance
        assert "not above chance" in model.scores["verdict"]
        frames = Engine(model).push(short[1].signal[:15_000])[49:]
        assert np.mean([max(frame.probabilities.values()) for frame in frames]) < 0.56
        assert not any(frame.command for frame in frames)


def test_no_fold_is_fitted_on_what_scores_it(short, monkeypatch):
    fitted, scored, fit, decode = [], [], fbcsp.fit, Training.decode

    def spy_on_fit(training, settings):
        fitted.append(training)
        return fit(training, settings)

    def spy_on_decode(training, decoder, hops, adapt=True):
        if adapt:  # the other calls only compare the size of two decoders' scores
            scored.append(hops)
        return decode(training, decoder, hops, adapt=adapt)

    monkeypatch.setattr(fbcsp, "fit", spy_on_fit)
    monkeypatch.setattr(fbcsp, "THREAD_SAFE", False)  # so that the calls keep their order
    monkeypatch.setattr(Training, "decode", spy_on_decode)
    calibrate(replace(short[0], blocks=()))
    whole, *folds = fitted
    assert np.all(np.diff(whole.folds) >= 0)
    assert len(folds) == 5
    for training, hops in zip(folds, scored, strict=True):
        assert not set(training.owned_hops()) & set(hops)
        assert not np.array_equal(training.layout.correction, whole.layout.correction)


def test_folds_are_whole_runs_where_there_are_several(model):
    assert model.scores["n_folds"] == 4


def test_the_folded_form_equals_regressing_on_the_window(model, sessions):
    decoders = [kind(model.parameters, model.layout) for kind in (FoldedDecoder, RefittingDecoder)]
    window = Window(model.layout)
    for count, hop in enumerate(sessions[1].signal[:3000].reshape(-1, 10, 25)):
        for listener in (window, *decoders):
            listener.feed(hop)
        if count >= 49:
            np.testing.assert_allclose(*(d.scores(window, 0.0) for d in decoders), atol=1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {"eog": "window"},
        {"eog": "off"},
        {"channels": ["c3", "EEG-C4", "Cz."]},
        {"channels": ["C3"]},
        {"selector": "mirsr"},
        {"decoder": "csp"},
    ],
    ids=str,
)
def test_each_option_decodes_from_its_saved_model(short, options, tmp_path):
    save_model(calibrate(short[0], **options), tmp_path / "m.bci")
    model = load_model(tmp_path / "m.bci")
    assert evaluate(model, short[1])["max_kappa"] > 0.45
    assert not set(model.eeg) & set(short[0].eog)
    assert bool(model.eog) == (options.get("eog") != "off")


@pytest.mark.parametrize("multiclass", ["pw", "dc"])
def test_the_other_multiclass_rules(sessions, multiclass):
    model = calibrate(sessions[0], multiclass=multiclass)
    assert len(model.parameters["contrasts"]) == {"pw": 6, "dc": 3}[multiclass]
    assert evaluate(model, sessions[1])["max_kappa"] > 0.45


def test_an_average_reference_with_large_offsets_works(short):
    def rereferenced(recording):
        eeg = recording.signal[:, :22]
        signal = eeg - eeg.mean(axis=1, keepdims=True) + np.linspace(-180_000, 180_000, 22)
        return replace(recording, signal=signal, channels=recording.eeg, eog=())

    model = calibrate(rereferenced(short[0]))
    assert model.eog_mode == "off"
    assert evaluate(model, rereferenced(short[1]))["kappa"] > 0.5


def test_files_may_differ_in_rate_and_channel_order(short):
    fast = replace(
        short[1],
        signal=resample_poly(short[1].signal[:, ::-1], 4, 1),
        channels=short[1].channels[::-1],
        rate_hz=1000.0,
        cues=tuple(replace(cue, sample=4 * cue.sample) for cue in short[1].cues),
        blocks=(),
    )
    assert calibrate(fast).rate_hz == 250
    model = calibrate([short[0], fast])
    assert model.scores["n_trials"] == 72
    assert model.scores["cv_kappa"] > 0.6
    labels = [[frame.label for frame in frames_of(model, r)] for r in (short[1], fast)]
    assert np.mean(np.equal(*np.array(labels))) > 0.97


def test_dead_electrodes_are_left_out_with_a_warning(short, caplog):
    signal = short[0].signal.copy()
    signal[:, 0], signal[5000:, 1], signal[:, 2] = 0.0, 187_500.0, np.nan
    signal[:, 3] *= 1e-3
    model = calibrate(replace(short[0], signal=signal))
    assert model.eeg == short[0].eeg[4:]
    assert "Fz, FC3, FC1, FCz left out as dead" in caplog.text


def test_rejected_trials_are_skipped_in_calibration_and_scored_in_evaluation(short, caplog):
    caplog.set_level(logging.INFO)
    cues = tuple(replace(cue, rejected=i < 3) for i, cue in enumerate(short[0].cues))
    marked = replace(short[0], cues=cues)
    model = calibrate(marked)
    assert model.scores["n_trials"] == 33
    scores = evaluate(model, marked)
    assert (scores["n_trials"], scores["fitted_on_these"]) == (36, True)
    assert "flatter" in caplog.text


def test_cues_that_mean_other_classes_are_refused_and_not_scored_as_guessing(model_file, short):
    cues = [replace(c, label=c.label.replace("left_hand", "other")) for c in short[1].cues]
    with pytest.raises(UserError, match="no cue of the model's left_hand, feet, tongue"):
        evaluate(model_file, replace(short[1], cues=tuple(cues)))


def test_trials_with_no_signal_are_skipped_or_count_as_wrong(short):
    signal = short[0].signal.copy()
    signal[short[0].cues[4].sample + np.arange(300, 340)] = np.nan
    holed = replace(short[0], signal=signal[: short[0].cues[-1].sample + 100])
    model = calibrate(holed)
    assert model.scores["n_trials"] == 34
    assert evaluate(model, holed)["n_undecided"] == 2


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda r: replace(r, cues=r.cues[:5]), {}, "each class needs"),
        (lambda r: replace(r, cues=r.cues[:1]), {}, "1 class"),
        (lambda r: replace(r, signal=r.signal * 0), {}, "no live EEG channel"),
        (lambda r: [r, r], {}, "same signal"),
        (lambda r: r, {"channels": ["C3", "Oz"]}, "no channel Oz"),
        (lambda r: r, {"channels": "C3,C4"}, "list of names"),
        (lambda r: r, {"decoder": "lda"}, "use fbcsp"),
        (lambda r: r, {"multiclass": "tree"}, "use ovr, pw, dc"),
        (lambda r: r, {"classifier": "svm"}, "only of csp-swlda"),
    ],
)
def test_what_cannot_be_calibrated_is_refused(short, change, options, words):
    with pytest.raises(UserError, match=words):
        calibrate(change(short[0]), **options)
