"""The installed command: its frames and outputs, its page, and the whole way from LSL to a key."""

import json
import re
import socket
import threading
import time
from contextlib import closing, contextmanager

import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from online_bci.client import Client
from online_bci.live.zeromq import make_keys
from online_bci.recordings.simulator import SimulatedPerson
from tests.board.rig import quick_board
from tests.console.rig import HIDE
from tests.controllers.rig import x_window
from tests.live.rig import PATIENT, Sender, Served
from tests.subscribing import SCHEMA, Publisher, idle, running
from tests.support import COMMAND, assert_refused, run, wait_for

OWN_PORTS = ("--no-browser", "--port", 0, "--bind", "tcp://127.0.0.1:*")
# Headless Chromium has no voice. These stand in for a remote one, and for a local one on request.
VOICES = """
window.spoken = [];
window.voices = [{ name: "remote", lang: "en-US", localService: false, default: true }];
window.SpeechSynthesisUtterance = class { constructor(text) { this.text = text; } };
speechSynthesis.getVoices = () => voices;
speechSynthesis.speak = (said) => { spoken.push([said.voice.name, said.text]); said.onstart(); };
"""
ADD_VOICE = """() => {
  voices.push({ name: "local", lang: "en-GB", localService: true, default: false });
  speechSynthesis.dispatchEvent(new Event("voiceschanged"));
}"""
PLACES = """() => [...document.querySelectorAll(".tile, #point")]
  .map((node) => JSON.stringify(node.getBoundingClientRect()))"""
CUT_OFF = """() => [...document.querySelectorAll(".label, .task")].filter((node) =>
  node.scrollWidth > node.clientWidth + 1 || node.scrollHeight > node.clientHeight + 1).length"""
CUE = """(name) => document.body.dataset.phase === "imagine"
  ? document.querySelector(`.tile[data-name="${name}"] .task`).dataset.class : null"""


@contextmanager
def choosing(*arguments, **options):
    with running(COMMAND, "choose", *arguments, *OWN_PORTS, **options) as board:
        board.url = re.search(r"http://\S+", board.expect("The board is at"))[0]
        board.endpoint = board.expect("publishing choices on").split()[-1]
        yield board


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((), "--board everyday"),
        (("yes", "rest"), "never a command"),
        (("--board", "yes_no", "--look", "1"), "--look is 1; give a number from 1.5 to 60"),
        (("yes", "no", "--hold", "inf"), "--hold"),
        (("yes", "no", "--bind", "tcp://localhost:1", "--endpoint", "tcp://127.0.0.1:1"), "own"),
    ],
)
def test_a_mistake_gets_one_line(arguments, words):
    assert_refused(run("choose", "--no-browser", *arguments), words)


def test_a_key_that_does_not_exist_is_refused_with_its_line(tmp_path):
    (path := tmp_path / "b.toml").write_text('items = ["a",\n{label = "b", key = "ctrl+tabb"}]')
    with x_window() as window:
        assert_refused(run("choose", "--board", path, env=window.env), "line 2", "tabb")


def test_with_keys_on_both_sides_frames_flow_to_every_output_and_say_why_they_stop(tmp_path):
    make_keys(tmp_path / "in", ["board"])
    make_keys(tmp_path / "out", ["lamp"])
    keys = ("--keys", tmp_path / "in" / "board", "--keys", tmp_path / "out" / "daemon")
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))
        udp.settimeout(30)
        outputs = ("--udp", f"127.0.0.1:{udp.getsockname()[1]}")
        with (
            Publisher(keys=tmp_path / "in" / "daemon", replayed=True, warnings=["eyes"]) as daemon,
            choosing("yes", "нет", "--endpoint", daemon.endpoint, *keys, *outputs) as board,
            Client(board.endpoint, keys=tmp_path / "out" / "lamp") as client,
            Client(board.endpoint) as keyless,
        ):

            def until(reason):
                return wait_for(lambda: (got := client.latest()).reason == reason and got)

            frame = until("board_unseen")
            assert (frame.status, frame.command, frame.replayed) == ("ok", None, True)
            assert list(frame.evidence) == ["yes", "нет"] and frame.warnings == ["eyes"]
            SCHEMA.validate(json.loads(udp.recv(4096)))
            daemon.state = idle("bad_signal", detail="C3 is flat", reason="flat")
            assert until("flat").detail == "C3 is flat"
            daemon.state = None
            wait_for(lambda: daemon.endpoint in client.latest().detail)
            assert not keyless.connected
            with pytest.raises(InvalidStatus, match="403"):
                connect(f"ws{board.url[4:]}ws", origin="http://example.org", proxy=None)
            board.process.terminate()
            assert board.process.wait(30) == 0


def test_the_page(page):
    from playwright.sync_api import expect

    marked = "<img src=x> ماء"
    items = [marked, "Please turn me onto my left side and put the pillow back", *"abcdefghijklmn"]
    classes = ("<b>sums</b> in the head", "feet", "left_hand", "rest")
    page.set_viewport_size({"width": 1280, "height": 800})
    page.add_init_script(VOICES)
    body, notices = page.locator("body"), page.locator("#notices")
    with quick_board(*items, classes=classes) as (daemon, board):
        assert {frame["reason"] for frame in board.next_frames(20)} <= {"board_unseen", "no_daemon"}
        page.goto(board.url)
        expect(notices).to_contain_text("no voice of its own")
        page.mouse.click(5, 5)
        page.evaluate(ADD_VOICE)
        expect(notices).to_contain_text("Click or press a key")
        page.mouse.click(5, 5)
        expect(notices).not_to_contain_text("voice")
        page.wait_for_selector(".task:has(svg):has-text('<b>sums</b>')")
        places = page.evaluate(PLACES)
        assert page.evaluate(CUT_OFF) == 0

        daemon.choose(marked, lambda view: view["choices"])
        expect(page.locator("#chosen")).to_have_text(marked)
        board.next_frames(50)
        assert board.commands == [marked] and page.evaluate(PLACES) == places
        page.keyboard.press("t")
        expect(page.locator("#chosen-note")).to_contain_text("taken back")
        said = ["The board is ready.", marked, "I take that back."]
        assert page.evaluate("spoken") == [["local", text] for text in said]

        page.keyboard.press("+")
        expect(page.locator("#look")).to_have_text("Look 2 s")
        page.keyboard.press("s")
        expect(page.locator("#hint")).to_contain_text("Asleep")
        page.keyboard.press("p")
        expect(body).to_have_attribute("data-phase", "paused")
        page.keyboard.press("w")
        board.until(asleep=False, cued=True)

        page.evaluate(HIDE, True)
        board.until(phase="unseen")
        page.evaluate(HIDE, False)
        board.until(cued=True)
        seen = len(board.frames)
        page.evaluate("() => { const end = Date.now() + 2500; while (Date.now() < end); }")
        assert "board_unseen" in [frame["reason"] for frame in board.frames[seen:]]
        daemon.silent = True
        expect(page.locator("#order")).to_have_text("No signal")
        expect(page.locator("#hint")).to_contain_text("The decoder is not running")
        assert page.evaluate(PLACES) == places
    expect(page.locator("#order")).to_have_text("The board is not running")
    expect(page.locator("#chosen")).to_have_text(marked)
    assert (board.frames[-1]["status"], board.commands) == ("stopped", [marked])


def test_every_notice_can_be_read_and_one_is_that_it_may_fall_asleep(page, monkeypatch):
    from playwright.sync_api import expect

    monkeypatch.setenv("WAKEPY_FORCE_FAILURE", "1")
    page.set_viewport_size({"width": 1280, "height": 800})
    with (
        Publisher(warnings=["eyes", "muscle"]) as daemon,
        choosing("--board", "yes_no", "--endpoint", daemon.endpoint) as board,
    ):
        board.expect("could not be kept awake")
        page.add_init_script(VOICES)
        page.goto(board.url)
        page.evaluate(ADD_VOICE)
        last = page.locator("#notices li").last
        expect(last).to_contain_text("could not be kept awake")
        expect(last).not_to_be_in_viewport(ratio=0.9)
        page.click("#more")
        expect(last).to_be_in_viewport(ratio=0.9)


@contextmanager
def simulated_person():
    """Sends EEG over LSL in real time, imagining `doing`."""
    person, stop = SimulatedPerson(session=5), threading.Event()
    with closing(Sender(person.channels)) as sender:
        sender.doing = None

        def send():
            began = time.monotonic()
            while not stop.wait(max(began + sender.sent / sender.rate_hz - time.monotonic(), 0)):
                sender.push(person.generate(10, sender.doing))

        thread = threading.Thread(target=send)
        thread.start()
        try:
            yield sender
        finally:
            stop.set()
            thread.join()


def test_a_person_who_reads_the_page_gets_their_keys(page, model_file, tmp_path):
    path = tmp_path / "board.toml"
    path.write_text('items = [{label = "no", key = "n"}, {label = "lights on", key = "ctrl+l"}]')
    with (
        x_window() as window,
        simulated_person() as person,
        Served(model_file, "--stream", person.name, *PATIENT) as daemon,
        choosing("--board", path, "--endpoint", daemon.endpoint, env=window.env) as board,
        window.press("lights on=click", "no=n", "--endpoint", board.endpoint) as press,
    ):
        page.goto(board.url)
        deadline = time.monotonic() + 200
        while not page.text_content("#chosen"):
            assert time.monotonic() < deadline
            person.doing = page.evaluate(CUE, "lights on")
            page.wait_for_timeout(100)
        assert page.text_content("#chosen") == "lights on"
        events = [window.keys.expect() for _ in range(6)]
        chord = ["down Control_L", "down l", "up l", "up Control_L"]
        assert [event for event in events if "button" not in event] == chord
        assert [event for event in events if "button" in event] == ["down button1", "up button1"]
        press.skip_output()
        daemon.process.kill()
        press.expect(f"no keys: no frames from {daemon.endpoint}")
