"""The learner over recordings."""

from dataclasses import replace
from itertools import groupby

import numpy as np
import pytest

from online_bci import UserError, calibrate, evaluate, load_model, save_model
from online_bci.engine.pipeline import NO_MODEL
from online_bci.training import learner
from tests.training.small import HANDS, relabelled, sitting, trained_on


@pytest.fixture(scope="module")
def first():
    recording = sitting(trials=10)
    recorded, frames = trained_on([recording])
    return recording, frames, recorded.sitting.score, recorded.conclude()


@pytest.fixture(scope="module")
def start(first, tmp_path_factory):
    save_model(first[-1], path := tmp_path_factory.mktemp("start") / "start.bci")
    return load_model(path)


def test_feedback_starts_after_ten_trials_and_no_frame_is_lost(first):
    recording, frames, score, model = first
    assert [frame.sample for frame in frames] == list(range(10, len(recording.signal) + 1, 10))
    decided = next(index for index, frame in enumerate(frames) if frame.probabilities)
    assert recording.cues[9].sample + 400 < frames[decided].sample < recording.cues[10].sample
    assert {(f.status, f.detail, f.model_id) for f in frames[:decided]} == {
        ("warming_up", NO_MODEL, None)
    }
    assert all(frame.probabilities for frame in frames[decided:])
    assert (score.trials, score.scored) == (20, 10) and score.accuracy >= 0.8
    assert model.intent and model.scores["verdict"] and model.scores["n_trials"] == 20


def test_models_change_only_between_trials(first):
    recording, frames, *_ = first
    changes = [next(same).sample for _, same in groupby(frames, lambda frame: frame.model_id)]
    assert len(changes) >= 11
    assert not [at for at in changes for cue in recording.cues if 0 <= at - cue.sample <= 400]


def test_later_labels_change_no_earlier_frame(first):
    recording, frames, *_ = first
    labels = [cue.label for cue in recording.cues]
    labels[13:] = [HANDS[label == "left_hand"] for label in labels[13:-1]] + ["feet"]
    _, other = trained_on([relabelled(recording, labels)])
    until = (recording.cues[13].sample + 400) // 10
    assert [f.to_json() for f in other[:until]] == [f.to_json() for f in frames[:until]]
    assert other[-1].probabilities != frames[-1].probabilities


def test_shuffled_labels_score_nothing():
    recording = sitting(1, trials=20)
    labels = np.random.default_rng(0).permutation([cue.label for cue in recording.cues]).tolist()
    recorded, _ = trained_on([relabelled(recording, labels)])
    assert recorded.sitting.score.accuracy <= recorded.sitting.score.luck
    assert not recorded.conclude().above_chance


def without(recording, name):
    columns = [index for index, each in enumerate(recording.channels) if each != name]
    channels = tuple(recording.channels[index] for index in columns)
    return replace(recording, signal=recording.signal[:, columns], channels=channels)


@pytest.mark.parametrize("change", ["none", "gain", "rate", "channel", "class"])
def test_the_next_day_starts_from_the_model_alone(start, change):
    classes = (*HANDS, "feet") if change == "class" else HANDS
    today = sitting(2, 5, classes, rate_hz=250.0 if change == "rate" else 100.0)
    if change == "gain":
        today = replace(today, signal=4 * today.signal)
    if change == "channel":
        today = without(today, "FC3")
    recorded, frames = trained_on([today], start)
    model, score = recorded.conclude(), recorded.sitting.score
    assert all(frame.probabilities for frame in frames[20:])
    assert score.scored >= 10 and score.accuracy >= 0.7
    assert np.mean([frame.status == "ok" for frame in frames[-300:]]) > 0.9
    assert (model.classes, model.eeg) == (classes, today.eeg)
    assert model.scores["n_trials"] == 20 + len(today.cues)
    assert [each["trials"] for each in model.history] == [20, len(today.cues)]
    assert [each["name"] for each in model.sources] == ["day0", "day2"]


def test_a_class_stays_unless_it_is_dropped():
    start, today = calibrate(sitting(0, 6, (*HANDS, "rest")), decoder="auto"), sitting(1, 2)
    assert trained_on([today], start)[0].conclude().classes == (*HANDS, "rest")
    recorded, frames = trained_on([today], start, HANDS)
    assert recorded.conclude().classes == tuple(frames[30].probabilities) == HANDS


def test_a_failed_refit_loses_no_trial(start, monkeypatch, caplog):
    real, calls = learner.refit, []

    def fails_at_first(*arguments):
        calls.append(1)
        return real(*arguments) if len(calls) > 1 else 1 / 0

    monkeypatch.setattr(learner, "refit", fails_at_first)
    recorded, frames = trained_on([sitting(3, 2)], start)
    assert "the refit failed" in caplog.text and frames[-1].probabilities
    assert recorded.conclude().scores["n_trials"] == 24


def test_a_dead_electrode_is_left_out_and_a_hole_costs_one_trial():
    recording = sitting(4, 7)
    recording.signal[:, recording.channels.index("FC3")] = 5.0
    recording.signal[(at := recording.cues[12].sample + 100) : at + 100] = np.nan
    recorded, frames = trained_on([recording])
    model = recorded.conclude()
    assert "FC3" not in model.eeg and model.scores["n_trials"] == 13
    assert len(frames) == len(recording.signal) // 10


def test_a_long_pause_and_a_file_with_no_cue_cost_no_trial(start):
    today = sitting(5, 1, pause_s=80.0)
    idle = replace(today, signal=today.signal[-1000:], cues=())
    recorded, _ = trained_on([idle, today], start)
    assert recorded.conclude().scores["n_trials"] == 22


def test_too_few_trials_give_no_model():
    recorded, _ = trained_on([sitting(trials=2)])
    with pytest.raises(UserError, match="five trials of each class"):
        recorded.conclude()


def test_classes_that_the_files_do_not_cue_are_refused_at_once():
    with pytest.raises(UserError, match="no cue of feet; choose --classes from left_hand, right"):
        trained_on([sitting(trials=1)], classes=("left_hand", "feet"))


def test_trials_that_were_learned_are_skipped_and_make_no_row(first, start, caplog):
    today = replace(sitting(6, 2), date="2030-01-02")
    today.signal[(at := today.cues[1].sample) - 50 : at + 400] = np.nan  # it leaves no fingerprint
    half = replace(today, signal=today.signal[: today.cues[2].sample - 100], cues=today.cues[:2])
    known = replace(first[0], date="2030-01-01")
    model = trained_on([known, half, today, today], start)[0].conclude()
    assert [(each["date"], each["trials"]) for each in model.history[1:]] == [("2030-01-02", 4)]
    assert model.scores["n_trials"] == 23 and len(model.sources) == 3
    for words in ("20 of 20", "2 of 4", "4 of 4"):
        assert f"skipped {words} trials" in caplog.text
    assert trained_on([today], model)[0].nothing_new


def test_each_day_has_its_row_and_commands_count_as_in_evaluate(start, monkeypatch):
    monkeypatch.setattr(learner.Learner, "learn", lambda _: None)  # so that one model decodes all
    days = [replace(sitting(n, 4, pause_s=6.0), date=f"2030-01-0{n}") for n in (8, 7)]
    days = [replace(day, cues=day.cues[::2]) for day in days]  # uncued imagery gives false commands
    start = replace(start, above_chance=True)
    model = trained_on(days, start)[0].conclude()
    assert model.date == "2030-01-08"
    for entry, day in zip(model.history[1:], days[::-1], strict=True):
        found = evaluate(start, day)["commands"]
        assert (entry["date"], entry["hit_rate"]) == (day.date, found["hit_rate"])
        assert entry["idle_s"] == pytest.approx(found["rest_s"], rel=0.05)
        assert entry["false_per_minute"] == pytest.approx(found["false_per_minute"], rel=0.05)
        assert entry["false_per_minute"] > 0
