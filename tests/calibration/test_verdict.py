import pytest

from online_bci.calibration.verdict import advice_without, command_facts, verdict_on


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
    assert found["verdict"].startswith(f"Fit for {fit_for}: {figures[0]:.0%} hits")


@pytest.mark.parametrize(
    ("figures", "needs"),
    [
        ((0.39, 0.0, 2.7, 3.8), "A game needs 60% hits and at most 2.5 false commands a minute."),
        ((0.9, 0.2, 0.5, 1.0), "A game needs at most 10% wrong commands."),
        ((0.9, 0.0, 0.0, 9.0), "A game needs more idle time"),
        ((0.27, 0.17, 1.5, 3.4), "Practice needs twice the hits"),
        ((0.1, 0.0, 9.0, 11.0), "Practice needs 25% hits and at most 6 false commands a minute."),
    ],
)
def test_the_advice_names_what_the_next_level_needs(figures, needs):
    assert judged(*figures)["advice"].startswith(needs)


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


def test_it_says_how_much_idle_time_the_rate_rests_on():
    assert (
        "1.0 false commands a minute over 9.0 min of idle time (at most 1.7"
        in judged(0.7, 0, 1, 1.7)["verdict"]
    )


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
