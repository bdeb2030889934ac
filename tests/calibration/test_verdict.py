import random
import re
from dataclasses import replace
from importlib.util import find_spec

import pytest

from online_bci.calibration.confounds import _FINDINGS
from online_bci.calibration.verdict import (
    advice_without,
    command_facts,
    in_present_words,
    verdict_on,
)
from online_bci.controllers.notices import WARNINGS
from online_bci.engine.model_file import look_at_model
from tests.support import ROOT


def judged(hits, wrong, false, upper, **others):
    rates = {"hit_rate": hits, "wrong_rate": wrong, "false_per_minute": false}
    commands = rates | {"false_per_minute_upper": upper, "rest_s": 540.0}
    scores = {"above_chance": True, "n_trials": 200, "classes": ["feet", "rest"], "kappa": 0.9}
    return verdict_on(scores | {"commands": commands} | others)


@pytest.mark.parametrize(
    ("figures", "fit_for"),
    [
        ((0.75, 0.02, 1.0, 1.7), "a game"),
        ((0.39, 0.0, 2.7, 3.8), "practice"),
        ((0.9, 0.2, 0.5, 1.0), "practice"),
        ((0.9, 0.0, 0.0, 9.0), "practice"),  # too little idle time to vouch for it
        ((0.9, 0.0, None, None), "practice"),
        ((0.3, 0.25, 1.0, 1.7), "nothing yet"),
        ((0.1, 0.0, 0.2, 0.7), "nothing yet"),
        ((0.9, 0.0, 9.0, 11.0), "nothing yet"),
    ],
)
def test_the_commands_decide_whatever_the_kappa(figures, fit_for):
    found = judged(*figures)
    assert found["fit_for"] == fit_for
    assert found["verdict"].startswith(f"Fit for {fit_for}: {figures[0]:.0%} of tries")


@pytest.mark.parametrize(
    ("figures", "needs"),
    [
        ((0.39, 0.0, 2.7, 3.8), "A game needs 60% hits and 2.5 false commands a minute or fewer."),
        ((0.9, 0.2, 0.5, 1.0), "A game needs 10% wrong commands or fewer."),
        ((0.9, 0.0, 0.0, 9.0), "A game needs more idle time"),
        ((0.27, 0.17, 1.5, 3.4), "Practice needs twice the hits"),
        ((0.1, 0.0, 9.0, 11.0), "Practice needs 25% hits and 6 false commands a minute or fewer."),
    ],
)
def test_the_statistics_name_what_the_next_level_needs(figures, needs):
    assert needs in judged(*figures)["statistics"]


@pytest.mark.parametrize(
    ("trials", "cause"),
    [
        ({"n_undecided": 150}, "bad signal left 150 of 200"),
        ({"confusion": [[190, 10], [0, 0]]}, "trials of feet alone"),
        ({"confusion": [[50, 50], [50, 50]], "n_undecided": 3}, "guessing could score as well"),
    ],
)
def test_trials_that_can_prove_nothing_are_not_blamed_on_the_person(trials, cause):
    found = judged(0.9, 0.0, 0.0, 1.0, above_chance=False, **trials)
    assert cause in found["verdict"] and found["fit_for"] == "nothing yet"


def test_a_calibration_at_chance_shows_no_hits_that_it_would_not_give(model):
    assert "Hits" in command_facts(model.scores)
    assert list(command_facts(model.scores | {"above_chance": False})) == ["Commands"]


def test_a_rate_of_false_commands_is_given_only_with_true_rest():
    tested, untested = judged(0.7, 0, 1, 1.7, true_rest_s=60), judged(0.7, 0, 1, 1.7)
    assert "1.0 false commands a minute in 9.0 min of idle time" in tested["statistics"]
    assert "60 s was true rest" in tested["statistics"] and "untested" not in str(tested)
    assert "false commands a minute" not in str(untested)
    assert untested["verdict"].endswith("but rest is untested.")
    assert untested["advice"].startswith("Add a minute of rest with 'online-bci recalibrate'")


def test_good_commands_that_lack_only_idle_time_are_sent_to_rest_and_not_to_more_trials():
    assert judged(0.99, 0, None, None)["advice"].startswith("Add a minute of rest")
    assert judged(0.99, 0, 2, 5, true_rest_s=30)["advice"].startswith("To be surer")


def test_a_model_too_weak_for_commands_may_be_fit_for_choosing():
    choice = {"yes_or_no": {"seconds": 38.0, "success": 0.7}}
    weak, good = judged(0.1, 0, 0.2, 0.7, **choice), judged(0.7, 0, 1, 1.7, **choice)
    assert "about 40 s for yes or no, in 7 tries of 10" in weak["verdict"]
    assert weak["fit_for"] == "nothing yet" and "about 40 s for yes or no" in good["advice"]


def test_the_advice_starts_with_choosing_even_where_there_is_no_estimate():
    for estimate, words in ((None, "worth a try"), ({"seconds": 38, "success": 1}, "about 40 s")):
        assert words in judged(0.4, 0, 1, 1.7, yes_or_no=estimate)["advice"].split(". ")[0]


def test_calibration_estimates_a_choice(model):
    assert 4 < model.scores["yes_or_no"]["seconds"] < 60
    assert "s for yes or no" in model.scores["advice"]


def any_scores(chance):
    def near(*limits):
        return max(chance.choice(limits) + chance.uniform(-0.01, 0.01), 0)

    false = chance.choice([None, near(0, 2.5, 6), chance.uniform(0, 9)])
    commands = {
        "hit_rate": chance.choice([near(0.25, 0.6), chance.random()]),
        "wrong_rate": chance.choice([near(0, 0.1), chance.random() / 2]),
        "false_per_minute": false,
        "false_per_minute_upper": None if false is None else false + chance.uniform(0.3, 4),
        "rest_s": 0 if false is None else chance.uniform(60, 900),
    }
    held = {"held_back_share": chance.random() ** 4, "held_back_detail": "keep still"}
    calibration = {"cv_kappa": 0.5, "decoder": chance.choice(["auto", "fbcsp"])}
    return {
        "classes": ["feet", "rest"],
        "n_trials": chance.randint(8, 300),
        "kappa": chance.random(),
        "above_chance": chance.random() < 0.8,
        "confounds": ["Jaw."] * (chance.random() < 0.1),
        "commands": commands,
        "true_rest_s": 0 if false is None else chance.choice([0, 3, 58]),
        "yes_or_no": chance.choice([None, {"seconds": 30, "success": chance.random()}]),
        **chance.choice([calibration, held | {"gives_commands": chance.random() < 0.9}]),
    }


def test_no_verdict_contradicts_its_figures_or_promises_what_it_did_not_see():
    chance, levels = random.Random(20), set()
    for _ in range(3000):
        scores = any_scores(chance)
        found, commands = verdict_on(scores), scores["commands"]
        verdict, plain = found["verdict"], f"{found['verdict']} {found['advice']}"
        text = f"{plain} {found['statistics']}"
        levels.add(found["fit_for"])
        assert verdict.endswith(".") and ". " not in verdict and found["advice"]
        assert plain.count("online-bci recalibrate") <= 1 and "but which" not in verdict
        assert "at most" not in text and "false commands a minute" not in plain
        if scores.get("held_back_share", 0) >= 0.1:
            assert "held back" in found["advice"] and "recalibrate" in found["advice"]
        gives = scores.get("gives_commands", True)
        if scores["confounds"] or not (scores["above_chance"] and gives):
            assert found["fit_for"] == "nothing yet" and re.search("chance|brain", verdict)
            assert "yes or no" not in text and found["yes_or_no"] is None
            continue
        hits, wrong = map(int, re.match(r"(\d+)% hits, (\d+)%", found["statistics"]).groups())
        false = float(f"{commands['false_per_minute'] or 0:.1f}")
        assert f"{commands['hit_rate']:.0%} of tries" in verdict and "another day" in plain
        assert ("rest is untested" in verdict) == (scores["true_rest_s"] < 15)
        assert ("It gave" in text) == (scores["true_rest_s"] >= 15)
        if found["fit_for"] == "a game":
            assert hits >= 60 and wrong <= 10 and false <= 2.5 and " needs " not in text
            continue
        # Any lower level has a reason, and the reason is true of the printed figures.
        assert re.search("too few|wrong one|none is meant|too little idle", verdict)
        least, most = (60, 2.5) if found["fit_for"] == "practice" else (25, 6)
        assert ("too few" in verdict) == (f"needs {least}% hits" in text) == (hits < least)
        assert (f"{most:g} false commands a minute or fewer" in text) == (false > most)
    assert levels == {"a game", "practice", "nothing yet"}


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("tests/engine/format-*/*.bci")), ids=lambda path: path.stem
)
def test_the_verdict_of_an_earlier_release_is_reworded(path):
    if path.stem == "ica-cwt-cnn" and not find_spec("torch"):
        pytest.skip("the cnn extra is not installed")
    model = look_at_model(path)
    now = in_present_words(model.scores)
    assert not re.search("at most|somewhat lower|for control", now["verdict"] + now["advice"])
    assert ("untested" in now["verdict"]) == model.above_chance
    assert now["fit_for"] == model.scores.get("fit_for", now["fit_for"])
    assert model.warnings == (() if model.above_chance else ("not_above_chance",))


@pytest.mark.parametrize("kind", _FINDINGS)
def test_a_confound_is_a_warning_whether_stored_as_a_word_or_only_as_a_sentence(model, kind):
    earlier = {"confounds": [_FINDINGS[kind]], "confound_kinds": None}
    present = {"confounds": ["In other words."], "confound_kinds": [kind]}
    for scores in (earlier, present):
        assert replace(model, scores=model.scores | scores).warnings == (kind,)
    assert model.warnings == () and "do not rely" in WARNINGS[kind]


@pytest.mark.parametrize(
    "doubt", [{"above_chance": False}, {"gives_commands": False}, {"confounds": ["Jaw."]}]
)
def test_a_doubtful_model_is_fit_for_nothing(doubt):
    found = judged(1.0, 0.0, 0.0, 0.3, **doubt)
    assert found["fit_for"] == "nothing yet"
    assert found["verdict"].startswith("Fit for nothing yet")


def test_with_four_classes_the_best_pair_is_named_with_its_figures(model):
    pair = model.scores["best_pair"]
    assert pair["kappa"] > model.scores["kappa"]
    assert " and ".join(pair["classes"]) in model.scores["advice"]
    assert f"{pair['commands']['hit_rate']:.0%} hits" in model.scores["advice"]


@pytest.mark.parametrize(
    ("dropped", "changes", "named"),
    [
        (["C3"], {}, True),
        ([], {}, False),
        (["C3"], {"fit_for": "a game"}, False),
        (["C3"], {"confounds": ["Jaw."]}, False),
        (["C3"], {"gives_commands": False}, False),
    ],
)
def test_a_poor_score_names_the_dropped_channel(dropped, changes, named):
    poor = {"fit_for": "practice", "advice": "Practise.", "confounds": [], "gives_commands": True}
    advice = advice_without(dropped, poor | changes)
    assert advice.startswith("Dropping C3 may") == named
    assert advice.endswith("Practise.")
