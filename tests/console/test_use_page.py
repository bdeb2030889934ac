"""The Use step in Chromium: the curve, a failing electrode, and a replay's cues."""

import re
import shutil
import subprocess
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import zmq
from playwright.sync_api import expect

from online_bci import load_model
from online_bci.client import Client
from online_bci.recordings.simulator import write_fif
from tests.console.rig import children_of, press, sending, shoot, tab_to
from tests.live.rig import unique
from tests.subscribing import frame
from tests.support import COMMAND, free_port, wait_for

pytestmark = pytest.mark.timeout(300)

FORMAT_1 = Path(__file__).parents[1] / "engine" / "format-1" / "fbcsp.bci"


def go_to_use(page, console, stream):
    page.goto(console.url)
    page.get_by_role("button", name=stream).click()
    expect(page.locator("#source")).to_contain_text(stream)
    page.click("nav [href='#use']")
    page.fill("#serve [name=port]", str(port := free_port()))
    return f"tcp://127.0.0.1:{port}"


def expect_in_force(page, console, model, budget):
    threshold = model.commands_within(budget).threshold
    left = "at => Math.abs(parseFloat(document.querySelector('.track b')?.style.left) - at) < 0.01"
    page.wait_for_function(left, arg=100 * threshold)
    expect(page.locator("#latency")).to_contain_text("ms")
    expect(page.locator("#live-curve .point")).to_contain_text(f"about {budget:g} false")
    with Client(page.locator("#endpoint").inner_text()) as client:
        good = wait_for(lambda: (f := client.latest()).status == "ok" and f, 60)
    assert good.threshold == threshold
    return children_of(console), good.run_id


def test_moving_along_the_curve_and_going_on_without_an_electrode(
    console, page, model, model_file, eeg
):
    shutil.copy(model_file, console.folder / "m.bci")
    gains = np.ones(len(model.channels))

    def samples(times):
        return eeg[np.round(times * 250).astype(int) % len(eeg)] * gains

    with sending(model.channels, samples) as amplifier:
        endpoint = go_to_use(page, console, amplifier.name)
        tab_to(page, "#serve-curve input")
        expect(page.locator("#serve [name=threshold]")).to_be_hidden()
        page.keyboard.press("ArrowRight")
        shoot(page, "use-setup")
        press(page, "#start-decoder")
        first = expect_in_force(page, console, model, 1.5)

        tab_to(page, "#live-curve input")
        page.keyboard.press("End")
        page.keyboard.press("Home")
        page.keyboard.press("ArrowRight")
        shoot(page, "use-moving")
        assert expect_in_force(page, console, model, 0.2) == first

        gains[model.channels.index(name := "Pz")] = 0
        expect(page.locator("#go-without")).to_have_text(f"Go on without {name}")
        expect(page.locator("#status-detail")).to_have_text("Pz: flat")
        shoot(page, "use-failing")
        page.click("#go-without")
        expect(page.locator("#filled")).to_be_visible()
        expect(page.locator("#filled")).to_contain_text(name)
        assert expect_in_force(page, console, model, 0.2) == first
        expect(page.locator("#failing")).to_be_hidden()
        with Client(endpoint) as client:
            wait_for(lambda: (f := client.latest()).status == "ok" and f.filled == [name], 60)
        shoot(page, "use-filled")

        gains[:] = 1
        page.click("#take-back")
        expect(page.locator("#filled")).to_be_hidden()
        assert expect_in_force(page, console, model, 0.2) == first


def test_a_released_model_has_a_threshold_field_and_cannot_lose_an_electrode(console, page):
    shutil.copy(FORMAT_1, console.folder / "old.bci")
    old, rng = load_model(FORMAT_1), np.random.default_rng(0)

    def samples(times):
        return rng.normal(0, 1, (len(times), len(old.channels))) * [0, *old.amplitude_uv[1:]]

    with sending(old.channels, samples) as amplifier:
        go_to_use(page, console, amplifier.name)
        page.fill("#serve [name=threshold]", "83")
        expect(page.locator("#serve-curve")).to_be_hidden()
        shoot(page, "use-setup-format-1")
        page.click("#start-decoder")
        expect(page.locator("#evidence-note")).to_contain_text("83 %")
        expect(page.locator("#failing")).to_be_visible()
        expect(page.locator("#failing")).to_contain_text("calibrate again")
        expect(page.locator("#go-without")).to_be_hidden()
        expect(page.locator("#budget")).to_be_hidden()
        shoot(page, "use-format-1")
        with console.socket("use") as other:
            (daemon,) = children_of(console)
            assert "calibrate again" in other.ask("drop_channels", names=old.channels[:1])["error"]
            assert "calibrate again" in other.ask("set_budget", false_per_minute=1)["error"]
            assert children_of(console) == [daemon]


def test_a_released_daemon_is_shown_without_a_threshold(console, page, model_file):
    shutil.copy(model_file, console.folder / "m.bci")
    sent = frame(probabilities={"feet": 0.8, "rest": 0.2}, label="feet", command="feet")
    with zmq.Context() as context, context.socket(zmq.PUB) as socket:
        port = socket.bind_to_random_port("tcp://127.0.0.1")
        page.goto(console.url + "#use")
        page.fill("[name=endpoint]", f"tcp://127.0.0.1:{port}")
        page.select_option("#watch [name=model]", "m.bci")
        page.get_by_role("button", name="Watch").click()

        def shown():
            socket.send_json(sent._replace(time=time.monotonic())._asdict())  # the first 13 keys
            return page.locator("#command").inner_text() == "Feet"

        wait_for(shown, 60)
        expect(page.locator("#evidence-note")).to_contain_text("earlier release")
        expect(page.locator(".track.evidence b")).to_have_count(0)
        shoot(page, "use-released-daemon")


def test_a_replays_cues_are_shown_beside_the_decision(
    console, page, model_file, sessions, tmp_path
):
    shutil.copy(model_file, console.folder / "m.bci")
    recording, name = sessions[1], unique("replay")
    cue = next(cue for cue in recording.cues if cue.label == "feet")
    trial = replace(
        recording,
        signal=recording.signal[cue.sample - 250 : cue.sample + 1250],
        cues=(replace(cue, sample=250),),
        blocks=(),
        run_starts=(),
    )
    write_fif(trial, path := tmp_path / "trial_raw.fif")
    with subprocess.Popen([COMMAND, "replay", path, "--name", name, "--loop"]) as replay:
        try:
            go_to_use(page, console, name)
            page.click("#start-decoder")
            expect(page.locator("#cue")).to_have_text("Feet")
            expect(page.locator("#label")).not_to_have_text(re.compile("None"))
            shoot(page, "use-replay")
            page.wait_for_function("() => cue.innerText === 'Pause'")
        finally:
            replay.terminate()
