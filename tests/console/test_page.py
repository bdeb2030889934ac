"""The console as its user meets it: the installed command, and its page in Chromium."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from playwright.sync_api import expect

from online_bci.acquisition import lsl
from online_bci.client import Client
from online_bci.engine.novelty import DETAILS
from online_bci.frame import NO_COMMANDS
from online_bci.recordings.read import read_recording
from online_bci.recordings.simulator import simulate_session, write_fif
from tests.console.rig import (
    QUICK,
    children_of,
    cut_off,
    go_on_until,
    has_ended,
    hide,
    interrupt_a_cue,
    markers_in,
    press,
    sending,
    set_protocol,
    shoot,
    tab_to,
)
from tests.live.rig import Served, unique
from tests.support import COMMAND, free_port, wait_for

pytestmark = pytest.mark.timeout(600)

# Records when the frame that draws a cue starts, and when the next runs: about 17 ms later, or
# more on a slow machine.
WATCH_CUES = """
window.cueFrames = [];
new MutationObserver((changes) => {
  if (!changes.some(({ target }) => target.id === "scene" && target.dataset.kind === "cue")) return;
  const start = document.timeline.currentTime;
  requestAnimationFrame(() => cueFrames.push([start / 1000, performance.now() / 1000]));
}).observe(document, { childList: true, subtree: true });
"""
KEEP_SCENE_TEXTS = """() => {
  window.sceneTexts = [];
  new MutationObserver(() => sceneTexts.push(scene.innerText)).observe(scene, { childList: true });
}"""
COUNT_BEEPS = """
window.beeps = 0;
const start = OscillatorNode.prototype.start;
OscillatorNode.prototype.start = function () { beeps++; start.call(this); };
null;
"""
FILLS_THE_SCREEN = "document.fullscreenElement && document.elementFromPoint(9, 9).id === 'scene'"


def cue_frames(page):
    """Bounds on the LSL time of each cue's frame, measured independently of the console."""
    trips = [(lsl.now(), page.evaluate("performance.now()") / 1e3, lsl.now()) for _ in range(30)]
    before, read, after = np.transpose(trips)
    return np.array(page.evaluate("cueFrames")) + np.array([max(before - read), min(after - read)])


def test_from_cap_on_head_to_control_by_keyboard(console, page):
    page.add_init_script(WATCH_CUES + COUNT_BEEPS)
    page.goto(console.url + "#calibrate")
    expect(page.locator("#recordings-hint")).to_contain_text("None yet")
    press(page, "#start-calibration")
    expect(page.locator("#calibrate-error")).to_contain_text("no recording is chosen")
    press(page, "nav [href='#use']")
    expect(page.locator("#serve-needs")).to_contain_text("No model yet")

    press(page, "nav [href='#connect']")
    press(page, "#simulate")
    expect(page.locator("#quality-summary")).to_have_text("All 25 are good")
    expect(page.locator("#source")).to_have_text("Simulated person")
    expect(page.locator("#head .mark.good")).to_have_count(22)
    drawn = "c => c.getContext('2d').getImageData(c.width - 50, 0, 50, c.height).data.some(Boolean)"
    assert page.locator("#traces").evaluate(drawn)

    press(page, "#connected [href='#record']")
    expect(page.locator("[value=rest]")).to_be_checked()
    press(page, "[value=rest]")
    set_protocol(page, name="first", block_s=0.4)
    expect(page.locator("#plan")).to_contain_text("4 trials")
    press(page, "#start-recording")
    go_on_until(page, "#recorded")
    expect(page.locator("#recorded-title")).to_have_text("4 of 4 trials saved")
    expect(page.locator("#recorded-facts")).to_contain_text(re.compile(r"\d+ ms from marker"))
    assert page.evaluate("beeps") >= 4 + 3
    path = console.folder / "recordings" / "first.xdf"
    recording = read_recording(path)
    assert sorted(cue.label for cue in recording.cues) == 2 * ["left_hand"] + 2 * ["right_hand"]
    assert {"eyes_open", "eyes_closed", "eye_movements"} <= {b.kind for b in recording.blocks}
    assert [block.kind for block in recording.blocks].count("baseline") >= 2
    assert recording.simulated
    clocks_ms = re.search(r"agree within ([\d.]+) ms", page.inner_text("#recorded-facts"))[1]
    doubt_s, frames = (float(clocks_ms) + 2) / 1e3, cue_frames(page)  # browsers coarsen their clock
    for at in (at for text, at in markers_in(path) if text.endswith("_hand")):
        assert any(start - doubt_s <= at <= end + doubt_s for start, end in frames), frames - at

    earlier = simulate_session(classes=("left_hand", "right_hand"), trials_per_class=20)
    write_fif(earlier, console.folder / "earlier_raw.fif")
    press(page, "#to-calibrate")
    expect(page.locator("[value='recordings/first.xdf']")).to_be_checked()
    expect(page.locator("[value=auto]")).to_be_checked()
    press(page, "[value='earlier_raw.fif']")
    press(page, "#start-calibration")
    expect(page.locator("#calibration-step")).to_be_visible()
    expect(page.locator("#verdict")).to_have_text(
        re.compile("Fit for (a game|practice)"), timeout=200_000
    )
    expect(page.locator("#verdict")).to_be_in_viewport(ratio=1)
    expect(page.locator("#scores dt")).to_have_text(["Hits", "Wrong", "False a minute"])
    expect(page.locator("#scores")).to_contain_text("true rest is untested")
    expect(page.locator("#result-curve .now")).to_be_in_viewport()
    expect(page.locator("#trial-scores")).to_contain_text(re.compile("4[1-4] trials"))  # both files
    expect(page.locator("#learned")).to_contain_text(re.compile(r"riemann \d+%, band-csp \d+%"))
    report = page.frame_locator("#report")
    expect(report.locator("h1")).to_have_text("Calibration report", timeout=120_000)
    shoot(page, "verdict")

    press(page, "#to-use")
    page.fill("#serve [name=port]", str(port := free_port()))
    # Switch the intent detector off: how long it suppresses commands depends on the noise.
    press(page, "#serve [name=hold]")
    page.fill("#serve [name=threshold]", "70")
    press(page, "#start-decoder")
    expect(page.locator("#evidence-note")).to_contain_text("70 %")
    expect(page.locator("#endpoint")).to_have_text(f"tcp://127.0.0.1:{port}")
    expect(page.locator("#latency")).to_contain_text("ms")
    expect(page.locator(".track.evidence b")).to_have_count(2)
    with Client(f"tcp://127.0.0.1:{port}") as client:
        page.keyboard.press("1")
        expect(page.locator("#command")).to_have_text("Left hand")
        wait_for(lambda: client.latest().command == "left_hand", 60)
    page.keyboard.down("ArrowRight")
    expect(page.locator("#command")).to_have_text("Right hand")
    page.keyboard.up("ArrowRight")

    def reaches_a_ring():
        puck, ring = (page.locator(f"#game .{part}").bounding_box() for part in ("puck", "ring"))
        page.keyboard.press("1" if ring["x"] < puck["x"] else "2")
        page.wait_for_timeout(200)
        return page.inner_text("#score") != "0"

    wait_for(reaches_a_ring, 120)
    expect(page.locator("#budget")).to_be_hidden()  # the curve applies only with the detector on
    expect(page.locator("#evidence-note")).not_to_contain_text("held back")

    (daemon,) = children_of(console)
    assert "--intent=0.0" in daemon.cmdline()
    daemon.kill()
    expect(page.locator("#status")).to_contain_text("Stopped")
    expect(page.locator("#command")).to_have_text("None")
    expect(page.locator(".puck.moving")).to_have_count(0)
    press(page, "#stop-decoder")
    press(page, "#serve [name=hold]")
    press(page, "#start-decoder")
    expect(page.locator("#latency")).to_contain_text("ms")
    (daemon,) = children_of(console)
    assert not [flag for flag in daemon.cmdline() if flag.startswith(("--intent", "--threshold"))]
    tab_to(page, "#live-curve input")
    page.keyboard.press("0")
    page.keyboard.press("ArrowLeft")  # for the slider, and not for the simulated person
    expect(page.locator("#live-curve .point")).to_contain_text("about 0.7 false")
    expect(page.locator("#live-curve .next")).to_have_count(0)
    expect(page.locator("#latency")).to_contain_text("ms")
    expect(page.locator("#cue")).to_have_text("Nothing")
    shoot(page, "use-simulated")
    (daemon,) = children_of(console)
    console.process.terminate()
    expect(page.locator("#offline")).to_be_visible()
    assert console.process.wait(30) == 0
    assert has_ended(daemon)


def test_a_bare_amplifier_with_faults_markup_and_interruptions(console, page):
    markup, rng = "<img src=x onerror=alert(1)>", np.random.default_rng(0)

    def volts(times):
        microvolts = rng.normal(0, 15, (len(times), 6)) * [1, 0, 30, 1, 1, 1] + 50_000
        microvolts[:, 3] += 300 * np.sin(2 * np.pi * 50 * times)
        return microvolts * 1e-6

    with sending(6, volts, name=unique(markup)) as amplifier:
        page.goto(console.url)
        page.get_by_role("button", name=amplifier.name).click()
        expect(page.locator("#source")).to_have_text(f"Live: {amplifier.name}")
        expect(page.locator("#channel-hint")).to_contain_text("Name them")
        page.click("#edit-channels")
        page.fill("#all-names", "C3 Cz C4 c3 <b>eye</b> spare")
        page.get_by_label("Kind of channel 5").select_option("EOG")
        page.get_by_label("Kind of channel 6").select_option("Unused")
        page.get_by_role("button", name="Save", exact=True).click()
        expect(page.locator("#channel-error")).to_contain_text("given twice")
        page.get_by_label("Name of channel 4").fill("Pz")
        page.keyboard.press("Enter")
        expect(page.locator("#faults strong")).to_have_text(["Flat: Cz.", "Noisy: C4.", "Hum: Pz."])
        expect(page.locator("#unplaced")).to_have_text("<b>eye</b>")

        page.click("nav [href='#record']")
        page.uncheck("[value=left_hand]")
        page.uncheck("[value=right_hand]")
        page.uncheck("[value=rest]")
        expect(page.locator("#record-error")).to_contain_text("from 2 to")
        set_protocol(page, trials=1, imagery_s=5, name="../out", others=f"{markup}, <b>x</b>")
        page.click("#start-recording")
        expect(page.locator("#record-error")).to_contain_text("cannot name a file")
        page.fill("[name=name]", "bare")
        page.evaluate(KEEP_SCENE_TEXTS)
        page.click("#start-recording")

        def close(page):
            other = page.context.new_page()
            page.close()
            other.goto(console.url)
            return other

        def silence(page):
            amplifier.on.clear()
            before = page.evaluate("beeps")
            expect(page.locator("#scene")).to_contain_text(re.compile("was lost|No signal comes"))
            page.wait_for_function("n => beeps >= n + 3", arg=before)  # the eyes may be closed
            amplifier.on.set()
            expect(page.locator("#scene")).not_to_contain_text(re.compile("was lost|No signal"))
            return page

        interrupt_a_cue(page, hide, "tab was hidden")
        go_on_until(page, "#scene[data-kind=cue]")
        assert {markup, "<b>x</b>"} & set(page.evaluate("sceneTexts"))
        assert page.locator("img[src=x], #scene b, #unplaced b").count() == 0
        second = interrupt_a_cue(page, close, "tab was closed")
        second.evaluate(COUNT_BEEPS)
        go_on_until(second, "#scene[data-kind=cue]")
        second.wait_for_function(f"() => {FILLS_THE_SCREEN}")
        interrupt_a_cue(second, silence, "signal is back")
        go_on_until(second, "#scene[data-kind=cue]")
        amplifier.on.clear()
        go_on_until(second, "#scene:has-text('still no signal')")
        amplifier.on.set()
        go_on_until(second, "#stage-count:text-matches('^[12] of 2')")
        second.click("#stop-recording")
        expect(second.locator("#recorded-title")).to_have_text(re.compile("[12] of 2 trials saved"))
        saved = int(second.inner_text("#recorded-title")[0])

    path = console.folder / "recordings" / "bare.xdf"
    assert [text for text, _ in markers_in(path)].count("trial_dropped") >= 3
    recording = read_recording(path)
    assert (recording.eeg, recording.eog) == (("C3", "Cz", "C4", "Pz"), ("<b>eye</b>",))
    assert len(recording.cues) == saved
    assert not recording.simulated


def test_watching_a_daemon_and_failed_calibrations(console, page, model, model_file, sessions):
    shutil.copy(model_file, console.folder / "known.bci")
    (console.folder / "&lt;empty.xdf").touch()
    page.goto(console.url + "#calibrate")
    page.get_by_label("&lt;empty.xdf").check()
    page.click("#start-calibration")

    signal = sessions[1].signal

    def samples(times):
        return signal[np.round(times * 250).astype(int) % len(signal)]

    with (
        sending(model.channels, samples) as amplifier,
        Served(model_file, "--stream", amplifier.name, "--threshold", 0.83) as served,
    ):
        page.click("nav [href='#use']")
        page.fill("[name=endpoint]", "5555")
        page.get_by_role("button", name="Watch").click()
        expect(page.locator("#watch-error")).to_contain_text("is not an endpoint")
        page.fill("[name=endpoint]", served.endpoint)
        page.keyboard.press("Enter")
        expect(page.locator(".bar output").first).to_contain_text("%")
        expect(page.locator("#evidence-note")).to_contain_text("model is not known")
        expect(page.locator(".bar small").first).to_contain_text("%")
        expect(page.locator(".track.evidence b")).to_have_count(4)
        expect(page.locator("#budget")).to_be_hidden()
        expect(page.locator("#imagine-box")).to_be_hidden()

        page.get_by_role("button", name="Stop watching").click()
        page.select_option("#watch [name=model]", "known.bci")
        page.get_by_role("button", name="Watch").click()
        expect(page.locator("#evidence-note")).to_contain_text("needs 83 %")
        expect(page.locator("#budget")).to_be_visible()
        shoot(page, "use-watching")
        with console.socket() as other:
            ours = other.until(lambda s: [x for x in s["streams"] if x["name"] == amplifier.name])
            other.do("connect", uid=ours[0]["uid"])
            refusal = other.ask("record", protocol=QUICK | {"classes": "ab"}, name="")["error"]
            assert "cues would give commands" in refusal
        amplifier.on.clear()
        expect(page.locator("#status")).to_contain_text("No signal")
        served.process.kill()
        expect(page.locator("#status")).to_contain_text("No frames")

    page.click("nav [href='#calibrate']")
    expect(page.locator("#calibration-failed")).to_contain_text("&lt;empty.xdf")
    expect(page.locator("#start-calibration")).to_be_enabled()


def test_enough_evidence_without_a_command_is_shown_as_held_back(idle_console, page):
    page.goto(idle_console.url + "#use")
    expect(page.locator("#serve-needs")).to_contain_text("No model yet")
    shown = """async ([evidence, held, detail]) => {
      const { update } = await import("./link.js");
      update({
        decoder: { classes: ["feet", "rest"], threshold: 0.7, log: [] },
        decision: { status: "ok", evidence, command: held, detail },
      });
      return document.getElementById("command").innerText;
    }"""
    assert page.evaluate(shown, [[0.6, 0.4], None]) == "None"
    assert page.evaluate(shown, [[0.1, 0.9], None]) == "None"
    assert page.evaluate(shown, [[0.9, 0.1], None]) == "Held back"
    assert page.evaluate(shown, [[0.9, 0.1], "feet"]) == "Feet"
    for reason in (*DETAILS.values(), NO_COMMANDS):
        assert page.evaluate(shown, [[0.0, 1.0], None, reason]) == "Held back"
        expect(page.locator("#held-back")).to_contain_text(reason, ignore_case=True)
    shoot(page, "held-back")
    notices = 'notices: { held_back: "for some seconds", eyes: "it leans on <b>eyes" }, detail'
    page.evaluate(shown.replace("held, detail }", f"held, {notices} }}"), [[0.0, 1.0], None])
    expect(page.locator("#held-back")).to_have_text("For some seconds.")
    expect(page.locator("#decoder-warnings")).to_have_text("It leans on <b>eyes.")
    page.evaluate(shown, [[0.0, 1.0], None])
    expect(page.locator("#held-back")).to_be_hidden()
    page.evaluate(
        shown.replace('"ok"', '"artifact", reason: "gain"'), [None, None, "check the gain"]
    )
    expect(page.locator("#held-back")).to_be_visible()
    expect(page.locator("#held-back")).to_have_text("Check the gain.")


def test_both_hands_and_the_tongue_never_look_alike(idle_console, page):
    page.goto(idle_console.url + "#record")
    hands, tongue = (page.locator(f"label:has([value={n}]) path") for n in ("both_hands", "tongue"))
    assert hands.get_attribute("d") != tongue.get_attribute("d")
    shoot(page, "record")
    ways = "async (names) => Object.fromEntries((await import('./classes.js')).headings(names))"
    for names in (["both_hands", "tongue"], ["tongue", "both_hands"]):
        assert page.evaluate(ways, names) == {"tongue": 270, "both_hands": 315}


def test_the_demo_opens_on_its_session_with_the_cue_beside_the_decision(page, monkeypatch):
    monkeypatch.setenv("BROWSER", f"{COMMAND} --version %s")  # in place of the user's browser
    with subprocess.Popen([COMMAND, "demo"], stdout=subprocess.PIPE, encoding="utf-8") as demo:
        try:
            url = next(filter(None, (re.search(r"http://\S+/", line) for line in demo.stdout)))[0]
            page.goto(url)
            expect(page.locator("#source")).to_contain_text("Simulated")
            page.wait_for_function("() => cue.innerText && cue.innerText === label.innerText")
            expect(page.locator(".track.evidence")).to_have_count(4)
            expect(page.locator("#live-curve .now")).to_be_visible()
            expect(page.locator("#live-curve input")).to_be_hidden()
            shoot(page, "demo")
            page.select_option("#board-choice", "Yes or no")
            with page.expect_popup() as opened:
                page.click("#open-board")
            opened.value.wait_for_url("http://127.0.0.1:*/")
            expect(page.locator("#board-state")).to_contain_text("Chosen: yes", timeout=240_000)
            shoot(page, "demo-board")
            assert cut_off(page) == []
            page.click("#close-board")
            expect(page.locator("#open-board")).to_be_visible()
        finally:
            demo.terminate()
    assert demo.returncode == 0
