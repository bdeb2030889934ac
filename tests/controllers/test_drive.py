"""What `Drive` says, refuses and offers. tests/examples/test_wheelchair.py has its other rules."""

import random
import re
import sys
import time

import pytest

from online_bci.client import DEFAULT_ENDPOINT
from online_bci.controllers.drive import MOVES, REARM_S, SCAN_MOVES, Drive, DriveSettings
from online_bci.controllers.ros_settings import read_settings
from online_bci.errors import UserError
from tests.subscribing import Publisher, frame, idle, running
from tests.support import ROOT, wait_for

HOP_S = 0.04
HAND = {"probabilities": {"right_hand": 0.8, "rest": 0.2}, "label": "right_hand"}
STILL = frame(command=None, command_id=0, **HAND)
ARTIFACT = frame(status="artifact", command=None)


def hand(number=1):
    return frame(command="right_hand", command_id=number, **HAND)


def armed(**settings):
    drive = Drive(DriveSettings(**settings))
    drive.arm(STILL)
    return drive


def hold(drive, state, seconds=HOP_S):
    for _ in range(round(seconds / HOP_S)):
        drive.step(state, HOP_S)
    return drive.state


@pytest.mark.parametrize(
    "settings",
    [
        {"moves": {"right": (0.5, 0.0)}},
        {"moves": MOVES | {"right": (0.5, 0.0)}},
        {"one_command": "right"},
    ],
)
def test_a_move_for_a_class_that_the_model_lacks_is_said_from_arming_on(settings):
    drive = armed(**settings)
    for state in (drive.state, hold(drive, hand(), 1)):
        assert "no class 'right' " in state and "'right_hand'" in state


def test_the_usual_moves_need_only_one_class_of_the_model():
    drive = armed()
    assert hold(drive, hand(), 1) == "armed"
    odd = {"probabilities": {"feet": 0.5, "sing": 0.5}, "command": "sing", "command_id": 2}
    assert "'sing' has no move" in hold(drive, frame(**odd))
    assert "no class" in hold(drive, frame(probabilities={"a": 0.5, "b": 0.5}, command=None))


def test_the_state_says_why_it_does_not_move():
    drive = armed()
    assert hold(drive, hand(), 3.9) == "armed"
    assert hold(drive, hand(), 0.3).startswith("stopping")
    assert hold(drive, ARTIFACT).startswith("braking")
    assert hold(drive, STILL._replace(detail="the eyes are closed")).startswith("waiting: the eyes")
    assert hold(drive, hand(2)) == "armed" and drive.armed


def test_a_stopped_amplifier_is_not_blamed_on_the_daemon_and_the_blame_ends():
    expired = idle("no_signal", detail="no frames from tcp://x:1", reason="no_daemon")
    silent = idle("no_signal", detail="the stream is silent", reason="silent")
    drive = armed()
    assert hold(drive, expired, 0.2) == "disarmed: no frames are arriving"
    assert hold(drive, silent, 1) == "disarmed: the stream is silent"
    assert hold(drive, expired, 1) == "disarmed: no frames from tcp://x:1"
    assert hold(drive, hand(), 1) == "disarmed: the signal is back; arm it again"
    assert not (drive.armed or drive.speed)
    drive.disarm("by hand")
    assert hold(drive, silent) == hold(drive, hand()) == "disarmed: by hand"


def test_warnings_are_refused_only_on_request():
    warned, lax, strict = hand()._replace(warnings=["eyes"]), armed(), armed(refuse_warnings=True)
    assert hold(lax, warned, 1) == "armed" and lax.speed
    hold(strict, warned, 2)
    strict.arm(warned)
    assert "eye movements" in strict.state and not (strict.armed or strict.speed)


def test_one_command_reaches_every_move_and_can_repeat_it():
    drive, number = armed(one_command="right_hand"), 0
    for name in ("right", "forward", "forward", "left"):
        for _ in range(400):
            if drive.offered != name:
                hold(drive, STILL)
        hold(drive, STILL, 2.5)  # the time that a command takes to come
        hold(drive, hand(number := number + 1), 3)
        assert (drive.speed, drive.turn) == pytest.approx(SCAN_MOVES[name])
        hold(drive, STILL._replace(command_id=number), 1.2)
        assert (drive.speed, drive.turn, drive.offered) == (0, 0, name)
    hold(drive, STILL._replace(detail="held back"), 7)
    assert drive.offered == "left"


@pytest.mark.parametrize("seed", range(5))
def test_with_one_command_only_that_command_moves_it_and_never_as_another_move(seed):
    chance, drive, moved = random.Random(seed), armed(one_command="right_hand", scan_s=1), False
    for number in range(1, 150):
        state = chance.choice([STILL, hand(), frame(), ARTIFACT])._replace(command_id=number)
        offered = drive.offered
        for _ in range(chance.randrange(130)):
            before = abs(drive.speed), abs(drive.turn)
            hold(drive, state)
            if abs(drive.speed) > before[0] or abs(drive.turn) > before[1]:
                assert (state.command, drive.offered) == ("right_hand", offered)
                moved = True
    assert moved


@pytest.mark.parametrize(
    "settings", [{"one_command": "rest"}, {"scan_s": 0}, {"scan_moves": {}}], ids=str
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(UserError, match=next(iter(settings))):
        DriveSettings(**settings)


@pytest.mark.parametrize("move", [0.5, None, "ab", (0.5,), (0.5, "0")], ids=str)
def test_a_move_that_is_not_two_numbers_is_refused(move):
    with pytest.raises(UserError, match="'feet' must be two numbers"):
        DriveSettings(moves={"feet": move})


def test_ros_parameters_reach_the_new_settings():
    given = {"refuse_warnings": True, "one_command": "feet", "scan_s": 4, "moves.go": [0.1, 0]}
    settings = read_settings(given)
    assert settings.drive == DriveSettings(
        refuse_warnings=True, one_command="feet", scan_s=4, scan_moves={"go": (0.1, 0.0)}
    )
    assert read_settings(settings.parameters()) == settings


def test_the_manual_s_loop_drives_and_stops(tmp_path):
    page = (ROOT / "docs/driving.md").read_text("utf-8")
    (code,) = re.findall(r"(?ms)^```python\n(.*?)^```", page)
    with Publisher() as publisher:
        publisher.renewing, due = True, 0.0
        code = code.replace(DEFAULT_ENDPOINT, publisher.endpoint)
        with running(sys.executable, "-u", "-c", code, cwd=tmp_path) as program:

            def moving():
                nonlocal due
                program.expect()
                program.skip_output()
                if "disarmed" in program.seen[-1] and time.monotonic() > due:
                    program.press_enter()
                    due = time.monotonic() + 1.5 * REARM_S
                return not program.seen[-1].startswith("+0.00")

            wait_for(moving, 60)
            publisher.state = frame(warnings=["muscle"])
            assert program.expect("disarmed").startswith("+0.00 m/s +0.00 rad/s")
            program.expect("muscle")
