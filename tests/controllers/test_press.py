"""`online-bci press`, with real key events. tests/examples kills the real daemon under it."""

import json
import os
import signal
import subprocess
import sys
import threading
from importlib.util import find_spec
from itertools import groupby
from unittest.mock import MagicMock, call

import pytest

from online_bci.controllers.press import Keyboard, Presser, keys_of, parse_bindings
from online_bci.errors import UserError
from online_bci.frame import NO_COMMANDS, Frame
from tests.controllers.rig import HERE, x_window
from tests.subscribing import Publisher, frame, idle, need
from tests.support import assert_refused, run

KEYS = {"feet": "space", "left_hand": "a"}
READY = frame(command=None)


@pytest.fixture(scope="module")
def window():
    with x_window() as window:
        yield window


def held(frames, bindings=KEYS, **options):
    """The keys that were down in turn, with None between them."""
    calls = [None]
    Presser(bindings, calls.append, **options).run(frames, threading.Event())
    return [key for key, _ in groupby(calls)]


@pytest.mark.parametrize("name", ["SIGTERM", "SIGINT", "SIGHUP", "SIGTSTP"])
def test_keys_follow_commands_and_a_signal_releases_them(window, name):
    with (
        Publisher() as publisher,
        window.press("feet=Left", "left_hand=W", "--endpoint", publisher.endpoint) as press,
    ):
        window.keys.expect("down Left")
        publisher.state = frame(command="left_hand", command_id=2)
        window.keys.expect("up Left")
        window.keys.expect("down w")
        publisher.state = idle("bad_signal", detail="C3 is flat")
        window.keys.expect("up w")
        press.expect("no keys: C3 is flat")
        publisher.state = frame(command_id=3)
        window.keys.expect("down Left")
        press.process.send_signal(getattr(signal, name))
        window.keys.expect("up Left")
        assert press.process.wait(30) == 0


def test_a_replay_is_ignored_and_a_tap_ends_by_itself(window):
    with (
        Publisher(replayed=True, command="left_hand") as publisher,
        window.press("feet=1", "left_hand=2", "--tap", "--endpoint", publisher.endpoint) as press,
    ):
        press.expect("--allow-replay")
        window.keys.skip_output()
        publisher.state = frame(command_id=2)
        assert [window.keys.expect(), window.keys.expect()] == ["down 1", "up 1"]


@pytest.mark.parametrize(
    "trouble",
    [
        *map(idle, ("no_signal", "bad_signal", "warming_up", "stopped")),
        frame(status="artifact"),
        frame(replayed=True),
        frame(command="unbound"),
        READY,
    ],
)
def test_trouble_releases_the_key(trouble):
    frames = [READY, frame(), trouble, trouble, frame(), frame()]
    assert held(frames) == [None, "space", None, "space", None]


def test_a_tap_comes_once_for_each_command_even_across_a_silence():
    frames = [READY, frame(), frame(), idle("no_signal"), frame(), frame()]
    assert held(frames, tap=True).count("space") == 1
    assert held([*frames, frame(command_id=2), frame(run_id="new")], tap=True).count("space") == 3


def test_an_error_releases_the_key():
    def frames():
        yield from (READY, frame())
        raise KeyboardInterrupt

    calls = []
    with pytest.raises(KeyboardInterrupt):
        Presser(KEYS, calls.append).run(frames(), threading.Event())
    assert calls[-2:] == ["space", None]


@pytest.fixture
def pynput(monkeypatch):
    keyboard = MagicMock(**{"Key.__members__": {}, "KeyCode.from_char": str})
    monkeypatch.setattr("online_bci.controllers.press._load", lambda: MagicMock(keyboard=keyboard))
    return keyboard


def test_a_chord_and_a_click_are_let_go_in_reverse_also_when_the_parent_goes(window):
    bindings = ("lights on=Ctrl+tab", "水=shift+right_click", "--exit-with-stdin")
    items = {"probabilities": {"lights on": 0.5, "水": 0.5}, "label": "水"}
    window.keys.skip_output()
    with (
        Publisher(**items, command="lights on") as publisher,
        window.press(*bindings, "--endpoint", publisher.endpoint) as press,
    ):
        assert [window.keys.expect() for _ in range(2)] == ["down Control_L", "down Tab"]
        publisher.state = frame(**items, command="水", command_id=2)
        window.keys.expect("up Tab")
        assert window.keys.expect() == "up Control_L"
        window.keys.expect("down Shift_L")
        assert window.keys.expect() == "down button3"
        press.process.stdin.close()
        assert [window.keys.expect() for _ in range(2)] == ["up button3", "up Shift_L"]
        assert press.process.wait(30) == 0


@pytest.mark.parametrize(
    ("chord", "keys"),
    [("+", ["+"]), ("ctrl++", ["ctrl", "+"]), ("Control + a", ["ctrl", "a"]), (" ", [" "])],
)
def test_a_plus_joins_keys_and_is_one(chord, keys):
    assert keys_of(chord) == keys


@pytest.mark.parametrize("chord", ["", "ctrl+", "+a", "a++b"])
def test_half_a_chord_is_refused(chord):
    with pytest.raises(UserError):
        keys_of(chord)


def test_one_key_that_fails_leaves_no_other_of_its_chord_down(pynput):
    controller = pynput.Controller()
    controller.press.side_effect = [None, OSError("busy")]
    controller.release.side_effect = [OSError("busy"), None]
    with pytest.raises(UserError):
        Keyboard(["a+b+c"]).tap("a+b+c")
    assert controller.release.mock_calls == [call("b"), call("a")]


@pytest.mark.parametrize("trusted", [True, False])
def test_it_warns_where_macos_has_not_allowed_it(pynput, monkeypatch, trusted):
    monkeypatch.setattr("platform.system", lambda: "Darwin")
    monkeypatch.setitem(sys.modules, "HIServices", MagicMock(AXIsProcessTrusted=lambda: trusted))
    assert ("Accessibility" in (Keyboard("a").warning or "")) != trusted


def test_on_macos_a_key_is_the_keypads_only_where_there_is_no_other():
    need(find_spec("pynput"), "the press extra")
    keys = ["1", "0", ".", "-", "=", "/", "a", "*", "space", "shift+w"]
    posted = subprocess.check_output([sys.executable, HERE / "mac_keys.py", *keys])
    assert [*map(int, posted.split())] == [18, 29, 47, 27, 24, 44, 0, 67, 49, 56, 13]


def test_it_shows_warnings_and_a_long_hold_with_its_remedy(monkeypatch):
    said = []
    monkeypatch.setattr(
        "online_bci.controllers.press.log.log", lambda *a, extra: said.append(a[-1])
    )
    closed = {"command": None, "detail": "closed", "reason": "closed_eyes", "warnings": ["eyes"]}
    held(frame(time=0.04 * n, **closed) for n in range(200))
    warning, hold = said
    assert "eye movements" in warning and "held back" in hold and "recalibrate" in hold


def test_a_key_whose_release_fails_is_let_go_again_and_the_run_ends(pynput):
    pynput.Controller().release.side_effect = [OSError("busy"), None]
    presser = Presser({"feet": "a"}, Keyboard("a").hold)
    with pytest.raises(UserError, match=r"no longer be pressed.*busy"):
        presser.run([READY, frame(), READY, frame(command_id=2)], threading.Event())
    assert pynput.Controller().mock_calls == [call.press("a"), *[call.release("a")] * 2]


def test_a_desktop_that_goes_away_ends_it_with_one_line():
    with (
        x_window() as window,
        Publisher() as publisher,
        window.press("feet=a", "--endpoint", publisher.endpoint) as press,
    ):
        window.keys.expect("down a")
        window.server.terminate()
        window.server.wait(30)
        publisher.state = READY
        press.expect("error: keys can no longer be pressed")
        assert press.process.wait(30) == 1
        assert "Traceback" not in "".join(press.seen)


def test_it_says_why_nothing_happens_but_never_with_a_key_down(monkeypatch):
    calls, said = [None], []
    monkeypatch.setattr(
        "online_bci.controllers.press.log.info",
        lambda _, line, extra: said.append((line, calls[-1])),
    )
    swapped = frame(probabilities={"feet": 0.5, "rest": 0.5})
    released = Frame.from_json(json.dumps(frame(command=None, detail=NO_COMMANDS)._asdict()))
    frames = [READY, frame(), swapped, swapped, released]
    Presser(KEYS, calls.append).run(frames, threading.Event())
    assert said[1:] == [
        ("ready, but the model has no left_hand: it has feet", None),
        (f"no keys: {NO_COMMANDS}", None),
    ]


def test_a_class_may_hold_a_sign_and_a_key_may_be_one():
    assert parse_bindings(["a=b=c", "käsi=="]) == {"a=b": "c", "käsi": "="}


@pytest.mark.parametrize("words", [["feet"], ["feet="], ["=a"], ["rest=a"], ["a=b", "a=c"], [""]])
def test_a_bad_binding_is_refused(words):
    with pytest.raises(UserError):
        parse_bindings(words)


@pytest.mark.parametrize(("key", "words"), [("spacebar", "space"), ("ж", "layout")])
def test_an_unknown_key_gets_one_line(window, key, words):
    assert_refused(run("press", f"feet={key}", env=window.env), key, words)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a desktop")
def test_no_desktop_gets_one_line():
    need(find_spec("pynput"), "the press extra")
    env = {name: value for name, value in os.environ.items() if name != "DISPLAY"}
    assert_refused(run("press", "feet=a", env=env), "DISPLAY")
