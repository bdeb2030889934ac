"""The Calibrate step in Chromium: codes, the budget, and verdicts of each kind."""

import re

import mne
import pytest
from playwright.sync_api import expect

from online_bci import load_model
from online_bci.calibration.verdict import verdict_on
from online_bci.console.wording import shown_scores
from online_bci.recordings.simulator import simulate_session, write_fif
from tests.console.rig import press, shoot

pytestmark = pytest.mark.timeout(300)

SHOW = """async (scores) => (await import("./link.js")).update(
  { calibration: { result: { scores, model: "m.bci", learned: {} } } })"""


def test_codes_are_given_classes_from_a_list_and_the_budget_reaches_the_model(console, page):
    codes = {"left_hand": "11", "feet": "<b>a=1,b</b>"}
    session = simulate_session(classes=tuple(codes), trials_per_class=12)
    path = console.folder / "coded_raw.fif"
    write_fif(session, path)
    raw = mne.io.read_raw_fif(path, preload=True, verbose="error")
    raw.annotations.rename(codes)
    raw.info["description"] = None
    raw.save(path, overwrite=True, verbose="error")
    for index in range(6):  # a list that makes the form longer than the screen
        (console.folder / f"other-{index}.edf").touch()

    page.goto(console.url + "#calibrate")
    page.check("[value='coded_raw.fif']")
    page.check("[value=riemann]")
    page.fill("[name=budget]", "2.5")
    page.click("#start-calibration")
    expect(page.locator("#mend-codes")).to_be_in_viewport()
    shoot(page, "codes-unknown")
    press(page, "#mend-codes")
    page.get_by_label("Class of code 11").select_option("Left hand")
    page.click("#save-codes")
    expect(page.locator("#codes-error")).to_contain_text("two classes")
    page.get_by_label(f"Class of code {codes['feet']}").select_option("Feet")
    expect(page.locator("#code-rows small")).to_have_text(["12 times", "12 times"])
    shoot(page, "codes")
    page.click("#save-codes")
    chosen = f"11: Left hand, {codes['feet']}: Feet"
    expect(page.locator("#codes-chosen")).to_have_text(chosen)
    page.reload()
    page.check("[value='coded_raw.fif']")
    expect(page.locator("#codes-chosen")).to_have_text(chosen)
    page.check("[value=riemann]")
    page.fill("[name=budget]", "2.5")
    page.click("#start-calibration")
    page.evaluate("scrollTo(0, 9999)")
    expect(page.locator("#verdict")).to_be_in_viewport(ratio=1, timeout=200_000)
    expect(page.locator("#result-budget")).to_contain_text("2.5 a minute")
    shoot(page, "verdict-codes")
    model = load_model(console.folder / "models" / "coded_raw-riemann.bci")
    assert (set(model.classes), model.scores["false_per_minute_budget"]) == (set(codes), 2.5)


def test_a_verdict_says_why_a_model_is_not_to_be_trusted(idle_console, page, model):
    def show(**changes):
        scores = model.scores | changes
        page.evaluate(SHOW, shown_scores(scores | verdict_on(scores)))

    page.goto(idle_console.url + "#calibrate")
    expect(page.locator("#recordings-hint")).to_contain_text("None yet")
    show()
    expect(page.locator("#best-pair")).to_contain_text("% hits")
    assert not re.search("--|online-bci", page.inner_text("#advice"))
    said = f"{page.inner_text('#verdict')}: {page.inner_text('#verdict-cause')}"
    assert said.lower() == model.scores["verdict"].lower()
    shoot(page, "verdict-four")

    show(confounds=["Muscle at <i>T7</i> follows the cue."])
    expect(page.locator("#verdict")).to_have_text("Fit for nothing yet")
    expect(page.locator("#confounds")).to_have_text("Muscle at <i>T7</i> follows the cue.")
    expect(page.locator("#best-pair")).to_be_hidden()
    expect(page.locator("#record-more")).to_have_class("button primary")
    shoot(page, "verdict-confound")

    show(above_chance=False)
    expect(page.locator("#verdict-cause")).to_contain_text("not above chance")
    expect(page.locator("#scores")).to_be_hidden()
    shoot(page, "verdict-chance")

    show(true_rest_s=0)
    expect(page.locator("#scores")).to_contain_text("true rest is untested")

    unknown = {"false_per_minute": None, "false_per_minute_upper": None, "rest_s": 0}
    show(commands=model.scores["commands"] | unknown, false_per_minute_budget=None)
    expect(page.locator("#scores")).to_contain_text("no idle time")
