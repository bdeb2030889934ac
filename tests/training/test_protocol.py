from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from online_bci.errors import UserError
from online_bci.training.protocol import ProtocolSettings, Schedule, plan

CLASSES = ("left_hand", "right_hand", "rest")


def test_the_default_is_the_graz_protocol():
    steps = plan(ProtocolSettings(seed=1))
    shown = [(step.kind, step.duration_s) for step in steps if step.kind != "ready"]
    assert shown[:6] == [
        ("eyes_open", 30),
        ("eyes_closed", 30),
        ("eye_movements", 30),
        ("baseline", 30),
        ("cross", 2),
        ("cue", 4),
    ]
    pauses = {step.duration_s for step in steps if step.kind == "pause"}
    assert len(pauses) == 80 and min(pauses) >= 1.5 and max(pauses) <= 2.5
    assert [step.run for step in steps if step.kind == "break"] == [1, 2, 3]


@pytest.mark.parametrize(
    ("settings", "wanted"),
    [
        ({}, [(0, 30), (60, 30)]),
        ({"runs": 1, "block_s": 5}, [(0, 5), (20, 5)]),
        ({"runs": 2, "block_s": 0, "idle_s": 9}, [(0, 9), (20, 9)]),
        ({"block_s": 0}, []),
        ({"idle_s": 0}, []),
    ],
)
def test_doing_nothing_comes_twice_with_trials_between(settings, wanted):
    steps = plan(protocol := ProtocolSettings(**settings, jitter_s=0))
    idle = [index for index, step in enumerate(steps) if step.opens == ("baseline",)]
    assert [(sum(s.kind == "cue" for s in steps[:i]), steps[i].duration_s) for i in idle] == wanted
    assert sum(step.duration_s for step in steps) == pytest.approx(protocol.duration_s)


def test_runs_are_balanced_and_shuffled():
    settings = ProtocolSettings(CLASSES, runs=3, trials=5, jitter_s=0, seed=4)
    steps = plan(settings)
    orders = [tuple(s.label for s in steps if s.label and s.run == run) for run in (1, 2, 3)]
    assert all(Counter(order) == dict.fromkeys(CLASSES, 5) for order in orders)
    assert len(set(orders)) == 3
    assert [step.trial for step in steps if step.label] == list(range(1, settings.n_trials + 1))
    assert sum(step.duration_s for step in steps) == pytest.approx(settings.duration_s)
    assert steps == plan(settings)
    assert plan(ProtocolSettings()) != plan(ProtocolSettings())


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"classes": ("feet",)}, "from 2 to 32 classes"),
        ({"classes": ("feet", "feet")}, "twice"),
        ({"classes": ("feet", "trial_end")}, "protocol's markers"),
        ({"classes": ("feet", "a\x1b[2J")}, "plain text"),
        ({"idle_s": -1}, "idle cannot"),
        ({"runs": 0}, "0 runs"),
        ({"imagery_s": 2.0}, "from 2.5"),
        ({"pause_s": float("nan")}, "pause cannot"),
        ({"runs": 1000, "trials": 1000}, "hours"),
    ],
)
def test_impossible_settings_are_refused(settings, words):
    with pytest.raises(UserError, match=words):
        ProtocolSettings(**settings)


def scheduled(**settings):
    marks = []
    steps = plan(ProtocolSettings(CLASSES, seed=0, **settings))
    return Schedule(steps, lambda text, time: marks.append((text, time))), marks


def test_an_interrupted_trial_is_dropped_and_comes_again_at_the_end_of_its_run():
    schedule, marks = scheduled(runs=1, trials=1, block_s=0)
    for time in (0, 4):
        schedule.begin(time)
        schedule.advance()
    dropped = schedule.step.label
    schedule.begin(6)
    schedule.begin(6.5)
    schedule.interrupt(7)
    assert marks == [("run_start", 0), (dropped, 6), ("trial_dropped", 7)]
    assert (schedule.step.kind, schedule.step.trial) == ("cross", 1)
    while schedule.step:
        schedule.begin(10)
        schedule.advance()
    assert [text for text, _ in marks[-2:]] == [dropped, "trial_end"]
    assert (schedule.trials_done, schedule.trials_dropped) == (3, 1)


def test_a_trial_that_had_its_time_is_kept_with_its_true_length():
    schedule, marks = scheduled(runs=1, trials=1, block_s=0)
    for time in (0, 4, 6):
        schedule.begin(time)
        schedule.advance()
    schedule.interrupt(60)
    assert marks[-1] == ("trial_end", 10)
    assert schedule.step.kind == "pause"


@given(
    st.lists(st.sampled_from(["begin", "begin", "advance", "advance", "interrupt"]), min_size=60)
)
def test_any_interruptions_leave_a_balanced_session_with_paired_markers(actions):
    schedule, marks = scheduled(runs=2, trials=2)
    for time, action in enumerate([*actions, *["begin", "advance"] * 54]):
        schedule.advance() if action == "advance" else getattr(schedule, action)(time)
    assert schedule.step is None and schedule.remaining_s == 0
    texts = [text for text, _ in marks]
    assert texts.count("run_start") == 2
    texts = [text for text in texts if text != "run_start"]
    pairs = list(zip(texts[::2], texts[1::2], strict=True))
    assert all((end == "block_end") == (start not in CLASSES) for start, end in pairs)
    assert Counter(start for start, end in pairs if end == "trial_end") == dict.fromkeys(CLASSES, 4)
    assert schedule.trials_dropped == texts.count("trial_dropped")
