"""Renewing a model for another day, on a simulated person whose cap sits differently each time."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from online_bci import (
    Engine,
    UserError,
    calibrate,
    evaluate,
    load_model,
    read_recording,
    save_model,
)
from online_bci.calibration.alignment import transport
from online_bci.calibration.evaluate import frames_of
from online_bci.calibration.memory import unpacked
from online_bci.recordings.channels import GRAZ_2A_EEG
from online_bci.recordings.recording import Block
from online_bci.recordings.simulator import SimulatedPerson, simulate_session
from online_bci.training.learner import Learner, LearnerSettings
from online_bci.training.segments import segments_of
from tests.release.surface import FORMAT_2_MODELS, MODELS
from tests.training.small import relabelled, sitting

CLASSES = ("right_hand", "rest")


def on_day(day, recording):
    """As through a cap whose electrodes have other gains, and pick up their neighbours."""
    random, n_eeg = np.random.default_rng(day), len(recording.eeg)
    mixing = np.eye(len(recording.channels))
    if day:
        mixing[:n_eeg, :n_eeg] += random.normal(0, 0.2, (n_eeg, n_eeg))
        mixing[:n_eeg, :n_eeg] *= random.uniform(0.7, 3.0, n_eeg)
    return replace(recording, signal=recording.signal @ mixing)


def trials(day, count, session=None):
    return on_day(day, sitting(day if session is None else session, count, CLASSES, person=1))


def idle(day, seconds, session, state=None):
    person = SimulatedPerson(1, CLASSES, session=session, rate_hz=100.0, n_eeg=5)
    signal = person.generate(100 * seconds, state)
    blocks = (Block("baseline", 0, len(signal)),)
    return on_day(day, replace(sitting(0, 1, CLASSES), signal=signal, cues=(), blocks=blocks))


def recalibrate(model, *recordings):
    learner = Learner(LearnerSettings(recalibration=True), model)
    for recording in recordings:
        for segment in segments_of(recording, model):
            learner.take(segment)
    learner.conclude()
    return learner.fitted


def held_back(model, recording):
    frames = Engine(model).push(recording.signal)[30:]
    return np.mean([frame.detail is not None for frame in frames])


def commands(model, recording, **options):
    return evaluate(model, recording, **options)["commands"]


@pytest.fixture(scope="module")
def auto():
    return calibrate(trials(0, 30), decoder="auto")


@pytest.fixture(scope="module")
def later():
    return trials(1, 20, session=50)


@pytest.fixture(scope="module")
def renewed(auto):
    return recalibrate(auto, idle(1, 40, 60), trials(1, 6))


@given(seed=st.integers(0, 999), size=st.integers(1, 6))
def test_the_map_takes_one_covariance_to_the_other(seed, size):
    random = np.random.default_rng(seed)
    old, new = (np.cov(random.normal(size=(size, 60)) * s).reshape(size, size) for s in (1, 30))
    mapping = transport(old, new)
    np.testing.assert_allclose(mapping.T @ old @ mapping, new, atol=0.02 * new.max())
    np.testing.assert_allclose(transport(old, old), np.eye(size), atol=1e-6)


def test_a_model_that_was_silent_on_another_day_works_again(auto, renewed, later):
    assert held_back(auto, later) > 0.5
    assert held_back(renewed, later) < 0.03
    same_day = commands(auto, trials(0, 20, session=50))
    assert commands(renewed, later)["hit_rate"] >= 0.75 * same_day["hit_rate"] > 0.4
    assert renewed.scores["decoder_refitted"] and renewed.scores["true_rest_s"] > 35


def test_the_budget_holds_over_a_long_rest(renewed):
    assert commands(renewed, idle(1, 600, 61), idle=True)["false_per_minute"] <= 1.3


def test_closed_eyes_give_no_commands_after_real_rest_was_learned(data):
    runs = [data / "physionet" / f"S002R{run:02}.edf" for run in (4, 8)]
    open_eyes, closed = (read_recording(data / "rest" / f"S002R0{run}.edf") for run in (1, 2))
    rest = replace(open_eyes, cues=(), blocks=(Block("baseline", 0, len(open_eyes.signal)),))
    model = recalibrate(calibrate(runs, decoder="auto", channels=GRAZ_2A_EEG), rest)
    frames = [*frames_of(model, closed)]
    assert model.above_chance and not any(frame.command for frame in frames)
    assert np.mean([frame.reason == "closed_eyes" for frame in frames]) > 0.6


def test_the_default_decoder_learns_on_and_stays_itself(later, tmp_path):
    save_model(calibrate(trials(0, 30), multiclass="pw"), tmp_path / "m.bci")
    start = load_model(tmp_path / "m.bci")
    save_model(recalibrate(start, trials(1, 3)), tmp_path / "m.bci")
    model = load_model(tmp_path / "m.bci")
    assert (model.decoder, model.settings) == ("fbcsp", start.settings)
    assert model.scores["decoder_refitted"]
    assert held_back(model, later) < 0.03
    assert evaluate(model, later)["kappa"] > 0.25


def test_rest_alone_leaves_the_classes_alone(auto):
    model, test = recalibrate(auto, idle(0, 30, 60)), trials(0, 20, session=50)
    assert not model.scores["decoder_refitted"]
    assert auto.scores["true_rest_s"] == 0 and model.scores["true_rest_s"] > 25
    before, after = (Engine(m, adapt=False).push(test.signal[:900])[-1] for m in (auto, model))
    assert after.probabilities == before.probabilities
    assert commands(model, test)["hit_rate"] >= 0.75 * commands(auto, test)["hit_rate"]


def test_rest_that_looks_like_imagery_beside_the_pauses_is_learned(auto):
    def flat_rest(seconds, session):
        """Half-way to imagery; and, like real rest, unlike the pauses in other ways too."""
        rest, imagery = idle(0, seconds, session), idle(0, seconds, session + 1, "right_hand")
        signal = 0.5**0.5 * (rest.signal + imagery.signal)
        signal[:, 0] += 0.08 * signal[:, 4]
        return replace(rest, signal=signal)

    test, model = flat_rest(120, 70), recalibrate(auto, flat_rest(30, 72))
    before, after = (commands(each, test, idle=True)["held_share"] for each in (auto, model))
    assert before > 0.1 and after < 0.03


def test_weeks_of_mornings_keep_the_full_sitting_and_stay_bounded(auto):
    model, sizes = auto, []
    for day in range(1, 9):
        model = recalibrate(model, idle(day, 50, 100 + day), trials(day, 3))
        sizes.append(len(model.memory["age"]))
    memory, first = unpacked(model), unpacked(auto)
    full = ~memory.brief[memory.cue_hops()]
    assert memory.names[full].tolist() == first.names.tolist()
    np.testing.assert_array_equal(memory.hops[~memory.brief][-500:], first.hops[-500:])
    assert sizes[-1] < 1.05 * sizes[-3]
    assert evaluate(model, trials(8, 20, session=50))["kappa"] > 0.3


def test_a_bad_morning_switches_nothing_off_and_does_not_spoil_the_next(auto, renewed, later):
    bad = trials(7, 12)
    bad = relabelled(bad, [CLASSES[cue.label == CLASSES[0]] for cue in bad.cues])
    noise = np.random.default_rng(0).normal(0, 40, bad.signal.shape)
    noise *= (np.arange(len(noise)) // 300 % 2)[:, None]
    spoiled = recalibrate(auto, replace(bad, signal=bad.signal + noise))
    assert spoiled.above_chance
    model = recalibrate(spoiled, idle(1, 40, 60), trials(1, 6))
    np.testing.assert_allclose(model.artifact_uv, renewed.artifact_uv, rtol=0.1)
    np.testing.assert_allclose(model.intent["guard"], renewed.intent["guard"], rtol=0.25)
    assert commands(model, later)["hit_rate"] >= commands(renewed, later)["hit_rate"] - 0.15


@pytest.mark.parametrize(
    "path", [MODELS / "fbcsp.bci", FORMAT_2_MODELS / "fbcsp.bci"], ids=["1", "2"]
)
@pytest.mark.parametrize("with_trials", [True, False])
def test_a_model_that_keeps_no_eeg_has_all_else_renewed(path, with_trials, tmp_path):
    start = load_model(path)
    options = {"classes": start.classes, "rate_hz": start.rate_hz, "n_eeg": len(start.eeg)}
    today, test = (
        on_day(1, simulate_session(session=n, trials_per_class=4, runs=1, block_s=0, **options))
        for n in (1, 2)
    )
    if not with_trials:
        today = replace(today, cues=(), blocks=(Block("baseline", 0, len(today.signal)),))
    save_model(recalibrate(start, today), tmp_path / "m.bci")
    model = load_model(tmp_path / "m.bci")
    assert not (model.memory or model.scores["decoder_refitted"])
    assert all((model.parameters[name] == each).all() for name, each in start.parameters.items())
    assert model.above_chance == start.above_chance
    frames = Engine(model, force_commands=True).push(test.signal)[30:]
    assert np.mean([frame.detail is not None for frame in frames]) < 0.05
    assert model.commands_within(0.2).threshold > model.commands.threshold


def test_trials_with_no_idle_time_renew_the_limits_and_keep_the_rule(auto, caplog):
    today = sitting(1, 5, CLASSES, person=1, pause_s=0.0)
    start = replace(auto, memory={})
    model = recalibrate(
        start,
        replace(
            today,
            signal=3 * today.signal,
            cues=tuple(replace(c, label="right_hand") for c in today.cues),
        ),
    )
    assert (model.commands, model.intent) == (start.commands, start.intent)
    np.testing.assert_allclose(model.amplitude_uv[:5], 3 * start.amplitude_uv[:5], rtol=0.3)
    assert "half a minute of rest" in caplog.text


def test_too_little_signal_is_refused(auto):
    with pytest.raises(UserError, match="under 15 s"):
        recalibrate(auto, idle(1, 10, 60))
