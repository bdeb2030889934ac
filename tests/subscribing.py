"""For tests of subscribers: made-up frames, a publisher of them, and programs run beside them."""

import json
import os
import queue
import subprocess
import threading
import time
from contextlib import contextmanager
from importlib.resources import files

import pytest
import zmq
from jsonschema import Draft202012Validator

from online_bci.controllers.drive import REARM_S
from online_bci.frame import Frame
from online_bci.live import zeromq as curve
from tests.support import free_port, wait_for

SCHEMA = Draft202012Validator(json.loads((files("online_bci") / "frame.schema.json").read_bytes()))
# Thresholds so low that the real daemon holds a command nearly all the time.
EAGER = ("--threshold=0.25", "--release=0.01", "--pause=0", "--intent=0", "--force-commands")


def need(available, what):
    """Skip where a tool is missing, except in CI, which must have them all."""
    if not available:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {what}")


def frame(**changes):
    return Frame(
        v=1,
        run_id="9f2c41d0",
        seq=1,
        source="amp",
        replayed=False,
        sample=10,
        time=5000.0,
        status="ok",
        detail=None,
        probabilities={"feet": 0.75, "left_hand": 0.25},
        label="feet",
        command="feet",
        command_id=1,
    )._replace(**changes)


def idle(status, **changes):
    return frame(status=status, probabilities=None, label=None, command=None, **changes)


def whole(frames):
    """Every key of each frame but its random `run_id`. `==` on frames sees only the first 13."""
    return [each.to_dict() | {"run_id": ""} for each in frames]


class Publisher:
    """A real socket that repeats `state` with a rising `seq`, on a clock unrelated to ours.

    `state` may also be a list of raw message parts, or None for silence.
    """

    def __init__(self, endpoint=None, keys=None, **changes):
        self.endpoint = endpoint or f"tcp://127.0.0.1:{free_port()}"
        self.state = frame(**changes)
        self.seq = 0
        self.delay_s = 0.0  # makes frames look as if they had been this long on the way
        self.renewing = False  # gives the command anew with each frame
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.PUB)
        self._socket.linger = 0
        try:
            curve.secure(self._socket, self.endpoint, keys)
            self._socket.bind(self.endpoint)
        except Exception:
            self._socket.close()
            self._context.term()
            raise
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._repeat)
        self._thread.start()

    def _repeat(self):
        while not self._stop.wait(0.01):
            state = self.state
            if isinstance(state, Frame):
                self.seq += 1
                stamp = time.monotonic() + 1e6 - self.delay_s
                if self.renewing:
                    state = state._replace(command_id=self.seq)
                state = [state._replace(seq=self.seq, time=stamp).to_json().encode()]
            if state:
                self._socket.send_multipart(state)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        self._socket.close()
        self._context.term()


class Program:
    """A running program whose output, with its errors, can be waited for line by line."""

    def __init__(self, process):
        self.process = process
        self.seen = []
        self.heard_at = None  # when the last line of `seen` came
        self._lines = queue.SimpleQueue()

    def read_all(self):
        for line in self.process.stdout:
            self._lines.put((line.rstrip(), time.monotonic()))
        self._lines.put((None, None))

    def expect(self, text="", timeout_s=60):
        """The next line that has `text` in it."""
        deadline = time.monotonic() + timeout_s
        while time.monotonic() < deadline:
            try:
                line, self.heard_at = self._lines.get(timeout=0.1)
            except queue.Empty:
                continue
            if line is None:
                break
            self.seen.append(line)
            if text in line:
                return line
        raise AssertionError(f"no {text!r} from {self.process.args}, after {self.seen[-10:]}")

    def skip_output(self):
        while not self._lines.empty():
            self.expect()

    def press_enter(self, text=""):
        print(text, file=self.process.stdin, flush=True)


@contextmanager
def running(*arguments, **options):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(list(map(str, arguments)), encoding="utf-8", **pipes, **options) as child:
        program = Program(child)
        reader = threading.Thread(target=program.read_all)
        reader.start()
        try:
            yield program
        finally:
            child.kill()
            reader.join()


def drive_chair(chair):
    """Arm the wheelchair example, again if a busy machine has disarmed it, until it moves."""
    due = 0.0

    def moving():
        nonlocal due
        chair.skip_output()
        if "disarmed" in chair.seen[-1] and time.monotonic() > due:
            chair.press_enter()
            due = time.monotonic() + 1.5 * REARM_S
        return not chair.seen[-1].startswith("speed +0.00")

    wait_for(moving, timeout_s=60)
