"""The Train step in Chromium, with the installed console."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect

from online_bci import calibrate, load_model, save_model
from online_bci.engine.signal_match import SignalMatch
from online_bci.recordings.read import read_recording
from online_bci.recordings.simulator import simulate_session, write_fif
from tests.console.rig import (
    QUICK,
    children_of,
    go_on_until,
    hide,
    interrupt_a_cue,
    press,
    sending,
    set_protocol,
    shoot,
)
from tests.support import free_port, wait_for

pytestmark = pytest.mark.timeout(600)

ALL_WELL = str(SignalMatch(1.0, {}))
# What is on the screen, ten times a second.
WATCH_STAGE = """() => {
  window.seen = [];
  setInterval(() => {
    if (!stage.open) return;
    const { x, y, width, height } = disc.getBoundingClientRect();
    const notes = document.getElementById("stage-notes");
    seen.push({
      kind: scene.dataset.kind,
      cue: scene.innerText,
      size: width / (feedback.offsetWidth || 1),
      off_centre: Math.hypot(x + width / 2 - innerWidth / 2, y + height / 2 - innerHeight / 2),
      has_notes: notes.checkVisibility(),
      notes: notes.checkVisibility() ? notes.innerText : "",
    });
  }, 100);
}"""


@pytest.fixture(scope="module")
def yesterday(tmp_path_factory):
    """A recording of the simulated person, and a model of it that can be trained further."""
    path = tmp_path_factory.mktemp("yesterday") / "yesterday_raw.fif"
    write_fif(simulate_session(classes=("left_hand", "feet"), trials_per_class=14), path)
    return path, calibrate(read_recording(path), decoder="auto")


def connect_the_simulated_person(console, page):
    page.goto(console.url)
    page.click("#simulate")
    press(page, "#connected .primary")
    expect(page.locator("#start-training")).to_be_enabled()
    page.evaluate(WATCH_STAGE)


def discs(page):
    """The moments with feedback, which must be alone on the screen and at its centre."""
    seen = page.evaluate("seen.splice(0)")
    assert not [each for each in seen if each["kind"] in ("cross", "cue") and each["has_notes"]]
    shown = [each for each in seen if each["size"]]
    assert {each["kind"] for each in shown} <= {"cue", "target"}
    assert max(each["off_centre"] for each in shown) < 1
    return shown


def test_from_nothing_to_a_verdict_to_use_and_on_from_that_model(console, page):
    connect_the_simulated_person(console, page)
    shoot(page, "train")
    page.fill("#person", "Zoë")
    page.uncheck("[value=right_hand]")
    set_protocol(page, trials=5, cross_s=0.1, name="day")
    page.fill("[name=targets]", "0")
    press(page, "#start-training")
    interrupt_a_cue(page, hide, "tab was hidden")
    expect(page.locator("#stage-notes")).to_contain_text("Feedback starts after")
    go_on_until(page, "#trained")
    expect(page.locator("#train-verdict")).to_contain_text("Fit for")
    expect(page.locator("#train-verdict")).to_be_in_viewport(ratio=1)
    expect(page.locator("#trained-file")).to_have_text(
        "10 of 10 trials saved in recordings/Zoë/day.xdf"
    )
    shoot(page, "train-verdict")
    assert len(read_recording(console.folder / "recordings" / "Zoë" / "day.xdf").cues) == 10
    first = console.folder / "models" / "Zoë" / "day.bci"
    assert [sitting["trials"] for sitting in load_model(first, memory=False).history] == [10]
    assert load_model(first, memory=False).person == "Zoë"
    expect(page.locator("[name=start]")).to_have_value("models/Zoë/day.bci")
    expect(page.locator("#recalibrate")).to_be_in_viewport(ratio=1)
    before = first.read_bytes()

    shutil.copy(first, console.folder / "newer.bci")
    expect(page.locator("#training option[value='newer.bci']")).to_have_count(1)
    press(page, "#train-to-use")
    expect(page.locator("#serve [name=model]")).to_have_value("models/Zoë/day.bci")
    page.fill("#serve [name=port]", str(free_port()))
    page.click("#start-decoder")
    expect(page.locator("#endpoint-detail")).to_contain_text("day.bci")
    page.click("nav [href='#train']")
    press(page, "#train-record-more")
    page.click("#start-training")
    expect(page.locator("#train-error")).to_contain_text("stop it in Use")
    page.click("nav [href='#use']")
    page.click("#stop-decoder")

    page.click("nav [href='#train']")
    set_protocol(page, trials=1)
    page.check("[name=beginner]")
    page.click("#start-training")
    expect(page.locator("#likeness")).to_have_text(ALL_WELL)
    page.evaluate("seen.length = 0")
    press(page, "#begin-training")
    go_on_until(page, "#trained")
    shown = discs(page)
    assert {each["cue"] for each in shown} == {"Left hand", "Rest"}
    assert min(each["size"] for each in shown) > 0.99
    expect(page.locator("#sitting-scores")).to_contain_text("right in 2 trials (chance is 50%")
    expect(page.locator("#trained-source")).to_contain_text("models/Zoë/day-2.bci")
    assert len(load_model(first.with_stem("day-2"), memory=False).history) == 2
    assert first.read_bytes() == before
    page.click("nav [href='#calibrate']")
    expect(page.locator("#recordings h3")).to_have_text(["Zoë"])


def test_another_day_outlasts_its_tab_and_its_learner_and_ends_in_a_free_run(
    console, page, yesterday
):
    _, model = yesterday
    day = {"trials": 40, "scored": 30, "kappa": 0.4, "classes": [], "chance": 0.5}
    history = [day | {"date": f"2025-03-0{n}", "accuracy": 0.4 + n / 10} for n in (1, 2, 4)]
    save_model(replace(model, history=tuple(history)), console.folder / "models" / "Al" / "a.bci")
    connect_the_simulated_person(console, page)
    expect(page.locator("#people option")).to_have_count(1)
    page.fill("#person", "Al")
    page.keyboard.press("Tab")
    expect(page.locator("#trend")).to_contain_text("3 comparable sittings")
    expect(page.locator("#progress .sitting")).to_have_count(3)
    expect(page.locator("#progress")).to_contain_text("2025-03-04: 80 % right in 30 trials")
    expect(page.locator("#classes label:has(:checked)")).to_have_text(["Left hand", "Feet"])
    set_protocol(page, trials=1, pause_s=1)
    page.fill("[name=targets]", "1")
    page.click("#start-training")
    expect(page.locator("#likeness")).to_have_text(ALL_WELL)
    shoot(page, "train-check")
    page.click("#begin-training")
    go_on_until(page, "#feedback")
    (learner,) = children_of(console)
    learner.kill()
    page.reload()
    page.evaluate(WATCH_STAGE)
    expect(page.locator("#scene")).to_contain_text("Paused")
    # Neither may stay long enough to be seen: a target can be hit before its disc appears.
    go_on_until(page, "#stage-notes:has-text('chance is'):visible, #trained:visible")
    shoot(page, "train-pause")
    go_on_until(page, "#scene[data-kind=target] ~ #feedback:visible, #trained:visible")
    shoot(page, "train-disc")
    go_on_until(page, "#trained")
    assert page.inner_text("#scene") == ""  # it no longer says that the model is being fitted
    assert page.evaluate("seen.some(({ kind }) => kind === 'target')")
    assert page.evaluate("seen.some(({ notes }) => notes.includes('chance is'))")
    assert max(each["size"] for each in discs(page) if each["kind"] == "cue") > 1.1
    expect(page.locator("#sitting-scores")).to_contain_text(re.compile(r"Free run: [01] of 1 "))
    expect(page.locator("#progress .sitting")).to_have_count(4)
    expect(page.locator("#train-to-use")).to_be_in_viewport(ratio=1)
    shoot(page, "train-free-run")


def test_recalibration_asks_about_another_persons_model_and_about_a_mirrored_cap(console, page):
    session = simulate_session(classes=("left_hand", "right_hand"), trials_per_class=20)
    earlier = console.folder / "models" / "Al" / "a.bci"
    save_model(calibrate(session, decoder="auto", person="Al"), earlier)
    before = earlier.read_bytes()
    connect_the_simulated_person(console, page)
    with console.socket() as other:
        channels = other.until(lambda state: state["source"])["channels"]
        side = str.maketrans("123456", "214365")
        names = [channel["name"].translate(side) for channel in channels]
        other.do("name_channels", names=names, kinds=[channel["kind"] for channel in channels])
    page.fill("#person", "Bo")
    page.keyboard.press("Tab")
    page.select_option("[name=start]", "models/Al/a.bci")
    set_protocol(page, cross_s=0.1, imagery_s=3, idle_s=3, name="today")
    page.click("#recalibrate")
    expect(page.locator("#train-error")).to_contain_text("model of Al, and the sitting is for Bo")
    expect(page.locator("#other-person")).to_be_in_viewport(ratio=1)
    shoot(page, "recalibrate-other-person")
    assert not list(console.folder.rglob("*.xdf"))
    page.click("#other-person")
    page.click("#begin-training")
    go_on_until(page, "#trained")
    expect(page.locator("#mirrored-words")).to_contain_text("mirrored")
    shoot(page, "recalibrate-mirrored")
    assert list(console.folder.rglob("*.bci")) == [earlier]
    page.click("#learn-anyway")
    expect(page.locator("#train-verdict")).to_contain_text("Today")
    expect(page.locator("#train-scores dt")).to_have_text(["Right", "Chance", "Rest learned"])
    expect(page.locator("[name=start]")).to_have_value("models/Bo/today.bci")
    expect(page.locator("#progress .sitting")).to_have_count(1)  # Al's record is not Bo's
    shoot(page, "recalibrate-verdict")
    assert load_model(console.folder / "models" / "Bo" / "today.bci").person == "Bo"
    assert earlier.read_bytes() == before


def test_a_differing_electrode_is_named_and_a_sitting_never_begun_leaves_nothing(
    console, yesterday, eeg
):
    recording, model = yesterday
    save_model(replace(model, memory={}), console.folder / "m.bci")  # released models store no EEG
    gains = np.array([name != "C4" for name in model.channels])
    fields = {"protocol": QUICK | {"classes": model.classes}, "start": "m.bci", "person": "Al"}

    def samples(times):
        return eeg[np.round(times * 250).astype(int) % len(eeg)] * gains

    with sending(model.channels, samples) as amplifier, console.socket() as page:
        (stream,) = page.until(lambda s: [x for x in s["streams"] if x["name"] == amplifier.name])
        page.do("connect", uid=stream["uid"])
        for wrong, words in (
            ({"person": "../x"}, "cannot name a person's folder"),
            ({"start": "../m.bci"}, "outside the working folder"),
            ({}, "copy its recordings"),
            ({"targets": -1}, "the number of targets is -1"),
        ):
            assert words in page.ask("train", **fields | wrong)["error"]
        (console.folder / "recordings").mkdir()
        shutil.copy(recording, console.folder / "recordings")
        page.do("train", **fields)
        serve = {"model": "m.bci", "port": None, "threshold": None, "hold": True}
        for answer in (page.ask("serve", **serve), page.ask("disconnect")):
            assert "sitting is under way" in answer["error"]
        likeness = page.until(lambda state: state["sitting"]["likeness"])
        assert not likeness["alike"]
        assert "C4 is flat" in likeness["words"]
        (today,) = console.folder.rglob("*.xdf")
    wait_for(lambda: not today.exists() and not children_of(console), 60)
