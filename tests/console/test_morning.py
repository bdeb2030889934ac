"""One person's one button, with the installed console, real LSL, Chromium and real key events."""

import os
import re
from contextlib import contextmanager, suppress
from dataclasses import replace
from unittest.mock import Mock

import pytest

from online_bci import calibrate, load_model, save_model
from online_bci.console.morning import Run, doubts_about
from online_bci.profile import (
    Channels,
    Pace,
    Profile,
    SimulatedHeadset,
    StreamHeadset,
    load_profile,
    profile_path,
    save_profile,
)
from online_bci.recordings.simulator import SimulatedPerson, simulate_session, write_fif
from tests.console.rig import Console, children_of, go_on_until, press, sending, shoot
from tests.controllers.rig import x_window
from tests.support import assert_refused, run, wait_for

NAME = "Zoë O'Brien"
MODEL = f"models/{NAME}/first.bci"
CLASSES = ("left_hand", "right_hand")
PROFILE = Profile(
    model=MODEL,
    classes=CLASSES,
    headset=SimulatedHeadset(),
    keys={"right_hand": "space"},
    sitting=Pace(rest_s=10, trials=4, cross_s=0.3, imagery_s=3.2, pause_s=0.5, jitter_s=0),
)
NO_DESKTOP = {name: value for name, value in os.environ.items() if "DISPLAY" not in name}
ASK = "([action, fields]) => import('./link.js').then(({ ask }) => ask(action, fields))"


@pytest.fixture(scope="module")
def first_day():
    return simulate_session(classes=CLASSES, trials_per_class=20)


@pytest.fixture(scope="module")
def yesterdays(first_day):
    return replace(calibrate(first_day, decoder="auto"), person=NAME, date="2020-02-03")


@contextmanager
def console_of(folder, model, env=NO_DESKTOP, **changes):
    save_model(model, folder / MODEL)
    save_profile(profile_path(folder, NAME), replace(PROFILE, **changes))
    with Console(folder, "--person", NAME, env=env) as console:
        yield console


def profile_in(folder):
    return load_profile(profile_path(folder, NAME))


def stuck(page, key):
    """Wait for the morning's next problem, which must be `key`."""
    problem = page.until(lambda state: (state["morning"]["run"] or {}).get("problem"))
    assert problem["key"] == key, problem
    return problem


def answer(page, key, given):
    page.do("answer_morning", problem=key, answer=given)


def imagine_until_pressed(page, keys):
    """As a person would, since imagery that is held after a miss only fades."""
    for name in ("right_hand", "left_hand") * 4:
        page.evaluate(ASK, ["imagine", {"name": name}])
        with suppress(AssertionError):
            return keys.expect("down space", timeout_s=10)
    pytest.fail(f"no key was pressed, and the page says: {page.inner_text('body')}")


def test_one_click_on_a_new_day_ends_in_a_key(page, tmp_path, yesterdays):
    from playwright.sync_api import expect

    page.set_viewport_size({"width": 1280, "height": 800})
    # The noise is new in each run, and a shorter sitting can leave a model that never fires.
    ample = {"sitting": replace(PROFILE.sitting, rest_s=30, imagery_s=4, pause_s=1.2)}
    ample |= {"false_per_minute": 5}
    with x_window() as window, console_of(tmp_path, yesterdays, window.env, **ample) as console:
        page.goto(console.url)
        expect(page.locator("#morning-start")).to_be_focused()
        expect(page.locator("#morning-facts")).to_contain_text(re.compile(f"{NAME}'s.*2020-02-03"))
        shoot(page, "morning-start")
        page.dblclick("#morning-start")
        page.wait_for_selector("#morning-head circle, #morning-head .good")
        shoot(page, "morning-cap")
        go_on_until(page, "#scene[data-kind=cue]")
        started = [" ".join(child.cmdline()) for child in children_of(console)]
        assert not [line for line in started if re.search("online_bci (serve|press)", line)]
        go_on_until(page, "#morning-again, #morning-live:visible")
        if "guessing" in page.inner_text("#morning-headline"):  # the noise is new in each run
            page.click("text=Go on all the same")
        expect(page.locator("#morning-headline")).to_have_text(f"{NAME} is in control")
        shoot(page, "morning-in-use")

        today = load_model(tmp_path / profile_in(tmp_path).model)
        assert (today.person, today.date > yesterdays.date) == (NAME, True)
        for doubt in doubts_about(today.scores, pressing=True):
            expect(page.locator("#morning-notices")).to_contain_text(doubt)
        assert load_model(tmp_path / MODEL).id == yesterdays.id
        assert len(list(tmp_path.glob("recordings/*/*.xdf"))) == 1

        page.reload()
        expect(page.locator("#morning-stop")).to_be_visible()
        page.focus("#morning-stop")
        page.keyboard.press("Space")  # as the person's own key would
        expect(page.locator("#morning-key")).to_have_text("space")
        window.keys.skip_output()
        imagine_until_pressed(page, window.keys)
        page.keyboard.press("Enter")
        window.keys.expect("up space")
        expect(page.locator("#morning-resume")).to_be_visible()
        assert not children_of(console)
        shoot(page, "morning-stopped")


@pytest.mark.parametrize(
    ("outcome", "fit_for", "pressing", "words"),
    [
        ("above_chance", "nothing yet", True, ["commands are poor"]),
        ("above_chance", "nothing yet", False, []),
        ("above_chance", "practice", True, []),
        ("unsure", "practice", False, ["luck"]),
    ],
)
def test_the_carer_hears_of_a_weak_day(outcome, fit_for, pressing, words):
    doubts = doubts_about({"today": {"outcome": outcome}, "fit_for": fit_for}, pressing=pressing)
    assert all(word in doubt for word, doubt in zip(words, doubts, strict=True))


def test_a_sitting_that_is_cut_short_leaves_the_earlier_model(page, tmp_path, yesterdays):
    from playwright.sync_api import expect

    page.set_viewport_size({"width": 1280, "height": 800})
    with console_of(tmp_path, yesterdays, keys={}) as console:
        page.goto(console.url)
        press(page, "#morning-start")
        wait_for(lambda: page.wait_for_timeout(50) or list(tmp_path.glob("recordings/*/*")), 60)
        page.reload()
        expect(page.locator("#morning-headline")).to_contain_text("cut short")
        expect(page.locator("#morning-again")).to_be_focused()
        page.keyboard.press("Enter")
        page.click("#stop-recording")
        expect(page.locator("#morning-headline")).to_contain_text("Nothing was learned")
        shoot(page, "morning-not-learned")
        press(page, "text=Use the earlier model")
        expect(page.locator("#morning-headline")).to_contain_text("in control")
        page.keyboard.press("Escape")
        expect(page.locator("#morning-start")).to_be_focused()
    assert profile_in(tmp_path).model == MODEL


@pytest.mark.parametrize(
    ("mirrored", "outcome", "n_done", "key"),
    [
        ("It may be mirrored.", "above_chance", 12, "mirrored"),
        (None, "chance", 12, "chance"),
        (None, "unsure", 7, "ended_early"),
    ],
)
def test_a_doubtful_sitting_is_used_only_when_the_carer_says_so(mirrored, outcome, n_done, key):
    """Only luck gives these in a real sitting, so here the console reports them."""
    result = {"model": "today.bci", "scores": {"today": {"outcome": outcome}, "verdict": ""}}
    sitting = {"mirrored": mirrored, "result": None if mirrored else result}
    state, person, models = Mock(), Mock(), ["earlier.bci"]
    state.view.return_value = {
        "sitting": sitting,
        "recording": {"trials_done": n_done, "n_trials": 12},
    }
    state.cued.learn_anyway = lambda: sitting.update(result=result)
    person.take_model, person.follow = models.append, lambda _: models.append(result["model"])
    morning = Run(state, person, None, recalibrate=True)
    judging = morning._judge_sitting("earlier.bci")
    for _ in range(3):
        next(judging)
    assert morning.problem.key == key
    assert models[-1] == ("today.bci" if key == "ended_early" else "earlier.bci")
    morning.answer = "on"
    assert list(judging) == []
    assert models[-1] == "today.bci"
    assert bool(morning.view()["warnings"]) == (outcome != "above_chance")


def test_the_first_day_writes_the_profile_from_what_is_chosen(page, tmp_path, first_day):
    from playwright.sync_api import expect

    page.set_viewport_size({"width": 1280, "height": 800})
    (tmp_path / "recordings" / NAME).mkdir(parents=True)
    write_fif(first_day, tmp_path / (recording := f"recordings/{NAME}/first_raw.fif"))
    with Console(tmp_path, "--person", NAME) as console:
        page.goto(console.url)
        expect(page.locator("#morning-headline")).to_have_text(f"{NAME}'s first day")
        shoot(page, "morning-first-day")
        press(page, "#morning-first-day .primary")
        press(page, "#simulate")
        press(page, "#edit-channels")
        page.select_option("[aria-label='Kind of channel 1']", "eog")
        press(page, "#channel-editor .primary")
        press(page, "#morning-guide a")
        expect(page.locator("#person")).to_have_value(NAME)
        shoot(page, "morning-first-train")
        fields = {"recordings": [recording], "decoder": "fbcsp", "events": ""}
        assert "error" not in page.evaluate(ASK, ["calibrate", fields])
        expect(page.locator("#train-to-use")).to_have_attribute("href", "#morning")
        press(page, "#morning-guide a")
        press(page, "#morning-first-day button")
        boards = page.locator("#morning-board-part option")
        expect(boards).to_have_text(["Yes or no", "Everyday needs"])
        page.fill("[data-label=left_hand]", "")
        page.fill("[data-label=right_hand]", "ctrl+tab")
        shoot(page, "morning-keys")
        press(page, "#morning-save")
        expect(page.locator("#morning-start")).to_be_focused()
        expect(page.locator("#train-to-use")).to_have_attribute("href", "#use")
    profile = profile_in(tmp_path)
    assert (profile.headset, profile.keys) == (SimulatedHeadset(), {"right_hand": "ctrl+tab"})
    assert profile.channels.names == first_day.channels
    assert profile.channels.eog == (first_day.channels[0], *first_day.eog)
    assert set(profile.classes) == set(load_model(tmp_path / profile.model).classes) == set(CLASSES)


def test_each_problem_waits_for_the_carer_and_offers_its_way_on(tmp_path, yesterdays):
    person, dead, bridged = SimulatedPerson(), yesterdays.eeg.index("Fz"), False
    model = replace(yesterdays, person="Bo", above_chance=False)

    def signal(times):
        samples = person.generate(len(times), None)
        samples[:, dead] = 0
        if bridged:
            samples[:, 2] = samples[:, 3]
        return samples

    with (
        sending([f"Ch{n}" for n, _ in enumerate(person.channels)], signal) as sender,
        console_of(
            tmp_path,
            model,
            headset=StreamHeadset("switched off"),
            channels=Channels(person.channels, person.eog),
        ) as console,
        console.socket("morning") as page,
    ):
        page.do("start_morning", recalibrate=False)
        assert "Bo's" in stuck(page, "other_person")["what"]
        answer(page, "other_person", "on")
        assert stuck(page, "connect")["ways"] == {}
        answer(page, "other_person", "on")  # a second press
        answer(page, "connect", "on")  # which is not offered
        stuck(page, "connect")

        mended = replace(profile_in(tmp_path), headset=StreamHeadset(sender.name))
        save_profile(profile_path(tmp_path, NAME), mended)
        answer(page, "connect", "again")
        assert stuck(page, "electrode")["ways"] == {"on": "Go on without Fz"}
        bridged = True
        answer(page, "electrode", "on")
        assert "give the same signal" in stuck(page, "electrode")["what"]
        bridged = False
        answer(page, "electrode", "again")
        assert stuck(page, "warnings")["ways"] == {}  # it could press no key

        save_model(replace(yesterdays, person="Bo"), tmp_path / MODEL)
        answer(page, "warnings", "again")
        assert re.search("no desktop|not installed", stuck(page, "output")["what"])
        answer(page, "output", "on")
        page.until(lambda state: state["morning"]["run"]["in_use"])
        page.until(lambda state: state["decision"].get("filled") == ["Fz"])
        page.do("set_budget", false_per_minute=2.0)
        wait_for(lambda: profile_in(tmp_path).false_per_minute == 2.0)
        page.do("stop_decoder")  # in Use
        page.until(lambda state: state["morning"]["run"] is None)
    assert not list(tmp_path.glob("recordings/*/*"))


def test_the_morning_can_end_on_a_board(tmp_path, yesterdays):
    with (
        console_of(tmp_path, yesterdays, choosing_board="everyday") as console,
        console.socket("morning") as page,
    ):
        page.do("start_morning", recalibrate=False)
        run = page.until(
            lambda s: (r := s["morning"]["run"]) and (r["in_use"] or r["problem"]) and r
        )
        assert (run["problem"], run["pressing"]) == (None, False)
        assert page.state["board"]["url"].startswith("http://127.0.0.1:")
        page.do("stop_morning")
        assert not children_of(console)


def test_the_profile_follows_only_the_persons_own_newer_real_models(tmp_path, yesterdays):
    real = replace(yesterdays, scores=yesterdays.scores | {"simulated": False})
    own = StreamHeadset("amp")
    with console_of(tmp_path, real, headset=own) as console, console.socket("morning") as page:
        page.do("simulate")
        page.until(lambda state: state["morning"]["other_headset"])
        for name, model in {
            "another": replace(real, person="Bo"),
            "simulated": yesterdays,
            "copied": replace(real, date="2019-01-01"),
        }.items():
            save_model(model, tmp_path / "models" / NAME / f"{name}.bci")
            page.do("start_morning")  # which looks at the folder first
            page.do("stop_morning")
            assert (profile_in(tmp_path).model, profile_in(tmp_path).headset) == (MODEL, own)
        save_model(real, tmp_path / "models" / NAME / "newer.bci")
        wait_for(lambda: profile_in(tmp_path).model.endswith("newer.bci"))

        page.do("keep_headset")
        page.do("start_morning")
        assert stuck(page, "replayed")["ways"] == {}


def test_a_bad_profile_is_shown_with_its_line_until_it_is_mended(tmp_path):
    (path := tmp_path / "profiles" / "Ana.toml").parent.mkdir()
    path.write_text("# hers\nmodle = 'a.bci'\n")
    with Console(tmp_path, "--person", "ana") as console, console.socket("morning") as page:
        trouble = page.until(lambda state: state["morning"]["trouble"])
        assert re.match(r"profiles.Ana.toml, line 2: .*did you mean 'model'", trouble)
        path.write_text("model = 'a.bci'\n")
        page.until(lambda state: not state["morning"]["trouble"])
        page.do("start_morning")
        assert "a.bci" in stuck(page, "model")["what"].lower()


def test_a_name_cannot_leave_the_folder(tmp_path):
    arguments = ("--no-browser", "--port", "0", "--folder", tmp_path, "--person", "../Ana")
    assert_refused(run("console", *arguments), "cannot name")
    assert not list(tmp_path.iterdir())
