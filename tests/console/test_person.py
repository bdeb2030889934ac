"""What a person's profile follows, and what it refuses before any sitting."""

import re
import sys
from dataclasses import replace
from unittest.mock import Mock

import pytest

from online_bci import calibrate, save_model
from online_bci.acquisition import boards
from online_bci.console.folder import Folder
from online_bci.console.morning import Morning, Run, _sentence
from online_bci.console.person import Person
from online_bci.errors import UserError
from online_bci.profile import Pace, check_key
from online_bci.recordings.simulator import simulate_session
from tests.console.rig import Console

NAME = "O'Brien"
MODEL = f"models/{NAME}/first.bci"
CLASSES = ("left_hand", "right_hand")
TEXT = f"""model = "{MODEL}"
[headset]
simulated = true
[keys]
right_hand = "space"
"""
PARTS = {"sitting": None, "calibration": None, "budgets": {}}


@pytest.fixture(scope="module")
def model():
    session = simulate_session(classes=CLASSES, trials_per_class=20)
    return replace(calibrate(session, decoder="fbcsp"), person=NAME, date="2020-02-03")


@pytest.fixture
def state(tmp_path, model):
    save_model(model, tmp_path / MODEL)
    state = Mock(folder=Folder(tmp_path), source=Mock(monitor=None))
    state.describe_model.return_value = {"classes": CLASSES}
    state.view.return_value = PARTS
    return state


def write(folder, text):
    (folder / "profiles").mkdir(exist_ok=True)
    (folder / "profiles" / f"{NAME}.toml").write_text(text)


def person_with(state, text):
    write(state.folder.root, text)
    person = Person(state, NAME)
    person.follow(PARTS)
    return person


def first_problem(state, person):
    run = Run(state, person, None, recalibrate=True)
    next(run.steps)
    state.recalibrate.assert_not_called()
    return run.problem


@pytest.mark.parametrize("step", ["calibration", "sitting"])
@pytest.mark.parametrize(
    ("has_one", "owner", "taken"),
    [(True, None, False), (True, NAME, True), (False, None, True), (False, "Bo", False)],
)
def test_a_model_of_nobody_can_only_be_the_first(state, model, step, has_one, owner, taken):
    root = state.folder.root
    save_model(replace(model, person=owner), root / "models/new.bci")
    if not has_one:
        (root / MODEL).unlink()
    person = person_with(state, TEXT if has_one else "")
    before = person.profile
    person.follow(PARTS | {step: {"result": {"model": "models/new.bci"}}})
    assert person.profile.model == "models/new.bci" if taken else person.profile == before


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"space"', '"ctrl+spacebar"', r"line 5: 'spacebar' is not a key; did you mean 'space'\?$"),
        ("right_hand", "right", r"line 5: .*'right'.*use left_hand or right_hand\.$"),
        ("simulated = true", 'board = "cytn"', r"line 3: .*did you mean 'cyton'\?$"),
        ("simulated = true", 'board = "cyton"', "line 3: .*needs its serial port"),
    ],
)
def test_a_mistake_is_named_with_its_line_before_the_sitting(state, monkeypatch, old, new, words):
    if "board" in new:
        pytest.importorskip("brainflow")
    monkeypatch.setitem(sys.modules, "pynput", None)
    person = person_with(state, TEXT.replace(old, new))
    problem = first_problem(state, person)
    assert re.search(words, problem.what)
    assert problem.advice == "Mend the profile."
    write(state.folder.root, TEXT)
    person.follow(PARTS)
    assert person.trouble is None


def test_without_brainflow_a_board_is_not_blamed_on_its_battery(state, monkeypatch):
    monkeypatch.setitem(sys.modules, "brainflow", None)
    monkeypatch.setattr(boards, "load", boards.load.__wrapped__)
    person = person_with(state, TEXT.replace("simulated = true", 'board = "cytn"'))
    problem = first_problem(state, person)
    assert "BrainFlow is not installed" in problem.what
    assert "battery" not in problem.advice


def test_wrong_keys_are_not_saved_and_right_ones_mend_the_profile(state):
    person = person_with(state, TEXT.replace("space", "spacebar"))
    morning = Mock(_person=person)
    for keys in ({"left_hand": "spacebar"}, {"right": "space"}):
        with pytest.raises(UserError, match="is not a"):
            Morning.choose_output(morning, keys, False, "")
    assert person.profile.keys == {"right_hand": "spacebar"}
    Morning.choose_output(morning, {"left_hand": "Return"}, False, "")
    person.follow(PARTS)
    assert person.trouble is None


@pytest.mark.parametrize("chord", ["é", "+", "ctrl++", "Escape", "shift_r+f12", "left_click"])
def test_every_kind_of_key_passes(chord):
    assert check_key("feet", chord, ()) is None


def test_a_missing_model_points_to_the_persons_newest(state, model):
    save_model(replace(model, person="Bo"), state.folder.root / "models" / NAME / "other.bci")
    what = first_problem(state, person_with(state, TEXT.replace("first", "gone"))).what
    assert f'gone.bci is missing; to use the newest that is left, write model = "{MODEL}"' in what


def test_the_length_of_the_sitting_follows_its_pace():
    assert Pace().duration_s(CLASSES) == 4 + 60 + 4 + 12 * 8
    assert Pace(rest_s=0, trials=2, jitter_s=0).duration_s(CLASSES) == 4 + 4 * 7.5


def test_a_question_gets_no_second_stop():
    assert _sentence("did you mean 'keys'?") == "Did you mean 'keys'?"


def test_the_page_words_a_mistake_the_pace_and_how_to_imagine(page, tmp_path, model):
    from playwright.sync_api import expect

    save_model(replace(model, above_chance=True), tmp_path / MODEL)
    write(tmp_path, "[kyes]\n")
    with Console(tmp_path, "--person", NAME) as console:
        page.goto(console.url)
        detail = page.locator("#morning-detail")
        expect(detail).to_contain_text("did you mean 'keys'? This page")
        write(tmp_path, TEXT.replace('right_hand = "space"', "[sitting]\nrest_s = 3\ntrials = 4"))
        expect(detail).to_contain_text("about 75 seconds")
        page.evaluate(
            "import('./link.js').then(({ ask }) => ask('start_morning', { recalibrate: false }))"
        )
        expect(detail).to_contain_text("go to Use, and press a digit key", timeout=60_000)
