"""Each example runs beside the real daemon, which is killed in mid-command and started again."""

import shutil
import subprocess
import sys
from contextlib import contextmanager

import pytest

from tests.live.rig import unique
from tests.subscribing import EAGER, Publisher, drive_chair, frame, need, running
from tests.support import COMMAND, ROOT, free_port

EXAMPLES = ROOT / "scripts/examples"


@pytest.fixture(scope="module")
def serve(session_files, model_file):
    name = unique()

    @contextmanager
    def serve(endpoint):
        options = ("--stream", name, "--bind", endpoint, *EAGER)
        with running(COMMAND, "serve", model_file, *options) as daemon:
            yield daemon

    with running(COMMAND, "replay", session_files[1], "--name", name, "--loop", "--speed", 4):
        yield serve


@pytest.fixture(scope="module", params=["c", "node"])
def subscriber(request, tmp_path_factory):
    if request.param == "node":
        installed = shutil.which("node") and (EXAMPLES / "node/node_modules/zeromq").exists()
        need(installed, "node, and 'npm install' in scripts/examples/node")
        return "node", EXAMPLES / "node/subscriber.mjs"
    need(shutil.which("cc"), "a C compiler")
    headers = b"#include <zmq.h>\n#include <cjson/cJSON.h>\n"
    found = subprocess.run(["cc", "-E", "-"], input=headers, capture_output=True).returncode == 0
    need(found, "libzmq3-dev and libcjson-dev")
    program = tmp_path_factory.mktemp("c") / "subscriber"
    flags = ["-Wall", "-Wextra", "-Werror", "-lzmq", "-lcjson"]
    subprocess.run(["cc", EXAMPLES / "c/subscriber.c", "-o", program, *flags], check=True)
    return (program,)


@pytest.fixture
def endpoint():
    return f"tcp://127.0.0.1:{free_port()}"


def test_a_subscriber_stops_when_the_daemon_dies(subscriber, serve, endpoint, model):
    with running(*subscriber, endpoint) as program:
        assert program.expect() == "stop: silence"
        with serve(endpoint):
            assert program.expect("go: ").removeprefix("go: ") in model.classes
        program.expect("stop: silence")
        with Publisher(endpoint, command="käsi") as publisher:
            program.expect("go: käsi")
            publisher.state = [b"{not JSON"]
            program.expect("stop: not a frame")
            publisher.state = frame(status="artifact", command=None)
            program.expect("stop: artifact")


def test_the_wheelchair_stops_and_disarms_when_the_daemon_is_killed(serve, endpoint):
    with running(sys.executable, EXAMPLES / "wheelchair.py", endpoint, "--allow-replay") as chair:
        assert chair.expect() == "speed +0.00  turn +0.00  disarmed: press Enter to arm"
        with serve(endpoint) as daemon:
            daemon.expect("the signal is good")
            drive_chair(chair)
        stopped = chair.expect("disarmed")
        assert stopped.startswith("speed +0.00  turn +0.00  disarmed")
        with serve(endpoint) as daemon:
            daemon.expect("the signal is good")
            chair.skip_output()
            assert chair.seen[-1] == stopped
            drive_chair(chair)
            chair.process.stdin.close()
            chair.expect("speed +0.00  turn +0.00  off")
            assert chair.process.wait(30) == 0
