import runpy
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.subscribing import frame, idle
from tests.support import ROOT

EXAMPLE = runpy.run_path(str(ROOT / "scripts/examples/wheelchair.py"))
Chair = EXAMPLE["Chair"]
HOP_S = 0.04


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
