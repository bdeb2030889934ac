"""A stand-in amplifier and a watched daemon, joined by real LSL and real ZeroMQ."""

import json
import secrets
import subprocess
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import zmq

from online_bci.acquisition import lsl
from online_bci.acquisition.lsl import open_outlet
from online_bci.engine.engine import Engine
from tests.support import COMMAND, free_port, wait_for

PATIENT = ("--signal-timeout", 60)  # so that a loaded machine puts no no_signal between chunks


def unique(stem="amp"):
    return f"{stem}-{secrets.token_hex(4)}"


class Sender:
    """An amplifier. By default its stamps count samples, from when it first sends."""

    def __init__(
        self,
        labels,
        *,
        name=None,
        rate_hz=250.0,
        unit="microvolts",
        format="double64",
        kind="EEG",
        source_id="serial-1",
        origin=None,
    ):
        """`labels` may be a number of channels, for a stream with no description."""
        pylsl = lsl.load()
        self.name, self.rate_hz = name or unique(), rate_hz
        count = labels if isinstance(labels, int) else len(labels)
        info = pylsl.StreamInfo(self.name, kind, count, rate_hz, format, source_id)
        if not isinstance(labels, int):
            channels = info.desc().append_child("channels")
            for label in labels:
                channel = channels.append_child("channel")
                channel.append_child_value("label", label)
                if unit:
                    channel.append_child_value("unit", unit)
        if origin:
            info.desc().append_child_value("origin", origin)
        self.outlet = pylsl.StreamOutlet(info)
        self.sent, self.start = 0, None

    def await_consumer(self):
        wait_for(self.outlet.have_consumers)

    def push(self, samples, restamp=None):
        """`restamp` changes the counted stamps; if it returns None, LSL stamps the chunk."""
        self.start = self.start or lsl.now() - len(samples) / self.rate_hz
        stamps = self.start + (self.sent + 1 + np.arange(len(samples))) / self.rate_hz
        self.sent += len(samples)
        stamps = restamp(stamps) if restamp else stamps
        if stamps is None:
            self.outlet.push_chunk(samples)
        else:
            self.outlet.push_chunk(samples, stamps.tolist() if len(stamps) > 1 else stamps[0])

    def close(self):
        self.outlet = None


def marker_sender(name):
    return open_outlet(name, "Markers", [{"label": "cue"}])


class Served:
    """`online-bci serve` in a process of its own, with every frame that it has published."""

    def __init__(self, model_file, *options, prefix=(), endpoint=None, **popen):
        self.endpoint = endpoint or f"tcp://127.0.0.1:{free_port()}"
        self.frames = []
        self._folder = tempfile.TemporaryDirectory()
        self._log = Path(self._folder.name) / "log"
        self._listening, self._heard = True, threading.Event()
        self._thread = threading.Thread(target=self._listen)
        self._thread.start()
        command = [*prefix, COMMAND, "serve", model_file, "--bind", self.endpoint, *options]
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(list(map(str, command)), stderr=log, **popen)

    @property
    def log(self):
        return self._log.read_text(encoding="utf-8")

    @property
    def decoded(self):
        """The frames that samples gave rise to."""
        return [f for f in self.frames if f["status"] not in ("no_signal", "stopped")]

    def until(self, condition, timeout_s=30.0):
        """The first frame from now on that meets `condition`."""
        seen = len(self.frames)
        return self._wait(lambda: next(filter(condition, self.frames[seen:]), None), timeout_s)

    def until_status(self, status, timeout_s=30.0):
        return self.until(lambda frame: frame["status"] == status, timeout_s)

    def until_logged(self, text):
        self._wait(lambda: text in self.log, 30.0)

    def feed(self, sender, signal, *, sizes=(100,), restamp=None, model_hz=250.0):
        """Push as fast as the daemon decodes, never so far ahead that it may skip frames."""
        if not self.frames:
            self.until_status("no_signal")  # the subscription is in place
        sender.await_consumer()
        ahead = round(0.4 * sender.rate_hz)
        seen, chunks = len(self.frames), 0
        for block in np.split(signal, range(ahead, len(signal), ahead)):
            before = sender.sent
            while len(block):
                chunk, block = np.split(block, [sizes[chunks % len(sizes)]])
                sender.push(chunk, restamp)
                chunks += 1
            due = int(sender.sent * model_hz / sender.rate_hz + 1e-9) // 10 * 10
            if due > before * model_hz / sender.rate_hz:
                self._wait(lambda due=due: self._has(due, seen), 30.0)
        return [frame for frame in self.frames[seen:] if frame["status"] != "no_signal"]

    def refusal(self):
        """The last line of a daemon that gives up."""
        assert self.process.wait(30) == 1
        assert "Traceback" not in self.log
        return self.log.splitlines()[-1]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.communicate()
        self._listening = False
        self._thread.join()
        log = self.log
        print(log)  # pytest shows it if the test fails
        self._folder.cleanup()
        assert "Traceback" not in log
        assert all((f["reason"] is None) == (f["detail"] is None) for f in self.frames)

    def _has(self, sample, seen):
        recent = self.frames[max(seen, len(self.frames) - 30) :]
        return any(f["sample"] == sample and f["status"] != "no_signal" for f in recent)

    def _wait(self, condition, timeout_s):
        """As `wait_for`, but woken by each frame: `feed` waits hundreds of times."""
        deadline = time.monotonic() + timeout_s
        while not (result := condition()):
            assert self.process.poll() in (None, 0), "the daemon has failed"
            assert time.monotonic() < deadline, f"{condition} did not hold within {timeout_s} s"
            self._heard.wait(0.01)
            self._heard.clear()
        return result

    def _listen(self):
        with zmq.Context() as context, context.socket(zmq.SUB) as socket:
            socket.linger, socket.reconnect_ivl = 0, 10
            socket.subscribe(b"")
            socket.connect(self.endpoint)
            while self._listening:
                if socket.poll(20):
                    self.frames.append(json.loads(socket.recv()))
                    if not socket.poll(0):
                        self._heard.set()


def expected_frames(model, signal):
    return [frame.to_dict() for frame in Engine(model).push(signal)]


def assert_same(frames, expected, tolerance=1e-6):
    def column(key, rows):
        return [row[key] for row in rows]

    assert "ok" in column("status", expected)
    for key in ("sample", "status", "detail", *(("label", "command") if tolerance < 1e-3 else ())):
        assert column(key, frames) == column(key, expected)
    for frame, wanted in zip(frames, expected, strict=True):
        if wanted["probabilities"]:
            assert frame["probabilities"] == pytest.approx(wanted["probabilities"], abs=tolerance)
