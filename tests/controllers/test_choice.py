"""The chooser, on made-up frames and on one real person's trials."""

import math
import random
import subprocess
import sys
from itertools import chain, groupby, repeat

import pytest
from hypothesis import given
from hypothesis import strategies as st

from online_bci import UserError, calibrate, read_recording
from online_bci.calibration.evaluate import frames_of
from online_bci.controllers.choice import ChoiceSettings, Chooser, estimate_choice
from online_bci.frame import NO_COMMANDS, Frame

HOP_S = 0.25
GRASP, HANDS = ("right_hand", "rest"), ("left_hand", "right_hand")
MODELS = [GRASP, HANDS, (*HANDS, "rest"), (*HANDS, "feet", "tongue")]
EIGHT = list("abcdefgh")


def saying(name, classes=GRASP, sure=0.9):
    return {each: sure if each == name else (1 - sure) / (len(classes) - 1) for each in classes}


class Sitting:
    """Feeds a chooser. In `run`, `answer(prompt)` gives a cue's probabilities."""

    def __init__(self, chooser, classes=GRASP):
        self.chooser, self.classes, self.time, self.states = chooser, classes, 0.0, []
        self.run_id = "run"
        self.send()

    def send(self, probabilities=None, after_s=HOP_S, **changes):
        self.time += after_s
        probabilities = probabilities or dict.fromkeys(self.classes, 1 / len(self.classes))
        values = (1, self.run_id, 0, "", False, 0, self.time, "ok", None, probabilities)
        frame = Frame(*values, None, None, 0)
        self.state = self.chooser.step(frame._replace(**changes) if changes else frame)
        self.states.append(self.state)
        return self.state

    def run(self, answer, seconds=240, until=lambda state: state.chosen, **changes):
        end_s, said = self.time + seconds, None
        while self.time < end_s:
            said = (said or answer(self.state.prompt)) if self.state.cued else None
            if until(self.send(said, **changes)):
                break
        return self.state.chosen

    def want(self, item, sure=0.9, **options):
        return self.run(lambda prompt: saying(prompt[item], self.classes, sure), **options)


def noisy(rng, name, classes, lead, spread):
    scores = {c: math.exp(lead * (c == name) + rng.gauss(0, spread / 2**0.5)) for c in classes}
    return {c: score / sum(scores.values()) for c, score in scores.items()}


@given(st.sampled_from(MODELS), st.integers(2, 16), st.sampled_from([0.7, 0.9, 1.0]), st.data())
def test_it_chooses_what_is_wanted_at_the_promised_pace(classes, n_items, sure, data):
    items = [f"item {n}" for n in range(n_items)]
    sitting = Sitting(Chooser(items), classes)
    for wanted in data.draw(st.lists(st.sampled_from(items), min_size=2, max_size=2)):
        assert sitting.want(wanted, sure, seconds=90) == wanted
        assert (sitting.state.round, sitting.state.cued) == (1, False)
    assert sum(state.chosen is not None for state in sitting.states) == 2
    assert all(list(s.prompt) == items == list(s.belief) for s in sitting.states)
    assert all(len(set(s.prompt.values())) > 1 for s in sitting.states)
    phases = [list(own) for _, own in groupby(sitting.states, lambda state: state.cued)]
    for look, cue in zip(phases[::2], phases[1::2], strict=False):
        assert len(look) * HOP_S >= 1.5
        assert all(state.prompt == cue[0].prompt for state in look + cue)
        assert [state.left_s for state in cue] == [3.5 - n * HOP_S for n in range(14)]


def test_weak_evidence_more_items_and_caution_take_longer():
    def seconds(items=EIGHT, sure=0.95, caution=1):
        sitting = Sitting(Chooser(items, settings=ChoiceSettings(caution=caution)))
        assert sitting.want("a", sure) == "a"
        return sitting.time

    assert seconds(["a", "b"]) < seconds() < min(seconds(sure=0.6), seconds(caution=20))


@pytest.mark.parametrize("classes", MODELS)
@pytest.mark.parametrize("sure", [None, 0.6, 0.9, 1.0])
@pytest.mark.parametrize("asleep", [False, True])
def test_a_flat_or_stuck_model_chooses_nothing(classes, sure, asleep):
    for name in classes[-2:]:
        sitting = Sitting(Chooser(EIGHT[:4], asleep), classes)
        stuck = saying(name, classes, sure or 1 / len(classes))
        assert sitting.run(lambda _, stuck=stuck: stuck, 200) is None
        assert sitting.state.asleep == asleep
        assert sitting.state.idle_s > 100


@pytest.mark.parametrize(("lead", "spread"), [(0, 0.1), (2.2, 0), (9, 0)])
def test_a_model_at_chance_seldom_chooses(lead, spread):
    chosen = 0
    for seed in range(20):
        rng = random.Random(seed)

        def answer(_, rng=rng):
            return noisy(rng, rng.choice(HANDS), HANDS, lead, spread)

        chosen += bool(Sitting(Chooser(EIGHT[:4]), HANDS).run(answer, 150))
    assert chosen <= 1


def test_long_idling_does_not_stand_in_the_way():
    sitting = Sitting(Chooser(EIGHT))
    assert sitting.run(lambda _: saying("rest"), 1200) is None
    assert sitting.want("c", seconds=120) == "c"
    assert sitting.state.idle_s == 0


def test_a_model_that_leans_to_one_class_is_learned():
    def seconds(sitting, wanted):
        def answer(prompt):
            return saying("rest", sure=0.92 if prompt[wanted] == "rest" else 0.65)

        started = sitting.time
        assert sitting.run(answer) == wanted
        sitting.chooser.set_items(EIGHT[::-1])
        return sitting.time - started

    known = Sitting(Chooser(EIGHT))
    seconds(known, "a")
    as_strangers = sum(seconds(Sitting(Chooser(EIGHT)), wanted) for wanted in "bcde")
    assert sum(seconds(known, wanted) for wanted in "bcde") < 0.9 * as_strangers


@pytest.mark.parametrize(
    ("changes", "outcome"),
    [
        ({"status": "artifact"}, "bad_signal"),
        ({"status": "warming_up"}, "bad_signal"),
        ({"status": "bad_signal", "reason": "not_above_chance"}, "bad_signal"),
        ({"reason": "closed_eyes"}, "held_back"),
        ({"reason": "a_later_guard"}, "held_back"),
        ({"detail": "commands are held back"}, "held_back"),
        ({"reason": "not_above_chance"}, "counted"),
        ({"detail": NO_COMMANDS}, "counted"),
    ],
)
def test_which_frames_are_evidence(changes, outcome):
    sitting = Sitting(Chooser(EIGHT))
    assert sitting.want("b", seconds=90, **changes) == ("b" if outcome == "counted" else None)
    assert sitting.state.outcome == outcome
    assert outcome == "counted" or sitting.state.belief == sitting.states[0].belief


def test_probabilities_that_are_no_numbers_are_no_evidence():
    sitting = Sitting(Chooser(EIGHT))
    assert sitting.run(lambda _: dict.fromkeys(GRASP, math.nan), 20) is None
    assert sitting.state.outcome == "bad_signal"


@pytest.mark.parametrize(
    ("changes", "outcome"),
    [
        ({"after_s": 2}, "gap"),
        ({"after_s": -5}, "gap"),
        ({"time": math.nan}, "gap"),
        ({"status": "no_signal"}, "gap"),
        ({"run_id": "other"}, "new_run"),
    ],
)
def test_a_break_starts_the_round_again(changes, outcome):
    sitting = Sitting(Chooser(EIGHT))
    sitting.want("a", until=lambda state: state.round == 2 and state.cued and state.left_s < 0.5)
    before, sitting.run_id = sitting.state, changes.get("run_id", "run")
    assert sitting.send(**changes).outcome == outcome
    for _ in range(5):
        state = sitting.send()
        assert not state.cued
        assert (state.prompt, state.belief, state.round) == (before.prompt, before.belief, 2)
    assert sitting.want("a") == "a"


def test_other_classes_another_model_or_a_long_silence_end_the_choice():
    for changes in [{"probabilities": saying("left_hand", HANDS)}, {"model_id": "new"}, {}]:
        sitting = Sitting(Chooser(EIGHT))
        sitting.want("a", until=lambda state: state.round == 4 and state.cued, model_id="old")
        state = sitting.send(after_s=HOP_S if changes else 300, **changes)
        assert (state.round, state.cued, len(set(state.belief.values()))) == (1, False, 1)
        assert set(state.prompt.values()) == set(changes.get("probabilities", GRASP))


def test_there_is_no_cue_before_the_classes_are_named_or_while_the_round_restarts():
    chooser = Chooser(EIGHT)
    for n in range(40):
        state = chooser.step(Frame(1, "", n, "", False, 0, n / 4, "warming_up", *[None] * 4, 0))
        assert (state.prompt, state.cued) == ({}, False)
    sitting = Sitting(chooser)
    for _ in range(40):
        chooser.restart_round()
        assert not sitting.send().cued


@pytest.mark.parametrize("classes", MODELS)
def test_sleep_and_wake(classes):
    chooser = Chooser(["yes", "no", "sleep"], asleep=True, sleep_item="sleep")
    sitting = Sitting(chooser, classes)
    for _ in range(2):
        assert list(sitting.state.prompt) == ["wake"]
        sitting.want("wake", seconds=50, until=lambda state: not state.asleep)
        assert list(sitting.state.prompt) == ["yes", "no", "sleep"]
        sitting.want("sleep", seconds=60, until=lambda state: state.asleep)
    assert chooser.state.asleep and not any(state.chosen for state in sitting.states)
    chooser.wake()
    assert sitting.want("no") == "no"
    chooser.sleep()
    assert list(chooser.state.prompt) == ["wake"]


@pytest.mark.parametrize("classes", MODELS)
@pytest.mark.parametrize("sure", [0.7, 0.9])
def test_waking_and_then_doing_nothing_chooses_nothing(classes, sure):
    sitting = Sitting(Chooser(EIGHT, asleep=True), classes)
    sitting.want("wake", sure, until=lambda state: not state.asleep)
    assert not sitting.state.asleep
    assert sitting.run(lambda _: saying(classes[-1], classes, sure), 120) is None


def test_a_carer_sets_the_pace():
    sitting = Sitting(Chooser(EIGHT))
    sitting.chooser.set_pace(look_s=3, imagine_s=5)
    sitting.want("a", until=lambda state: state.round == 2)
    assert sitting.time == 2 * HOP_S + 3 + 5


@pytest.mark.parametrize(
    "make",
    [
        *(lambda x=x: Chooser(x) for x in ([], ["a"], "ab", None, ["a", "a"], ["a", " "], [1, 2])),
        lambda: Chooser(map(str, range(33))),
        lambda: Chooser(EIGHT, sleep_item="z"),
        lambda: Chooser(EIGHT).set_pace(1.4, 4),
        lambda: ChoiceSettings(imagine_s=2),
        lambda: ChoiceSettings(caution=math.nan),
        lambda: estimate_choice(HANDS, [("feet", [[0.5, 0.5]])]),
        lambda: estimate_choice(HANDS, [], 1),
    ],
)
def test_bad_arguments_are_refused(make):
    with pytest.raises(UserError):
        make()


def test_it_needs_no_numpy():
    code = "import sys, online_bci.controllers.choice; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_estimate_is_near_what_the_chooser_does():
    rng = random.Random(0)

    def trials(lead):
        return [(c, [list(noisy(rng, c, GRASP, lead, 1.5).values())]) for c in GRASP * 100]

    good, times = trials(1.6), []
    for wanted in EIGHT * 3:
        sitting = Sitting(Chooser(EIGHT))
        if sitting.run(lambda prompt, w=wanted: noisy(rng, prompt[w], GRASP, 1.6, 1.5)) == wanted:
            times.append(sitting.time)
    estimate = estimate_choice(GRASP, good, 8)
    assert estimate == pytest.approx((sum(times) / len(times), len(times) / 24), rel=0.25)
    assert estimate_choice(GRASP, good).seconds < estimate.seconds
    lost = [(name, [[math.nan] * 2]) for name, _ in good]
    assert estimate_choice(GRASP, good + lost, 8).seconds > 1.5 * estimate.seconds
    for useless in (trials(0), lost, good[::2], []):
        assert estimate_choice(GRASP, useless) is None


def test_a_real_person_chooses_and_rests(data):
    events = "OVTK_GDF_Right=right_hand,OVTK_GDF_Tongue=rest"
    first, second, later, _ = sorted((data / "grasp").glob("sub-04_*.edf"))
    run = read_recording(later, events=events)
    frames = list(frames_of(calibrate([first, second], decoder="auto", events=events), run))
    trials, rng = {name: [] for name in GRASP}, random.Random(0)
    for cue in run.cues:
        start = round(cue.sample / run.rate_hz / 0.08)
        trials[cue.label].append(frames[start : start + 50])

    def first_choice(answer, seconds):
        chooser = Chooser(EIGHT)
        state, source = chooser.state, repeat(trials["rest"][0][-1])
        for n in range(round(seconds / 0.08)):
            was_cued, state = state.cued, chooser.step(next(source)._replace(time=n * 0.08))
            if state.chosen:
                break
            if state.cued != was_cued:
                trial = rng.choice(trials[answer(state.prompt) if state.cued else "rest"])
                source = chain(trial, repeat(trial[-1]))
        return state.chosen

    assert [first_choice(lambda prompt, w=w: prompt[w], 120) for w in EIGHT] == EIGHT
    assert first_choice(lambda _: "rest", 1200) is None
