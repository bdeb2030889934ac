"""What a new user meets on a small screen: people's models, the focus, errors and figures."""

import re
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect

from online_bci import save_model
from online_bci.cli import demo
from tests.console.rig import Console, cut_off, press, sending, shoot
from tests.support import free_port

pytestmark = pytest.mark.timeout(300)


def name_the_person(page, name):
    page.fill("#person", name)
    page.keyboard.press("Tab")


def focus_is_in(page, selector):
    expect(page.locator(f"{selector}:focus-within")).to_be_visible()


def test_two_people_at_one_console(console, page, model):
    for person, day in (("Al", 1), ("O'Brien", 2)):
        own = replace(model, person=person, date=f"2025-03-0{day}")
        save_model(own, console.folder / "models" / person / "m.bci")
    (console.folder / "models" / "Al" / "m.html").write_text("<h1>Earlier</h1>", encoding="utf-8")
    for person in ("Al", "O'Brien"):
        (console.folder / "recordings" / person).mkdir(parents=True)
        (console.folder / "recordings" / person / "a.xdf").touch()
    start, served = page.locator("[name=start]"), page.locator("#serve [name=model]")
    page.goto(console.url)
    page.click("#simulate")
    expect(page.locator("#quality-summary")).to_contain_text("good")
    shoot(page, "daily-connect")
    assert cut_off(page) == []
    press(page, "#connected .primary")
    focus_is_in(page, "#step-train")

    expect(page.locator("#people option")).to_have_count(2)
    name_the_person(page, "o'brien")
    expect(page.locator("#start-whose")).to_have_text("O'Brien's model, from 2025-03-02")
    shoot(page, "daily-train")
    assert cut_off(page) == []
    page.click("nav [href='#record']")
    name_the_person(page, "Cy/")
    expect(start).to_have_value("")
    expect(served).to_have_value("")
    page.locator("#protocol summary").click()
    page.evaluate("protocol.requestSubmit()")
    expect(page.locator("#record-error")).to_contain_text("leave out the '/'")
    expect(page.locator("#record-error")).to_be_in_viewport(ratio=1)
    shoot(page, "daily-record-error")
    page.locator("#protocol summary").click()
    name_the_person(page, "Al")
    expect(start).to_have_value("models/Al/m.bci")
    assert cut_off(page) == []

    page.click("nav [href='#calibrate']")
    page.click("#earlier-reports summary")
    with page.expect_popup() as opened:
        page.click("#reports a")
    expect(opened.value.locator("h1")).to_have_text("Earlier")
    opened.value.close()
    page.click("#start-calibration")
    expect(page.locator("#calibrate-error")).to_be_in_viewport(ratio=1)
    expect(page.locator("#start-calibration")).to_be_in_viewport(ratio=1)
    shoot(page, "daily-calibrate")
    for box in page.locator("#recordings input").all():
        box.check()
    expect(page.locator("#several-people")).to_contain_text("O'Brien")

    page.click("nav [href='#use']")
    expect(page.locator("#serve-whose")).to_have_text("Al's model, from 2025-03-01")
    page.fill("#serve [name=port]", str(free_port()))
    shoot(page, "daily-use-setup")
    assert cut_off(page) == []
    press(page, "#start-decoder")
    expect(page.locator("#latency")).to_contain_text("ms")
    expect(page.locator("#whose, #whose-detail")).to_have_text(["Al", "model from 2025-03-01"])
    focus_is_in(page, "#step-use")
    slider = page.locator("#live-curve input")
    slider.click(position={"x": 4, "y": 8})
    expect(page.locator("#live-curve .point")).to_have_text(re.compile(r"^\d.*about 0\.\d false"))
    place, words = slider.input_value(), page.inner_text("#live-curve .point")
    page.keyboard.down("ArrowRight")
    expect(page.locator("#cue")).to_have_text("Right hand")
    page.keyboard.up("ArrowRight")
    assert slider.input_value() == place
    shoot(page, "daily-use")
    assert cut_off(page) == []
    (console.folder / "bad.toml").write_text("[[items]\n", encoding="utf-8")
    page.select_option("#board-choice", "bad.toml")
    page.click("#open-board")
    expect(page.locator("#board-failed")).to_contain_text("line 1")
    assert cut_off(page) == []
    long_notice = "p => [p.hidden, p.innerText] = [false, 'a '.repeat(400)]"
    page.locator("#change-error").evaluate(long_notice)
    shoot(page, "daily-notices")
    expect(page.locator("#stop-decoder")).to_be_in_viewport(ratio=1)
    press(page, "#stop-decoder")
    expect(page.locator("#serve-curve .point")).to_be_visible()
    expect(page.locator("#serve-curve .point")).to_have_text(words)
    focus_is_in(page, "#step-use")


def test_a_cap_that_is_off_and_a_frozen_amplifier_are_named(console, page, model, eeg):
    rng, frozen = np.random.default_rng(0), []

    def samples(times):
        if frozen:
            return eeg[np.round(times * 250).astype(int) % 50]
        return rng.normal(0, 2, (len(times), len(model.channels)))

    with sending(model.channels, samples) as amplifier:
        page.goto(console.url)
        page.get_by_role("button", name=amplifier.name).click()
        expect(page.locator("#faults strong")).to_have_text(["No EEG."])
        expect(page.locator("#faults")).to_be_in_viewport(ratio=1)
        shoot(page, "daily-no-eeg")
        frozen.append(True)
        expect(page.locator("#faults strong")).to_have_text(["Frozen."])
        expect(page.locator("#quality-summary")).to_have_text("0 of 25 are good")


def test_the_page_asks_to_stay_awake_and_says_when_nothing_can(page, tmp_path, monkeypatch):
    monkeypatch.delenv("WAKEPY_FAKE_SUCCESS", raising=False)
    monkeypatch.setenv("WAKEPY_FORCE_FAILURE", "1")
    page.add_init_script("navigator.wakeLock.request = () => Promise.reject(new Error('refused'))")
    with Console(tmp_path) as console:
        page.goto(console.url)
        page.click("#simulate")
        page.click("#connected [href='#record']")
        page.click("#start-recording")
        expect(page.locator("#stage-may-sleep")).to_be_visible()
        shoot(page, "daily-may-sleep")
        page.click("#stop-recording")
        expect(page.locator("#recorded")).to_be_visible()
        page.click("nav [href='#use']")
        page.fill("[name=endpoint]", f"tcp://127.0.0.1:{free_port()}")
        page.keyboard.press("Enter")
        expect(page.locator("#use-may-sleep")).to_be_visible()


def test_a_figure_reads_the_same_in_the_page_as_in_python(idle_console, page):
    shares = [right / n for n in (8, 16, 40, 48, 200) for right in range(n + 1)]
    page.goto(idle_console.url)
    shown = page.evaluate(
        """async (shares) => {
          const { fixed, percent } = await import("./dom.js");
          return shares.map((x) => [percent(x).replace(/\\s/, ""), fixed(x, 1), fixed(x, 2)]);
        }""",
        shares,
    )
    assert shown == [[f"{x:.0%}", f"{x:.1f}", f"{x:.2f}"] for x in shares]


def test_the_demo_keeps_what_a_user_recorded_and_nothing_else(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with demo._folder() as unused:
        (unused / "simulated.bci").touch()
    with demo._folder() as used:
        (used / "recordings").mkdir()
        (used / "recordings" / "mine.xdf").touch()
    assert list(tmp_path.rglob("*.*")) == [used / "recordings" / "mine.xdf"]
    assert not unused.exists()
    assert str(used) in capsys.readouterr().out
