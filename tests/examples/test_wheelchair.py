import os
import runpy
import signal
import subprocess
import sys
import time
from contextlib import suppress
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.subscribing import Publisher, drive_chair, frame, idle, running
from tests.support import ROOT, wait_for

SCRIPT = ROOT / "scripts/examples/wheelchair.py"
EXAMPLE = runpy.run_path(str(SCRIPT))
Chair = EXAMPLE["Chair"]
HOP_S = 0.04
posix = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals or pipes")


def hold(chair, state, seconds):
    """The chair's speed after each hop."""
    speeds = []
    for _ in range(round(seconds / HOP_S)):
        chair.step(state, HOP_S, button=False)
        speeds.append(chair.speed)
    return speeds


@pytest.fixture
def moving():
    chair = Chair()
    chair.step(frame(command=None, command_id=0), HOP_S, button=True)
    assert hold(chair, frame(), 2)[-1] == 0.5
    return chair


def test_it_starts_disarmed_and_ignores_a_command_from_before_arming():
    chair = Chair()
    assert not any(hold(chair, frame(), 1))
    chair.step(frame(), HOP_S, button=True)
    assert chair.state == "armed"
    assert not any(hold(chair, frame(), 1))
    assert all(hold(chair, frame(command_id=2), 1))


def test_it_ramps_and_a_command_held_too_long_must_be_given_again(moving):
    speeds = hold(moving, frame(), 4)
    assert speeds[round(1.9 / HOP_S)] == 0.5
    assert not any(speeds[round(3.1 / HOP_S) :])
    speeds += hold(moving, frame(command_id=2), 2)
    assert speeds[-1] == 0.5
    assert max(abs(b - a) for a, b in pairwise(speeds)) == pytest.approx(0.5 * HOP_S)


@pytest.mark.parametrize(
    "trouble",
    [
        *map(idle, ("no_signal", "bad_signal", "warming_up", "stopped")),
        frame(run_id="another"),
        frame(source="another"),
        frame(replayed=True),
        frame(model_id="another"),
        frame(warnings=["eyes"]),
    ],
)
def test_trouble_stops_it_at_once_and_it_stays_disarmed(moving, trouble):
    assert hold(moving, trouble, HOP_S) == [0]
    assert not any(hold(moving, frame(command_id=2), 1))


def test_an_artifact_brakes_without_disarming(moving):
    assert hold(moving, frame(status="artifact", command=None), HOP_S) == [0]
    assert all(hold(moving, frame(command_id=2), 1))


def test_the_button_disarms_and_cannot_arm_without_signal(moving):
    moving.step(frame(), HOP_S, button=True)
    assert moving.speed == 0
    moving.step(idle("no_signal"), HOP_S, button=True)
    assert not any(hold(moving, frame(command_id=2), 1))


@given(st.lists(st.tuples(st.sampled_from([None, "odd", *EXAMPLE["MOVES"]]), st.floats(0, 60))))
def test_no_commands_and_no_stall_can_jolt_it(steps):
    chair = Chair()
    chair.step(frame(), HOP_S, button=True)
    for number, (command, elapsed_s) in enumerate(steps, 2):
        speed, turn = chair.speed, chair.turn
        chair.step(frame(command=command, command_id=number), elapsed_s, button=False)
        assert max(abs(chair.speed - speed), abs(chair.turn - turn)) < 0.0501


@pytest.mark.parametrize("gaps_s", [[0.04], [0.9], [0.66] + [0.04] * 100])
def test_a_button_that_bounces_or_repeats_does_not_arm_it_again(moving, gaps_s):
    moving.step(frame(), HOP_S, button=True)
    for gap_s in gaps_s:
        hold(moving, frame(), gap_s - HOP_S)
        moving.step(frame(), HOP_S, button=True)
        assert moving.state.startswith("disarmed")
    hold(moving, frame(), 1.1)
    moving.step(frame(), HOP_S, button=True)
    assert moving.state == "armed"


@pytest.mark.parametrize("elapsed_s", [-3600.0, -0.01, float("nan")])
def test_a_clock_that_goes_back_stops_it(moving, elapsed_s):
    moving.step(frame(), elapsed_s)
    assert (moving.speed, moving.turn, moving.armed) == (0, 0, False)
    assert "clock" in moving.state


def test_presses_that_waited_out_a_stall_do_not_arm_it(moving):
    moving.step(frame(), 5, button=2)
    moving.step(frame(), 5, button=1)
    assert not moving.armed


def test_a_press_meant_to_stop_it_does_not_arm_it_for_a_new_daemon(moving):
    moving.step(frame(run_id="another"), HOP_S, button=True)
    assert not moving.armed


def test_it_steers_with_one_command_and_shows_what_is_on_offer():
    with Publisher() as publisher:
        publisher.renewing = True
        with running(sys.executable, SCRIPT, publisher.endpoint, "--one-command", "feet") as chair:
            chair.expect("disarmed")
            drive_chair(chair)
            assert chair.seen[-1].endswith("armed  on offer: forward")


@posix
@pytest.mark.parametrize("name", ["SIGTERM", "SIGINT", "SIGHUP", "SIGTSTP"])
def test_a_signal_ends_it_with_a_zero(name):
    with Publisher() as publisher, running(sys.executable, SCRIPT, publisher.endpoint) as chair:
        publisher.renewing = True
        chair.expect("disarmed")
        drive_chair(chair)
        chair.process.send_signal(getattr(signal, name))
        assert chair.expect("off") == "speed +0.00  turn +0.00  off"
        assert chair.process.wait(30) == 0


@posix
def test_blocked_output_disarms_it_and_old_speeds_never_come_out():
    screen, device = os.openpty()  # a terminal, which Ctrl-S pauses and Ctrl-Q resumes
    os.set_blocking(screen, False)

    def shown():
        with suppress(BlockingIOError):
            return os.read(screen, 1 << 16).decode().splitlines()
        return []

    def moving():
        lines = shown()
        if lines and "disarmed" in lines[-1]:
            time.sleep(1.3)
            os.write(screen, b"\n")
        return any("speed +0.0" in line and "speed +0.00" not in line for line in lines)

    with Publisher() as publisher:
        publisher.renewing = True
        arguments = [sys.executable, SCRIPT, publisher.endpoint]
        with subprocess.Popen(arguments, stdin=device, stdout=device) as chair:
            try:
                wait_for(moving, 60)
                os.write(screen, b"\x13")
                sent = publisher.seq
                wait_for(lambda: publisher.seq > sent + 150)
                shown()
                os.write(screen, b"\x11")
                lines = []
                wait_for(lambda: lines.extend(shown()) or "blocked" in "".join(lines))
                # Only the line that was being written when the terminal paused is old.
                assert lines[1:] == ["speed +0.00  turn +0.00  disarmed: the output was blocked"]
                os.write(screen, b"\x13")
                chair.terminate()
                assert chair.wait(30) == 0
            finally:
                chair.kill()
                os.close(screen)
                os.close(device)
