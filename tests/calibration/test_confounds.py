"""Artifacts are added to simulated and real recordings, and real decoders are cross-validated."""

from dataclasses import replace

import numpy as np
import pytest

import online_bci
from online_bci import read_recording
from online_bci.calibration.confounds import confound_scores
from online_bci.calibration.cross_validation import out_of_fold_scores, probabilities_of
from online_bci.calibration.preparation import prepare
from online_bci.calibration.scores import score_trials
from online_bci.decoders.protocol import DecoderSettings
from online_bci.decoders.registry import method_named
from online_bci.recordings.channels import numbered_names
from online_bci.recordings.simulator import simulate_session
from scripts.accuracy.artifacts import adding, blinks, glance, jaw, shuffled

HANDS = ("left_hand", "right_hand")


def person(rate_hz=125.0, classes=HANDS, trials_per_class=24, n_eeg=10):
    return simulate_session(
        classes=classes,
        trials_per_class=trials_per_class,
        rate_hz=rate_hz,
        n_eeg=n_eeg,
        pause_s=2.5,
        block_s=0,
    )


def cross_validated(recordings, decoder="riemann", **options):
    prepared = prepare(recordings, **options)
    scores = out_of_fold_scores(
        method_named(decoder),
        DecoderSettings(),
        prepared.training,
        prepared.eog_fitter.correction,
        lambda *_: None,
    )
    probabilities = probabilities_of(scores, 1.0)
    # A decoder at chance never gets a warning, so a test for no warning would pass vacuously.
    assert score_trials(prepared.trials, probabilities)["above_chance"]
    return prepared, probabilities


def find_confounds(*arguments):
    return confound_scores(*arguments)["confounds"]


def findings(*recordings, **options):
    return find_confounds(*cross_validated(recordings, **options), recordings)


def made_up(prepared, evidence):
    """The output of a decoder that holds each trial's row of `evidence` until the next trial."""
    scores = np.full((len(prepared.training.tape.age), evidence.shape[1]), np.nan)
    for (start, stop), row in zip(prepared.training.spans, evidence, strict=True):
        scores[start:stop] = row
    return probabilities_of(scores, 1.0)


@pytest.fixture(scope="module")
def imagery():
    return person()


@pytest.fixture(scope="module")
def no_imagery(imagery):
    return shuffled(imagery)


@pytest.mark.parametrize("decoder", ["fbcsp", "riemann"])
def test_plain_imagery_has_no_finding(imagery, decoder):
    assert findings(imagery, decoder=decoder) == []


@pytest.mark.parametrize("decoder", ["fbcsp", "riemann"])
@pytest.mark.parametrize("size_uv", [8, 60])
def test_jaw_muscle_is_found_and_placed_with_or_without_recordings(no_imagery, decoder, size_uv):
    recording = adding(no_imagery, jaw, "right_hand", {"C6": size_uv, "C4": size_uv / 8})
    prepared, probabilities = cross_validated([recording], decoder)
    for recordings in ([recording], []):
        (finding,) = find_confounds(prepared, probabilities, recordings)
        assert "muscle" in finding
        assert "most at C6 during right_hand" in finding


def test_a_confound_reaches_the_stored_model_s_frames_and_its_evaluation(no_imagery, tmp_path):
    recording = adding(no_imagery, jaw, "right_hand", {"C6": 8, "C4": 1})
    online_bci.save_model(online_bci.calibrate(recording), tmp_path / "jaw.bci")
    model = online_bci.load_model(tmp_path / "jaw.bci")
    assert model.scores["confound_kinds"] == ["muscle"] and model.scores["yes_or_no"] is None
    assert online_bci.Engine(model).push(recording.signal[:10])[0].warnings == ["muscle"]
    scores = online_bci.evaluate(model, recording)
    assert "muscle" in scores["warnings"] and "do not rely" in scores["verdict"]


def test_the_tail_of_beta_above_30_hz_is_not_called_muscle(sessions):
    prepared, probabilities = cross_validated(sessions[:1], "fbcsp")
    assert find_confounds(prepared, probabilities, sessions[:1]) == []
    assert find_confounds(prepared, probabilities) == []


def test_muscle_that_gives_away_one_of_four_imagined_classes():
    recording = person(classes=(*HANDS, "feet", "tongue"), trials_per_class=15)
    (finding,) = findings(adding(recording, jaw, "tongue", {"C5": 10, "C6": 10}))
    assert "muscle" in finding
    assert "during tongue" in finding


@pytest.mark.parametrize(("rate_hz", "hum_uv"), [(80.0, 0), (100.0, 100), (512.0, 500)])
def test_muscle_is_found_at_any_rate_under_hum_offsets_and_a_gap(rate_hz, hum_uv):
    recording = adding(shuffled(person(rate_hz, n_eeg=3)), jaw, "left_hand", {"C3": 20})
    hum = hum_uv * np.cos(2 * np.pi * 50 * np.arange(len(recording.signal)) / rate_hz)
    samples = recording.signal + 150_000 + hum[:, None]
    gap = recording.cues[3].sample
    samples[gap : gap + round(rate_hz)] = np.nan
    names = numbered_names(3)
    (finding,) = findings(replace(recording, signal=samples[:, :3], channels=names, eog=()))
    assert "muscle activity that follows the cue (most at 1 during left_hand)" in finding


def test_muscle_that_ignores_the_cue_is_no_confound(imagery, no_imagery):
    recording = adding(imagery, jaw, "right_hand", {"C5": 15, "C6": 15}, cued_by=no_imagery)
    assert findings(recording) == []


def test_muscle_above_the_decoders_bands_is_no_confound():
    def high(rng, n, rate_hz):
        return jaw(rng, n, rate_hz, low_hz=70) * np.hanning(n) * rng.uniform(0.2, 2)

    assert findings(adding(person(250.0), high, "right_hand", {"C6": 15})) == []


def test_recordings_show_muscle_that_the_tape_has_lost():
    recording, rng = shuffled(person(250.0)), np.random.default_rng(2)
    efforts = np.array(
        [(cue.label == "right_hand") + rng.uniform(0, 1.2) for cue in recording.cues]
    )
    samples = recording.signal.copy()
    for cue, effort in zip(recording.cues, efforts, strict=True):
        samples[cue.sample : cue.sample + 1500, 0] += 5 * effort * jaw(rng, 1500, 250, low_hz=70)
    recording = replace(recording, signal=samples)
    prepared = prepare([recording])
    probabilities = made_up(prepared, np.outer(efforts - efforts.mean(), [-1, 1]))
    assert find_confounds(prepared, probabilities) == []
    assert "muscle" in find_confounds(prepared, probabilities, [recording])[0]


@pytest.mark.parametrize(("frontal", "words"), [(True, "or blinks"), (False, "slow waves")])
def test_blinks_are_found_with_or_without_channels_near_the_eyes(no_imagery, frontal, words):
    gains_uv = {"FC3": 90, "FC4": 90, "C3": 40, "Cz": 40, "C4": 40}
    recording = adding(no_imagery, blinks, "left_hand", gains_uv)
    if frontal:
        names = tuple({"FC3": "Fp1", "FC4": "Fp2"}.get(name, name) for name in recording.channels)
        recording = replace(recording, channels=names)
    (finding,) = findings(recording, decoder="fbcsp", eog="off")
    assert words in finding
    assert "during left_hand" in finding


def test_glances_at_the_target_count_only_if_the_decoder_reads_them(imagery):
    left, _, right = imagery.eog
    recording = adding(imagery, glance, "left_hand", {left: 100, right: -100})
    recording = adding(recording, glance, "right_hand", {left: -100, right: 100})
    prepared, probabilities = cross_validated([recording])
    assert find_confounds(prepared, probabilities, [recording]) == []

    across = (prepared.training.tape.hops[:, :, -3:] @ [1, 0, -1]).mean(axis=1)
    window_hops = prepared.training.layout.window_hops
    gaze = np.convolve(across, np.ones(window_hops) / window_hops)[: len(across)]
    reader = probabilities_of(np.outer(gaze / gaze.std(), [-1, 1]), 1.0)
    (finding,) = find_confounds(prepared, reader, [recording])
    assert "eye movements" in finding


def test_an_artifact_alike_in_every_trial_is_found_though_the_decoder_is_always_certain(no_imagery):
    def regular_blinks(_, n, rate_hz):
        return np.sin(np.pi * np.arange(n) / rate_hz) ** 20

    recording = adding(no_imagery, regular_blinks, "left_hand", dict.fromkeys(no_imagery.eog, 300))
    prepared = prepare([recording])
    certain = made_up(prepared, 1e4 * np.eye(2)[prepared.trials.labels])
    assert "blinks" in find_confounds(prepared, certain, [recording])[0]


def test_a_decoder_at_chance_has_no_finding(no_imagery):
    recording = adding(no_imagery, jaw, "right_hand", {"C6": 30})
    prepared = prepare([recording])
    guesses = made_up(prepared, np.random.default_rng(0).standard_normal((48, 2)))
    assert find_confounds(prepared, guesses, [recording]) == []
    assert find_confounds(prepared, np.full_like(guesses, np.nan), [recording]) == []


def test_32_classes_of_four_trials_and_certain_probabilities():
    recording = person(classes=[f"c{i}" for i in range(32)], trials_per_class=4)
    prepared = prepare([recording])
    certain = made_up(prepared, 1e4 * np.eye(32)[prepared.trials.labels])
    assert find_confounds(prepared, certain, [recording]) == []


def grasp(data, who):
    events = "OVTK_GDF_Right=right_hand,OVTK_GDF_Tongue=rest"
    paths = sorted((data / "grasp").glob(f"{who}_*_run-[12]_eeg.edf"))
    return [read_recording(path, events=events) for path in paths]


def test_real_imagery_whose_beta_passes_30_hz_is_not_called_muscle(data):
    assert findings(*grasp(data, "sub-06")) == []


@pytest.mark.parametrize(
    ("wave", "gains_uv", "word"),
    [
        (jaw, {"T7": 8, "T8": 8, "F7": 4, "F8": 4}, "muscle"),
        (blinks, {"F7": 50, "F3": 60, "Fz": 60, "F4": 60, "F8": 50, "Cz": 15}, "blinks"),
    ],
)
def test_artifacts_over_real_eeg_with_shuffled_labels(data, wave, gains_uv, word):
    runs = [shuffled(run, seed) for seed, run in enumerate(grasp(data, "sub-02"))]
    (finding,) = findings(*(adding(r, wave, "right_hand", gains_uv) for r in runs), decoder="fbcsp")
    assert word in finding
