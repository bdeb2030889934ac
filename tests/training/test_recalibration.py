"""A short sitting that renews a model for today."""

from dataclasses import replace

import numpy as np
import pytest

from online_bci import Engine, UserError, calibrate, load_model, read_recording
from online_bci.calibration.sharing import anonymous
from online_bci.engine.model_output import ModelOutput
from online_bci.recordings.recording import Block
from online_bci.training.protocol import Schedule, extra_run, plan
from online_bci.training.recalibration import (
    Today,
    extra_trials,
    recalibration_settings,
    with_verdict,
    wrong_wiring,
)
from online_bci.training.recorded_source import RecordedSource
from online_bci.training.sitting import SittingSettings
from online_bci.training.starting import OtherPersonError
from tests.training.small import HANDS, exchanged, rest_alone, sitting
from tests.training.test_scoreboard import board_of

LEFT, RIGHT = HANDS


@pytest.fixture(scope="module")
def start():
    return calibrate(sitting(trials=15), decoder="auto", false_per_minute=0.5, person="Åsa")


def fed(start, recordings, output=None, **options):
    settings = recalibration_settings(start, SittingSettings(**options))
    source = RecordedSource(recordings, settings, start, output)
    for recording in recordings:
        for _ in source.frames(recording):
            pass
    return source


def test_two_classes_take_under_four_minutes_and_never_five(start):
    settings = recalibration_settings(start, SittingSettings())
    protocol, steps = settings.protocol, plan(settings.protocol)
    assert next(step.task for step in steps if step.task) == "baseline"
    assert sorted(step.task for step in steps if step.task)[1:] == [LEFT] * 6 + [RIGHT] * 6
    assert sum(step.duration_s for step in steps[:-1]) == pytest.approx(protocol.duration_s, abs=4)
    worst = board_of([(name, None) for name in HANDS] * 6, HANDS)
    labels = extra_trials(worst.final_score, worst.undecided, HANDS, settings.extra_trials)
    schedule = Schedule(steps, lambda *_: None)
    assert schedule.remaining_s < 240
    schedule.extend(more := extra_run(protocol, labels))
    assert schedule.remaining_s < 300 and more[-1].trial == schedule.n_trials == 24


@pytest.mark.parametrize(
    ("wrong", "lost", "added"), [(0, 0, []), (0, 1, [LEFT]), (4, 0, [LEFT] * 4 + [RIGHT] * 4)]
)
def test_trials_are_added_for_those_lost_and_where_it_is_unsure(wrong, lost, added):
    decided = [RIGHT] * wrong + [None] * lost + [LEFT] * (6 - wrong - lost)
    board = board_of([(LEFT, each) for each in decided] + [(RIGHT, RIGHT)] * 6, HANDS)
    assert extra_trials(board.final_score, board.undecided, HANDS, 12) == added


@pytest.mark.parametrize(
    ("trials", "outcome", "fit_for", "words"),
    [
        ([(LEFT, LEFT), (RIGHT, RIGHT)] * 6, "above_chance", "a game", "from 76% to 100%"),
        (
            [(LEFT, LEFT), (RIGHT, RIGHT), (LEFT, RIGHT)] * 4,
            "unsure",
            "practice",
            "not clearly better",
        ),
        ([(LEFT, LEFT), (RIGHT, LEFT)] * 6, "chance", "nothing yet", "no better than chance"),
        ([(LEFT, LEFT)] * 11 + [(RIGHT, LEFT)] * 3, "chance", "nothing yet", "chance is 79%"),
        ([(LEFT, LEFT)] * 12, "unsure", "practice", "not clearly better"),
        ([(LEFT, None), (RIGHT, None)] * 3, "chance", "nothing yet", "bad signal left 6"),
    ],
)
def test_the_verdict_is_about_today(start, trials, outcome, fit_for, words):
    model = replace(start, scores=start.scores | {"fit_for": "a game"})
    scores = with_verdict(model, Today.of(board_of(trials, HANDS))).scores
    assert (scores["today"]["outcome"], scores["fit_for"]) == (outcome, fit_for)
    assert words in scores["verdict"] + scores["advice"] + scores["statistics"]


def test_good_trials_do_not_clear_a_model_that_reads_the_eyes(start):
    model = replace(start, scores=start.scores | {"confounds": ["The eyes tell the class."]})
    today = Today.of(board_of([(LEFT, LEFT), (RIGHT, RIGHT)] * 6, HANDS))
    scores = with_verdict(model, today).scores
    assert scores["fit_for"] == "nothing yet" and "Do not rely on this model" in scores["advice"]


@pytest.mark.parametrize("trials", [3, 5])  # the learner has, or has not, a refit at the last one
def test_nothing_is_saved_before_the_end(start, tmp_path, trials):
    today = sitting(1, trials)
    today = replace(today, signal=today.signal[: today.cues[-1].sample + 440], date="2031-02-03")
    with ModelOutput(path := tmp_path / "me.bci") as output:
        source = fed(start, [today], output)
        assert not path.exists() and source.sitting.running is not start
        source.conclude()
    model = load_model(path)
    assert (model.person, model.date, model.classes) == ("Åsa", "2031-02-03", HANDS)
    assert model.scores["false_per_minute_budget"] == 0.5 and model.scores["decoder_refitted"]
    assert model.scores["today"]["n_trials"] == model.history[-1]["trials"] == 2 * trials


def test_cues_of_other_classes_are_left_out(start):
    model = fed(start, [sitting(1, 3, (*HANDS, "feet"))]).conclude()
    assert model.classes == HANDS and model.history[-1]["trials"] == 6
    with pytest.raises(UserError, match="cues feet, tongue, and none of the model's classes"):
        fed(start, [sitting(1, 1, ("feet", "tongue"))])


def test_rest_alone_leaves_the_classes_alone(start):
    model = fed(start, [rest_alone(30)]).conclude()
    assert all(
        np.array_equal(model.parameters[key], each) for key, each in start.parameters.items()
    )
    assert model.id != start.id and "classes were left alone" in model.scores["verdict"]
    assert (model.scores["today"]["rest_s"], model.history[-1]["trials"]) == (30, 0)
    with pytest.raises(UserError, match="are good"):
        fed(start, [rest_alone(8)]).conclude()


def test_signal_that_nobody_called_rest_is_not_learned_as_rest(start):
    with pytest.raises(UserError, match="no trial, and under 20 s of doing nothing"):
        fed(start, [replace(rest_alone(30), blocks=(Block("eyes_closed", 0, 3000),))]).conclude()


def test_rest_does_not_clear_a_day_at_chance(start):
    failed = with_verdict(start, Today.of(board_of([(LEFT, RIGHT), (RIGHT, LEFT)] * 6, HANDS)))
    model = fed(failed, [rest_alone(30)]).conclude()
    assert "chance_today" in model.warnings and model.scores["fit_for"] == "nothing yet"
    assert "chance_today" not in fed(model, [sitting(1, 6)]).conclude().warnings


def test_a_model_that_keeps_no_eeg_says_that_its_decoder_stays(start):
    model = fed(replace(start, memory={}), [rest_alone(30), sitting(1, 3)]).conclude()
    assert "decoder itself was not refitted" in model.scores["advice"]
    with pytest.raises(UserError, match="needs C3, and cannot be refitted without"):
        fed(replace(start, memory={}), [sitting(1, 3)], left_out=("C3",))


def test_a_mirrored_cap_teaches_nothing_until_told_to(start, tmp_path):
    with ModelOutput(path := tmp_path / "me.bci") as output:
        made = fed(start, [exchanged(sitting(1, 6))], output).sitting
        made.close()
        assert made.mirrored and not (made.fitted or made.saved or path.exists())
        made.learn_anyway()
    assert made.saved and load_model(path).history[-1]["trials"] == 12


def test_another_persons_model_needs_a_word_and_hands_on_no_record(start):
    with pytest.raises(OtherPersonError, match="model of Åsa, and the sitting is for Bo"):
        fed(start, [rest_alone(30)], person="Bo")
    model = fed(start, [rest_alone(30)], person="Bo", other_person=True).conclude()
    assert (model.person, len(model.history)) == ("Bo", 1)
    assert len(fed(start, [rest_alone(30)], person="a\u030asa ").conclude().history) == 2


def test_a_shared_models_record_is_not_the_next_persons(start):
    model = fed(anonymous(start), [rest_alone(30)], person="Bo").conclude()
    assert (model.person, len(model.history)) == ("Bo", 1)


def test_bridged_electrodes_are_not_learned_as_usual(start):
    today = sitting(1, 4)
    today.signal[:, today.channels.index("C3")] = today.signal[:, today.channels.index("Cz")]
    made = fed(start, [today]).sitting
    made.close()
    assert not made.fitted and made.unusable.reason == "bridged"


def test_bridged_electrodes_from_the_start_can_be_rehearsed(start):
    signal = sitting(1, 2).signal
    signal[:, start.channels.index("C3")] = signal[:, start.channels.index("Cz")]
    engine, statuses = Engine(start), set()
    for hop in signal[:1500].reshape(-1, 10, signal.shape[1]):
        statuses.add(engine.push(hop)[0].status)
        assert engine.rehearse().command is None
    assert "bad_signal" in statuses


def test_a_cap_that_comes_off_midway_teaches_nothing(start):
    today = sitting(1, 6)
    later = today.signal[today.cues[3].sample :]
    later[:] = np.random.default_rng(0).normal(size=later.shape)
    made = fed(start, [today]).sitting
    made.close()
    assert not made.fitted and "of 12 trials undecided" in made.trouble


def test_a_moving_head_is_named_and_a_higher_gain_is_not(start):
    today = sitting(1, 3)
    sway = 150 * np.sin(np.arange(len(today.signal))[:, None] / 12 + np.arange(8))
    sway[:, 5:] = 0
    moved, louder = (replace(today, signal=x) for x in (today.signal + sway, 3 * today.signal))
    assert "slow waves" in fed(start, [moved]).conclude().scores["advice"]
    assert "slow waves" not in fed(start, [louder]).conclude().scores["advice"]


def test_exchanged_electrodes_teach_nothing_though_they_begin_late(data):
    first, second = (
        read_recording(
            next(data.glob(f"grasp/**/sub-02*run-{run}_eeg.edf")),
            events="OVTK_GDF_Right=right_hand,OVTK_GDF_Tongue=rest",
        )
        for run in (1, 2)
    )
    model, today = calibrate(first), replace(second, signal=second.signal[:16000].copy(), cues=())
    assert wrong_wiring(model, [today]) is None
    pair = [today.channels.index(name) for name in ("C3", "C4")]
    today.signal[5000:, pair] = today.signal[5000:, pair[::-1]]
    assert "seem to be exchanged" in wrong_wiring(model, [today])
