"""Amplifier, daemon and subscriber on three hosts, each a network namespace with its own clock.

The namespaces have no names and no way out, and they go when the test's processes do.
"""

import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack

import pytest

from online_bci.live import zeromq as curve
from tests.subscribing import EAGER, SCHEMA, need, running
from tests.support import COMMAND

CLOCKS_S = {"daemon": 50_000, "amplifier": 900_000, "subscriber": 3_000}
ENDPOINT = "tcp://10.77.0.1:5555"
CUT_S = 2.0

# It reads the clock before the frame, so a busy machine cannot make a frame look older.
WATCHER = """
import sys, time
from online_bci.client import Client
client = Client(sys.argv[1], keys=sys.argv[2])
while True:
    now = time.monotonic()
    print(client.latest().to_json(now=now), flush=True)
    time.sleep(0.02)
"""


class Network:
    """A switch on the daemon's host. A cut loses packets silently, as a radio out of range does."""

    def __init__(self, stack, lsl_config):
        self._stack, self._pids = stack, {}
        self._environment = os.environ | {"LSLAPICFG": str(lsl_config)}
        for number, (host, clock_s) in enumerate(CLOCKS_S.items(), 1):
            unshare = f"unshare --net --uts --time --monotonic {clock_s} --boottime {clock_s}"
            script = f"echo {host} > /proc/sys/kernel/hostname; echo ready; exec cat"
            holder = stack.enter_context(running(*unshare.split(), "sh", "-c", script))
            holder.expect("ready")
            self._pids[host] = holder.process.pid
            if host == "daemon":
                self._ip(host, "link add lan type bridge")
            else:
                peer = f"peer name lan netns {holder.process.pid}"
                self._ip("daemon", f"link add {host} up master lan type veth {peer}")
            self._ip(host, "link set lo up", f"address add 10.77.0.{number}/24 brd + dev lan")
            self._ip(host, "link set lan up", "route add default dev lan")

    def start(self, host, *arguments):
        program = running(*self._enter(host), *arguments, env=self._environment)
        return self._stack.enter_context(program)

    def cut(self, host):
        self._ip("daemon", f"link set {host} nomaster")

    def restore(self, host):
        self._ip("daemon", f"link set {host} master lan")

    def _enter(self, host):
        folder = f"/proc/{self._pids[host]}/ns"
        spaces = {"net": "net", "uts": "uts", "time": "time_for_children"}
        return ["nsenter", *(f"--{kind}={folder}/{name}" for kind, name in spaces.items())]

    def _ip(self, host, *commands):
        for command in commands:
            subprocess.run([*self._enter(host), "ip", *command.split()], check=True)


@pytest.fixture
def network(tmp_path):
    need(all(map(shutil.which, ("ip", "unshare", "nsenter"))), "iproute2 and util-linux")
    links = ("sh", "-c", "ip link add type bridge && ip link add type veth")
    probe = subprocess.run(["unshare", "--net", "--uts", "--time", *links], capture_output=True)
    need(probe.returncode == 0, "the right to make namespaces, bridges and virtual links")
    (tmp_path / "lsl.cfg").touch()  # LSL's own defaults, as in a lab
    with ExitStack() as stack:
        yield Network(stack, tmp_path / "lsl.cfg")


def test_commands_end_when_a_link_is_cut_and_come_back_fresh(
    network, tmp_path, session_files, model_file
):
    curve.make_keys(tmp_path, ["chair"])
    network.start("amplifier", COMMAND, "replay", session_files[1], "--name", "amp", "--loop")
    options = ("--stream", "amp", "--bind", ENDPOINT, "--keys", tmp_path / "daemon", *EAGER)
    network.start("daemon", COMMAND, "serve", model_file, *options)
    watcher = network.start(
        "subscriber", sys.executable, "-c", WATCHER, ENDPOINT, tmp_path / "chair"
    )
    listener = network.start(
        "subscriber", COMMAND, "listen", ENDPOINT, "--keys", tmp_path / "chair"
    )

    def watch_until(condition):
        """What the client gave up to then, with `now` and `time` put on this test's clock."""
        frames, deadline = [], time.monotonic() + 60
        while not frames or not condition(frames[-1]):
            assert time.monotonic() < deadline, frames[-1]
            frame = json.loads(watcher.expect())
            frame["now"] -= CLOCKS_S["subscriber"]
            frame["time"] -= CLOCKS_S["daemon"]
            # The daemon may publish a frame 1 s after its sample, and the client keep it 0.25 s.
            assert not frame["command"] or frame["now"] - frame["time"] < 1.3
            frames.append(frame)
        return frames

    run_id = watch_until(lambda frame: frame["command"])[-1]["run_id"]
    for host, detail in (("subscriber", "no frames from"), ("amplifier", "stream")):
        network.cut(host)
        cut_at = time.monotonic()
        frames = watch_until(lambda frame: frame["now"] > cut_at + CUT_S)  # noqa: B023
        assert not any(frame["command"] for frame in frames if frame["now"] > cut_at + 1)
        assert frames[-1]["status"] == "no_signal"
        watch_until(lambda frame: detail in frame["detail"])  # noqa: B023
        network.restore(host)
        assert watch_until(lambda frame: frame["command"])[-1]["run_id"] == run_id

    listener.expect("the stream is silent")
    listener.expect('"status":"ok"')
    for line in listener.seen:
        if line.startswith("{"):
            SCHEMA.validate(json.loads(line))
