"""A broken output is logged and decoding goes on. A broken guard ends commands, and says why."""

import logging
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from online_bci.acquisition.inlet import Inlet
from online_bci.acquisition.lsl import Wanted
from online_bci.engine.engine import Engine
from online_bci.live.daemon import Daemon, DaemonSettings
from tests.live.rig import Sender
from tests.support import wait_for


def broken(*_):
    raise RuntimeError("broken")


@pytest.fixture
def log(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("online_bci"), "propagate", True)
    return caplog


@contextmanager
def running(engine, eeg, outputs=(), **parts):
    sender, stop, frames = Sender(engine.model.channels), threading.Event(), []
    settings = DaemonSettings(Wanted(sender.name), silence_s=60)
    daemon = Daemon(engine, settings, outputs=[*outputs, frames.append], **parts)
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(daemon.run, stop)
        try:
            sender.await_consumer()
            for end in range(100, 700, 100):
                sender.push(eeg[end - 100 : end])
                wait_for(lambda end=end: frames and frames[-1].sample == end)
            assert frames[-1].status == "ok"
            yield sender, frames, run
        finally:
            stop.set()


def test_broken_outputs_are_logged_once_each_and_the_rest_go_on(model, eeg, log):
    recorder = SimpleNamespace(connect=broken, add_samples=broken, add_frame=broken)
    with running(Engine(model), eeg, [broken], publish=broken, recorder=recorder) as parts:
        _, frames, run = parts
    assert run.result() is None
    assert (frames[-1].status, frames[-1].detail, frames[-1].reason) == ("stopped", None, None)
    assert [record.exc_info[0] for record in log.records if record.exc_info] == [RuntimeError] * 3


@pytest.mark.parametrize("part", ["engine", "clocks"])
def test_a_broken_guard_ends_the_run_with_its_cause(model, eeg, log, monkeypatch, part):
    with running(engine := Engine(model), eeg) as (sender, frames, run):
        if part == "engine":
            monkeypatch.setattr(engine, "push", broken)
            sender.push(eeg[600:610])
        else:
            monkeypatch.setattr(Inlet, "match_clocks", broken)
        assert "broken" in str(run.exception(30))
    last = frames[-1]
    assert (last.status, last.reason, last.command) == ("stopped", "daemon_failed", None)
    assert "RuntimeError: broken" in last.detail
