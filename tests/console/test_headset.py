"""A headset from Connect to frames. Only BrainFlow's synthetic board is ever opened."""

import os

import pytest
from playwright.sync_api import expect

from online_bci import calibrate, save_model
from online_bci.client import Client
from online_bci.console.connect import bridge_options, headsets
from online_bci.errors import UserError
from tests.console.rig import Console, children_of, go_on_until, has_ended, press, shoot
from tests.support import free_port, wait_for

pytestmark = pytest.mark.timeout(300)


@pytest.fixture
def brainflow():
    pytest.importorskip("brainflow")


@pytest.mark.usefixtures("brainflow")
def test_the_form_becomes_the_flags_of_that_board_and_no_others():
    assert "playback" not in [board["name"] for board in headsets()]
    assert bridge_options("cyton", {"--serial-port": " COM3 "}, "C3, C4 -") == {
        "board": "cyton",
        "channel_names": "C3,C4,-",
        "serial-port": "COM3",
    }
    for board, address, words in (
        ("cyton", {"--serial-port": " "}, "needs its serial port"),
        ("synthetic", {"--file": "a.csv"}, "takes no --file"),
        ("playback", {}, "no headset is called"),
    ):
        with pytest.raises(UserError, match=words):
            bridge_options(board, address, "")


@pytest.mark.usefixtures("brainflow")
def test_the_synthetic_board_from_connect_to_frames(console, page, sessions):
    names = sessions[0].eeg[:15]
    save_model(calibrate(sessions[0], channels=names, eog="off"), console.folder / "m.bci")
    page.goto(console.url)
    press(page, "#headset")
    page.select_option("#headset-picker [name=board]", "cyton")
    expect(page.get_by_label("Serial port")).to_be_visible()
    expect(page.locator("#headset-names-hint")).to_contain_text("cannot know")
    shoot(page, "headset-form")

    page.select_option("#headset-picker [name=board]", "synthetic")
    page.fill("[name=names]", "C3 C4")
    page.click("#connect-headset")
    expect(page.locator("#headset-failed")).to_contain_text("has 16 inputs")
    shoot(page, "headset-failed")
    page.click("#headset")
    page.fill("[name=names]", " ".join([*names, "-"]))
    expect(page.locator("#headset-picker [name=board]")).to_have_value("synthetic")
    page.click("#connect-headset")
    expect(page.locator("#source")).to_contain_text("Simulated or replayed: synthetic")
    expect(page.locator("#channel-summary")).to_have_text("15 EEG at 250 Hz")
    expect(page.locator("#headset-failed")).to_be_hidden()
    expect(page.locator("#head .mark:not(.unknown)")).to_have_count(15)
    shoot(page, "headset-connected")
    page.click("#edit-channels")
    page.get_by_label("Kind of channel 15").select_option("EOG")
    page.get_by_role("button", name="Save", exact=True).click()
    expect(page.locator("#channel-summary")).to_contain_text("14 EEG, 1 EOG")
    page.click("#free-headset")
    expect(page.locator("#source")).to_have_text("No amplifier")
    page.reload()
    page.click("#headset")
    page.select_option("#headset-picker [name=board]", "synthetic")
    expect(page.locator("[name=names]")).to_have_value(" ".join([*names, "-"]))
    page.click("#connect-headset")
    expect(page.locator("#source")).to_contain_text("synthetic")
    expect(page.locator("#channel-summary")).to_contain_text("14 EEG, 1 EOG")

    page.click("nav [href='#record']")
    page.click("#start-recording")
    go_on_until(page, "#scene[data-kind=ready]")
    (bridge,) = children_of(console)
    bridge.kill()
    wait_for(lambda: [child for child in children_of(console) if child != bridge], 60)
    expect(page.locator("#scene")).to_contain_text("Paused")
    go_on_until(page, "#scene[data-kind=ready]")
    page.click("#stop-recording")
    (bridge,) = children_of(console)

    page.click("nav [href='#use']")
    page.fill("#serve [name=port]", str(port := free_port()))
    page.click("#start-decoder")
    with Client(f"tcp://127.0.0.1:{port}") as client:
        frame = wait_for(lambda: (f := client.latest()).probabilities and f, 60)
    assert frame.replayed
    assert frame.source.startswith("synthetic-")
    expect(page.locator("#cue-box")).to_be_hidden()

    page.click("nav [href='#connect']")
    page.click("#free-headset")
    expect(page.locator("#connect-error")).to_contain_text("stop it in Use")
    with console.socket("use") as other:
        other.do("stop_decoder")
    page.click("#free-headset")
    expect(page.locator("#source")).to_have_text("No amplifier")
    wait_for(lambda: has_ended(bridge), 60)


def test_without_brainflow_the_page_says_how_to_get_it(page, tmp_path, monkeypatch):
    (tmp_path / "brainflow.py").write_text("raise ImportError", encoding="utf-8")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    with Console(tmp_path / "work") as console:
        page.goto(console.url)
        page.click("#headset")
        expect(page.locator("#headset-error")).to_contain_text('pip install ".[brainflow]"')
        expect(page.locator("#connect-headset")).to_be_hidden()
        shoot(page, "headset-missing")
