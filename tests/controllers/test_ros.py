"""`online-bci ros` beside a real ROS 2 peer. tests/examples kills the real daemon under it."""

import subprocess
import sys
import time
from importlib.util import find_spec

import numpy as np
import pytest

from online_bci.controllers.ros_settings import RosSettings, read_settings
from online_bci.errors import UserError
from tests.controllers.rig import ros_command, ros_node
from tests.subscribing import Publisher, frame
from tests.support import assert_refused, run

PUSH = ("arm false", "arm true")


def test_switches_arm_and_stop_it(tmp_path):
    options = ("-p", "moves.feet:=[0.3,-0.2]", "-p", "ramp_per_s:=2")
    with Publisher() as publisher, ros_node(tmp_path, publisher.endpoint, *options) as robot:
        publisher.renewing = True
        robot.until(status="ok", command="feet", probabilities=frame().probabilities)
        robot.tell("arm true")  # a switch that was on all along
        assert not any(robot.during(10, "speed"))
        robot.drive(PUSH)
        robot.until(speed=0.3, turn=-0.2, armed=True)

        robot.tell("stop true")
        robot.until(speed=0, turn=0, armed=False)
        robot.tell("call arm")
        robot.until(answer="disarmed: the stop input is on")
        robot.tell("stop false")
        assert not any(robot.during(25, "speed"))
        robot.tell("arm true")  # it has stuck
        assert not any(robot.during(10, "speed"))

        robot.drive()
        robot.tell("call stop")
        robot.until(speed=0, armed=False, answer="disarmed: by the stop service")
        robot.drive()
        robot.tell("stop-lossy true")
        robot.until(speed=0, armed=False)
        robot.tell("call arm")
        robot.until(answer="disarmed: the stop input is on")


def test_it_steers_with_one_command_and_shows_and_refuses_warnings(tmp_path):
    options = ("-p", "one_command:=feet", "-p", "refuse_warnings:=true")
    with Publisher() as publisher, ros_node(tmp_path, publisher.endpoint, *options) as robot:
        publisher.renewing = True
        robot.drive()
        robot.until(offered="forward", state="armed", warnings="")
        publisher.state = frame(warnings=["eyes"])
        robot.until(speed=0, armed=False, offered="", warnings="eyes")
        robot.node.expect("warning: do not rely on this model")


@pytest.mark.skipif(sys.platform == "win32", reason="uses SIGTERM")
def test_it_is_stamped_on_request_keeps_its_rate_in_silence_and_ends_with_a_zero(tmp_path):
    file = tmp_path / "chair.yaml"
    file.write_text("/**:\n  ros__parameters:\n    stamped: true\n    moves:\n      feet: [1, 0]\n")
    with (
        Publisher(replayed=True) as publisher,
        ros_node(tmp_path, publisher.endpoint, "--params-file", file, stamped=True) as robot,
    ):
        publisher.renewing = True
        robot.until(status="ok", frame_id="base_link")
        assert robot.state["stamp"] == pytest.approx(time.time(), abs=60)
        robot.tell("call arm")
        robot.node.expect("--allow-replay")
        publisher.state = None
        robot.until(status="no_signal", command="", probabilities={})
        robot.during(20, "speed")
        times = [heard["at"] for heard in robot.history if "speed" in heard][-20:]
        assert np.median(np.diff(times)) == pytest.approx(1 / 20, rel=0.5)
        publisher.state = frame()
        robot.drive()
        robot.node.process.terminate()
        assert robot.node.process.wait(30) == 0
        robot.update()
        robot.until(speed=0, armed=False, status="stopped")


@pytest.mark.parametrize(
    ("arguments", "word"),
    [(["-p", "max_hold:=1.0"], "max_hold_s"), (["-p", "oops"], "oops"), (["-r", "x"], "remap")],
)
def test_mistakes_get_one_line(arguments, word, tmp_path):
    python, env = ros_command(tmp_path)
    command = [python, "-m", "online_bci", "ros", *arguments]
    assert_refused(subprocess.run(command, env=env, capture_output=True, text=True), word)


@pytest.mark.skipif(bool(find_spec("rclpy")), reason="ROS 2 is installed")
def test_without_ros_it_says_what_to_do():
    assert_refused(run("ros"), "rclpy", "source its setup file")


def test_the_defaults_read_back_and_given_moves_replace_them_all():
    assert read_settings(RosSettings().parameters()) == RosSettings()
    assert read_settings({"moves.a.b": [1, 0]}).drive.moves == {"a.b": (1.0, 0.0)}


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("moves.feet", [1.0]),
        ("moves.feet", "ab"),
        ("moves.feet", [float("nan"), 0.0]),
        ("ramp_per_s", 0),
        ("ramp_per_s", True),
        ("max_hold_s", float("inf")),
        ("rate_hz", 1),
        ("stamped", "yes"),
    ],
)
def test_a_bad_parameter_is_refused_by_name(name, value):
    with pytest.raises(UserError, match=name.removeprefix("moves.")):
        read_settings({name: value})
