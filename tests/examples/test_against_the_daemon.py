"""Each example, and each way in, runs beside the real daemon, which is killed in mid-command."""

import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest

from tests.controllers.rig import ros_node, x_window
from tests.examples.rig import EXAMPLES, csharp_game, free_udp_port, web_page
from tests.live.rig import unique
from tests.subscribing import EAGER, Publisher, drive_chair, frame, need, running
from tests.support import COMMAND, free_port, wait_for


@pytest.fixture(scope="module")
def serve(session_files, model_file):
    name = unique()

    @contextmanager
    def serve(endpoint, *more):
        options = ("--stream", name, "--bind", endpoint, *EAGER, *more)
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
            daemon.expect(", for an unnamed person, from ")
            daemon.expect("the signal is good")
            drive_chair(chair)
        stopped = chair.expect("disarmed")
        assert stopped.startswith("speed +0.00  turn +0.00  disarmed")
        with serve(endpoint) as daemon:
            daemon.expect("the signal is good")
            back = chair.expect("the signal is back")
            assert back.startswith("speed +0.00  turn +0.00  disarmed")
            drive_chair(chair)
            chair.process.stdin.close()
            chair.expect("speed +0.00  turn +0.00  off")
            assert chair.process.wait(30) == 0


def assert_stops_in_time(start_daemon, hold, stopped_at, *, how=None, soonest_s=0.1):
    """Kill the daemon once `hold` returns; `stopped_at` waits for the stop and gives its time.

    A try does not count if the command happened to end by itself, before `soonest_s`. A busy
    machine can only add to the delay, so one try in time shows what the code does.
    """
    delays_s = []
    while len(delays_s) < 8:
        with start_daemon() as daemon:
            hold()
            daemon.process.send_signal(how) if how else daemon.process.kill()
            killed_at = time.monotonic()
            delays_s.append(stopped_at() - killed_at)
        if soonest_s < delays_s[-1] < 0.3:
            print(f"stopped after {delays_s} s")
            return
    raise AssertionError(f"stopped after {delays_s} s")


def follow(program, going, stopping):
    """`hold` and `stopped_at`, for a program that prints each change."""

    def hold():
        program.skip_output()
        wait_for(lambda: program.skip_output() or going in "".join(program.seen[-1:]), 60)

    def stopped_at():
        time.sleep(0.5)  # frames that were under way may yet change the command
        wait_for(lambda: program.skip_output() or stopping in program.seen[-1])
        return program.heard_at

    return hold, stopped_at


def test_press_lets_go_within_300_ms(serve, endpoint, model):
    bindings = [f"{label}=space" for label in model.classes]
    with x_window() as window, window.press(*bindings, "--endpoint", endpoint, "--allow-replay"):
        assert_stops_in_time(lambda: serve(endpoint), *follow(window.keys, "down", "up"))


def test_the_csharp_client_stops_within_300_ms(serve, endpoint, tmp_path):
    port = free_udp_port()
    with csharp_game(tmp_path, port) as game:
        assert_stops_in_time(
            lambda: serve(endpoint, "--udp", f"127.0.0.1:{port}"), *follow(game, "go: ", "stop: ")
        )


@pytest.mark.parametrize("fate", ["killed", "frozen"])  # a frozen one leaves its socket open
def test_a_web_page_stops_within_300_ms(serve, endpoint, fate):
    if fate == "frozen" and sys.platform == "win32":
        pytest.skip("needs SIGSTOP")
    port = free_port()
    with web_page(port) as page:

        def stopped_at():
            page.wait_for_function("!bci.connected && !watched.command")
            return page.evaluate("watched.changedAt") / 1000 - time.time() + time.monotonic()

        assert_stops_in_time(
            lambda: serve(endpoint, "--websocket", port),
            lambda: page.wait_for_function("watched.command"),
            stopped_at,
            **{"how": signal.SIGSTOP} if fate == "frozen" else {"soonest_s": 0},
        )


def test_the_ros_node_stops_within_300_ms_and_disarms(serve, endpoint, model, tmp_path):
    moves = [f"--param=moves.{label}:=[0.5,0.0]" for label in model.classes]
    with ros_node(tmp_path, endpoint, "--allow-replay", "-p", "rate_hz:=5", *moves) as robot:

        def stopped_at():
            robot.until(armed=False, speed=0)
            return robot.changed_at["speed"]

        assert_stops_in_time(lambda: serve(endpoint), robot.drive, stopped_at)
