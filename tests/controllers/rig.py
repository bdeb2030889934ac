"""A real window that takes keys, and a real ROS 2 peer."""

import json
import os
import secrets
import shutil
import sys
import time
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

from online_bci.controllers.drive import REARM_S
from tests.subscribing import need, running
from tests.support import COMMAND, ROOT, wait_for

HERE = Path(__file__).parent


@contextmanager
def x_window():
    """A screen of its own, with one window. `keys` prints "down NAME" and "up NAME"."""
    need(shutil.which("Xvfb") and find_spec("pynput") and find_spec("Xlib"), "Xvfb and pynput")
    with running("Xvfb", "-displayfd", 1, "-nolisten", "tcp", "-noreset", "-r") as server:
        while not (number := server.expect()).isdecimal():
            pass
        env = {k: v for k, v in os.environ.items() if k != "WAYLAND_DISPLAY"}
        env["DISPLAY"] = f":{number}"

        def press(*arguments):
            return running(COMMAND, "press", *arguments, env=env)

        try:
            with running(sys.executable, "-u", HERE / "key_window.py", env=env) as keys:
                keys.expect("ready")
                yield SimpleNamespace(keys=keys, press=press, env=env, server=server.process)
        finally:
            server.process.terminate()  # so that it removes its socket
            server.process.wait(30)


def ros_command(folder):
    """How to run Python with ROS 2, and an environment that keeps ROS on this machine."""
    python = os.environ.get("ONLINE_BCI_ROS_PYTHON")
    need(python, "a Python with rclpy, pyzmq and typer, named by ONLINE_BCI_ROS_PYTHON")
    elsewhere = ("ROS_STATIC_PEERS", "ROS_DISCOVERY_SERVER", "FASTRTPS_", "FASTDDS_", "CYCLONEDDS_")
    env = {k: v for k, v in os.environ.items() if not k.startswith(elsewhere)}
    return python, env | {
        "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST",
        "ROS_DOMAIN_ID": "87",
        "ROS_LOG_DIR": str(folder),
        "PYTHONPATH": os.pathsep.join(filter(None, [str(ROOT), env.get("PYTHONPATH")])),
    }


class Robot:
    """What ros_peer.py has heard from the node, and its switches."""

    def __init__(self, node, peer):
        self.node, self._peer = node, peer
        self.state, self.changed_at, self.history = {}, {}, []

    def tell(self, order):
        self._peer.press_enter(order)

    def update(self):
        self._peer.skip_output()
        lines, self._peer.seen[:] = self._peer.seen[:], []
        for heard in (json.loads(line) for line in lines if line.startswith("{")):
            self.history.append(heard)
            self.changed_at |= {k: heard["at"] for k, v in heard.items() if self.state.get(k) != v}
            self.state |= heard
        return self.state

    def until(self, **wanted):
        wait_for(lambda: wanted.items() <= self.update().items(), 60)

    def during(self, count, key):
        """The next `count` values of `key`."""
        self.update()
        first = len(self.history)

        def values():
            self.update()
            return [heard[key] for heard in self.history[first:] if key in heard]

        wait_for(lambda: len(values()) >= count)
        return values()

    def drive(self, orders=("call arm",)):
        """Arm it, again if a busy machine has disarmed it, until it moves."""
        due = 0.0

        def moving():
            nonlocal due
            state = self.update()
            if state.get("status") == "ok" and not state.get("armed") and time.monotonic() > due:
                for order in orders:
                    self.tell(order)
                due = time.monotonic() + 1.5 * REARM_S
            return state.get("speed")

        wait_for(moving, 90)


@contextmanager
def ros_node(folder, *arguments, stamped=False):
    """`online-bci ros`, in a namespace of its own so that no real robot obeys it."""
    python, env = ros_command(folder)
    space = f"__ns:=/test_{secrets.token_hex(4)}"
    node_command = (python, "-m", "online_bci", "ros", *arguments, "--ros-args", "-r", space)
    peer_command = (python, "-u", HERE / "ros_peer.py", int(stamped), "--ros-args", "-r", space)
    with running(*node_command, env=env) as node, running(*peer_command, env=env) as peer:
        node.expect("disarmed")
        peer.expect("ready")
        yield Robot(node, peer)
        for program in (node, peer):  # killed, they would leave shared memory behind
            program.process.terminate()
            program.process.wait(30)
