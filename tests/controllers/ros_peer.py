"""A robot for the node to drive. It prints what it hears as JSON, and takes orders by line:

arm true, stop false, ...    publish a switch's level
stop-lossy true              the same, from a best-effort switch
call arm, call stop          call the service
"""

import json
import queue
import sys
import threading
import time

import rclpy
from geometry_msgs.msg import Twist, TwistStamped
from rclpy.qos import qos_profile_sensor_data
from std_msgs.msg import Bool, Float32MultiArray, String
from std_srvs.srv import Trigger


def say(**heard):
    print(json.dumps(heard | {"at": time.monotonic()}))


def on_twist(twist, **more):
    say(speed=twist.linear.x, turn=twist.angular.z, **more)


def on_stamped(message):
    on_twist(message.twist, frame_id=message.header.frame_id, stamp=message.header.stamp.sec)


def on_probabilities(message):
    say(probabilities=dict(zip(json.loads(message.layout.dim[0].label), message.data, strict=True)))


rclpy.init(args=sys.argv)
node = rclpy.create_node("robot")
velocity = (TwistStamped, on_stamped) if sys.argv[1] == "1" else (Twist, on_twist)
node.create_subscription(velocity[0], "cmd_vel", velocity[1], 10)
node.create_subscription(Float32MultiArray, "online_bci/probabilities", on_probabilities, 10)
for name in ("command", "status", "armed", "state", "warnings", "offered"):
    kind = Bool if name == "armed" else String
    node.create_subscription(kind, f"online_bci/{name}", lambda m, n=name: say(**{n: m.data}), 10)
switches = {
    "arm": node.create_publisher(Bool, "online_bci/arm", 10),
    "stop": node.create_publisher(Bool, "online_bci/stop", 10),
    "stop-lossy": node.create_publisher(Bool, "online_bci/stop", qos_profile_sensor_data),
}
services = {name: node.create_client(Trigger, f"online_bci/{name}") for name in ("arm", "stop")}
while not (
    all(each.get_subscription_count() for each in switches.values())
    and all(each.service_is_ready() for each in services.values())
):
    time.sleep(0.05)
print("ready")

orders = queue.SimpleQueue()
threading.Thread(target=lambda: list(map(orders.put, sys.stdin)), daemon=True).start()
while rclpy.ok():
    rclpy.spin_once(node, timeout_sec=0.02)
    if not orders.empty():
        what, value = orders.get().split()
        if what == "call":
            answer = services[value].call_async(Trigger.Request())
            answer.add_done_callback(lambda done: say(answer=done.result().message))
        else:
            switches[what].publish(Bool(data=value == "true"))
