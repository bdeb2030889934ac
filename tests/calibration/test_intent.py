"""No commands while a simulated person is idle, and the right ones during imagery."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from online_bci import Engine, UserError, calibrate, evaluate, load_model
from online_bci.calibration.cross_validation import fold_of_hops
from online_bci.calibration.intent import fit_intent
from online_bci.calibration.outcomes import spans_of
from online_bci.calibration.preparation import prepare
from online_bci.engine.intent import band_signals, design_band_rows, look_at
from online_bci.recordings import simulator
from online_bci.recordings.recording import Recording
from online_bci.recordings.simulator import SimulatedPerson, simulate_session
from tests.support import ROOT

SMALL = {"rate_hz": 100.0, "n_eeg": 22}
HANDS = ("left_hand", "right_hand")


@pytest.fixture(
    scope="module",
    params=[("fbcsp", HANDS), ("auto", HANDS), ("riemann", ("right_hand", "rest"))],
    ids=str,
)
def small(request):
    """Its calibration had no block with closed eyes."""
    decoder, classes = request.param
    return calibrate(simulate_session(classes=classes, block_s=0, **SMALL), decoder=decoder)


def signal_of(*stretches, session=1):
    person = SimulatedPerson(0, session=session, **SMALL)
    return np.vstack([person.generate(100 * seconds, state) for seconds, state in stretches])


def idle_scores(model, signal, **options):
    recording = Recording("idle", signal, 100.0, model.channels, model.eog)
    return evaluate(model, recording, idle=True, **options)["commands"]


def test_a_long_rest_stays_near_the_budget_and_does_not_grow_restless(small):
    frames = Engine(small).push(signal_of((600, None)))
    early, late = frames[3000].command_id, frames[-1].command_id - frames[3000].command_id
    assert early + late <= 2 * 10
    assert late <= early + 5


def test_clear_imagery_that_is_held_for_30_s_lasts(small, monkeypatch):
    # At its usual depth, the simulated ERD is lost in the rhythms' spontaneous fluctuations.
    monkeypatch.setattr(simulator, "_DEPTH", 0.9)
    signals = (signal_of((15, None), (30, "right_hand"), session=n) for n in range(2, 6))
    held = [[f.command == "right_hand" for f in Engine(small).push(s)[-270:]] for s in signals]
    assert np.mean(held) > 0.9
    assert np.mean(np.array(held)[:, -50:]) > 0.9


def test_closed_eyes_give_no_command_and_the_frame_says_why(small):
    frames = Engine(small).push(signal_of((10, None), (120, "eyes_closed")))[130:]
    assert np.mean([bool(frame.command) for frame in frames]) < 0.02
    assert np.mean(["closed eyes" in (frame.detail or "") for frame in frames]) > 0.5


def test_signal_unlike_calibration_s_gives_no_command(small):
    signal = signal_of((60, "right_hand"))
    signal[:, :22] = 0.5 * signal[:, np.random.default_rng(0).permutation(22)]  # plugged in wrongly
    frames = Engine(small).push(signal)[50:]
    assert not any(frame.command for frame in frames)
    assert any("unlike any that calibration saw" in (frame.detail or "") for frame in frames)


def test_a_weaker_amplifier_does_not_look_like_imagery_to_the_detector(model, eeg):
    plain, weak = (
        look_at(
            band_signals(gain * eeg[:500], model.intent["band_rows"], model.layout), model.intent
        )
        for gain in (1, 0.3)
    )
    np.testing.assert_allclose(plain.shape, weak.shape, atol=1e-3)


def test_commands_follow_the_evidence_and_leave_the_probabilities_alone(small):
    signal = signal_of(*[(9, None), (4, "right_hand")] * 12)
    frames = [frame for frame in Engine(small).push(signal) if frame.status == "ok"]
    assert frames[-1].command_id >= 4
    for before, frame in pairwise(frames):
        if frame.command:
            least = small.commands.release if before.command else small.commands.threshold
            assert frame.evidence[frame.command] >= least
    plain = Engine(small, commands=small.commands.overridden(2, intent=0)).push(signal)
    assert [f.probabilities for f in plain if f.status == "ok"] == [f.probabilities for f in frames]


def test_a_larger_budget_moves_along_the_curve(small):
    assert small.commands_within(1).threshold == pytest.approx(small.commands.threshold, abs=2e-4)
    curve = small.scores["curve"]
    assert np.all(np.diff(curve["expected_false_per_minute"]) < 0)
    signal = signal_of((240, None))
    quiet, lively = (
        idle_scores(small, signal, commands=small.commands_within(budget))["false_per_minute"]
        for budget in (0.2, 4)
    )
    assert quiet <= 0.8 and 2 < lively < 6


def test_the_band_rows_measure_the_newest_second_s_power(model):
    time_s = np.arange(500) / 250
    samples = np.zeros((500, 25))
    samples[:, :4] = np.sin(2 * np.pi * np.outer(time_s, [9.6, 24.0, 1.0, 9.6]) + 1)
    samples[200:, 3] = 0
    alpha, _, beta = (band_signals(samples, design_band_rows(model.layout), model.layout) ** 2).sum(
        1
    )
    np.testing.assert_allclose([alpha[0], beta[1]], 0.5, rtol=0.05)
    assert max(alpha[1], beta[0], alpha[2], beta[2], alpha[3]) < 0.01


def test_a_fold_s_scores_come_from_a_detector_that_never_saw_its_labels():
    prepared = prepare([simulate_session(classes=HANDS, trials_per_class=12, block_s=0, **SMALL)])
    training, folds = prepared.training, fold_of_hops(prepared.training)
    idle = spans_of(prepared.cue_table, prepared.usable, training.tape.ok).idle_hops(len(folds))
    last = training.folds == training.folds.max()
    swapped = replace(training, labels=np.where(last, 1 - training.labels, training.labels))
    even = np.full((len(folds), 2), 0.5)
    first, second = (
        fit_intent(each, even, idle, idle & prepared.memory.at_rest, prepared.eyes_closed, folds)[1]
        for each in (training, swapped)
    )
    own = folds[first.hops] == folds.max()
    # One level and one scale are shared by all folds.
    assert np.corrcoef(first.scores[own, 0], second.scores[own, 0])[0, 1] > 1 - 1e-9
    assert np.corrcoef(first.scores[~own, 0], second.scores[~own, 0])[0, 1] < 0.99


def test_with_no_idle_time_there_are_commands_but_no_budget():
    model = calibrate(simulate_session(classes=HANDS, pause_s=0.5, block_s=0, **SMALL))
    assert (model.intent, model.scores["false_per_minute_budget"]) == ({}, None)
    assert model.scores["commands"]["hit_rate"] > 0.4
    assert model.scores["fit_for"] != "a game"
    assert "longer pauses or a rest class" in model.scores["advice"]
    with pytest.raises(UserError, match="too little idle time"):
        model.commands_within(2)


def test_a_format_1_model_has_no_curve():
    with pytest.raises(UserError, match="calibrate again"):
        load_model(ROOT / "tests/engine/format-1/auto.bci").commands_within(2)


@pytest.mark.parametrize("budget", [0, -1, np.nan, np.inf])
def test_an_impossible_budget_is_refused_before_the_work(budget):
    with pytest.raises(UserError, match="--false-per-minute"):
        calibrate("no such file", false_per_minute=budget)
