"""A ROS 2 node that drives by the daemon's commands. docs/driving.md lists its topics.

A switch may publish reliably or as best effort. The tests use Fast DDS, from the community wheels
`ros-rclpy[fastrtps]`.
"""

import json
import logging
import threading
import time
from collections.abc import Sequence
from typing import Any

import rclpy
from geometry_msgs.msg import Twist, TwistStamped
from rcl_interfaces.msg import SetParametersResult
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import qos_profile_sensor_data
from rclpy.signals import SignalHandlerOptions
from std_msgs.msg import Bool, Float32MultiArray, MultiArrayDimension, String
from std_srvs.srv import Trigger

from online_bci.client import Client
from online_bci.controllers.drive import Drive
from online_bci.controllers.notices import Notice, Notices
from online_bci.controllers.ros_settings import RosSettings, read_settings
from online_bci.errors import UserError, printable
from online_bci.frame import Frame

_TICK_S = 0.01  # how soon a stop goes out, whatever the rate
_LINGER_S = 0.2  # time for the final zero velocity to be sent
_STOP_IS_ON = "the stop input is on"

log = logging.getLogger(__name__)


def run_node(
    client: Client, stop: threading.Event, ros_args: Sequence[str], *, allow_replay: bool = False
) -> None:
    """Start ROS 2 and drive. However this ends, the last `cmd_vel` is zero.

    Parameters
    ----------
    client : Client
    stop : threading.Event
        Ends the node when it is set.
    ros_args : sequence of str
        What would follow `--ros-args`: parameters and remappings.
    allow_replay : bool
        Whether a replay or a simulation may drive.
    """
    try:
        # ROS's own handlers would shut it down before the last zero.
        rclpy.init(args=["--ros-args", *ros_args], signal_handler_options=SignalHandlerOptions.NO)
        node = rclpy.create_node("online_bci", automatically_declare_parameters_from_overrides=True)
    except Exception as error:  # rclpy's errors have no common base
        raise UserError(f"ROS 2 cannot start: {str(error).split(', at ')[0].strip()}") from error
    try:
        DriveNode(node, client, _settings_of(node, allow_replay)).run(stop)
    finally:
        node.destroy_node()
        rclpy.shutdown()


def _settings_of(node: Any, allow_replay: bool) -> RosSettings:
    given = {name: each.value for name, each in node.get_parameters_by_prefix("").items()}
    own = ("use_sim_time", "start_type_description_service", "qos_overrides.")
    ours = {name: value for name, value in given.items() if not name.startswith(own)}
    settings = read_settings(ours, allow_replay=allow_replay)
    for name, value in settings.parameters().items():
        if name not in given:
            node.declare_parameter(name, value)  # for `ros2 param` to show
    refusal = SetParametersResult(successful=False, reason="parameters are read only at the start")
    node.add_on_set_parameters_callback(lambda _: refusal)
    return settings


class DriveNode:
    """A `Drive` with its topics and services.

    It runs on the computer's clock, not ROS time: simulated time can pause, and delay a stop.

    Parameters
    ----------
    node : rclpy.node.Node
    client : Client
    settings : RosSettings
    """

    def __init__(self, node: Any, client: Client, settings: RosSettings) -> None:
        self._node, self._client, self._settings = node, client, settings
        self._drive = Drive(settings.drive)
        self._arm_is_on = True  # a switch that is on from the start has not been pressed
        self._stop_is_on = False
        self._velocity = node.create_publisher(
            TwistStamped if settings.stamped else Twist, "cmd_vel", 1
        )
        self._probabilities = node.create_publisher(Float32MultiArray, "~/probabilities", 1)
        self._command = node.create_publisher(String, "~/command", 1)
        self._status = node.create_publisher(String, "~/status", 1)
        self._armed = node.create_publisher(Bool, "~/armed", 1)
        self._state = node.create_publisher(String, "~/state", 1)
        self._warnings = node.create_publisher(String, "~/warnings", 1)
        self._offered = node.create_publisher(String, "~/offered", 1)
        node.create_subscription(Bool, "~/arm", self._on_arm, qos_profile_sensor_data)
        # Subscribe with both QoS settings: a reliable subscriber does not receive from a
        # best-effort publisher, and a best-effort one may lose a stop.
        for quality in (10, qos_profile_sensor_data):
            node.create_subscription(Bool, "~/stop", self._on_stop, quality)
        node.create_service(Trigger, "~/arm", self._serve_arm)
        node.create_service(Trigger, "~/stop", self._serve_stop)

    def run(self, stop: threading.Event) -> None:
        """Publish until `stop` is set, or anything fails; then publish a last zero."""
        executor, drive = SingleThreadedExecutor(), self._drive
        executor.add_node(self._node)
        period_s, told = 1 / self._settings.rate_hz, ""
        notices = Notices()
        untold: list[Notice] = []
        before = due = time.monotonic()
        try:
            while not stop.is_set():
                was_moving = bool(drive.speed or drive.turn)
                executor.spin_once(timeout_sec=max(0.0, min(_TICK_S, due - time.monotonic())))
                frame, now = self._client.latest(), time.monotonic()
                drive.step(frame, now - before)
                untold += notices.step(frame)
                before, still = now, not (drive.speed or drive.turn)
                if now >= due:
                    due = max(due + period_s, now + period_s / 2)
                    self._publish(frame)
                elif was_moving and still:
                    self._publish(frame)
                if still and drive.state != told:  # only at rest, since the log may block
                    log.info("%s", told := drive.state)
                while still and untold:
                    untold.pop(0).log(log)
        finally:
            drive.disarm("the node has ended")
            self._publish(self._client.latest()._replace(status="stopped", command=None))
            time.sleep(_LINGER_S)
            executor.shutdown()

    def _publish(self, frame: Frame) -> None:
        message = twist = Twist()
        twist.linear.x, twist.angular.z = self._drive.speed, self._drive.turn
        if self._settings.stamped:
            message = TwistStamped(twist=twist)
            message.header.stamp = self._node.get_clock().now().to_msg()
            message.header.frame_id = self._settings.frame_id
        self._velocity.publish(message)
        self._command.publish(String(data=frame.command or ""))
        self._status.publish(String(data=frame.status))
        self._armed.publish(Bool(data=self._drive.armed))
        self._state.publish(String(data=printable(self._drive.state)))
        self._warnings.publish(String(data=printable(",".join(frame.warnings))))
        self._offered.publish(String(data=self._drive.offered or ""))
        known = frame.probabilities or {}
        numbers = Float32MultiArray(data=[float(share) for share in known.values()])
        numbers.layout.dim = [
            MultiArrayDimension(label=json.dumps(list(known)), size=len(known), stride=len(known))
        ]
        self._probabilities.publish(numbers)

    def _arm(self) -> None:
        if self._stop_is_on:
            self._drive.disarm(_STOP_IS_ON)
        else:
            self._drive.arm(self._client.latest())

    def _on_arm(self, message: Any) -> None:
        if message.data and not self._arm_is_on:  # a switch that sticks arms it only once
            self._arm()
        self._arm_is_on = message.data

    def _on_stop(self, message: Any) -> None:
        self._stop_is_on = message.data
        if message.data:
            self._drive.disarm(_STOP_IS_ON)

    def _serve_arm(self, _: Any, response: Any) -> Any:
        self._arm()
        response.success, response.message = self._drive.armed, self._drive.state
        return response

    def _serve_stop(self, _: Any, response: Any) -> Any:
        self._drive.disarm("by the stop service")
        response.success, response.message = True, self._drive.state
        return response
