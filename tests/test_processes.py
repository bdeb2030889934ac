"""Real child processes, over real pipes."""

import logging
import signal
import subprocess
import sys
import threading
from contextlib import nullcontext

import numpy as np
import pytest

from online_bci.processes import Child, in_background, stop_requests

ECHO = """
import logging, os, pathlib, time
print("a library prints as it loads", flush=True)
from online_bci.errors import UserError
from online_bci.processes import starter, uninterrupted, work

def echo(messages):
    for message in messages:
        os.write(1, b'{"type": "from a native library"}\\n')
        kind = message.pop("type")
        if kind == "refuse":
            logging.getLogger("online_bci.echo").warning("two\\nlines")
            raise UserError("no such thing")
        if kind == "crash":
            raise KeyError("lost")
        if kind == "save":
            with uninterrupted:
                starter().send("saving")
                time.sleep(0.3)
                pathlib.Path(message["path"]).write_text("whole")
            time.sleep(60)
        starter().send(kind, **message)

work(echo, "echo")
"""


@pytest.fixture
def child(tmp_path, monkeypatch, caplog):
    (tmp_path / "echo_child.py").write_text(ECHO)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", (";" if sys.platform == "win32" else ":").join(sys.path))
    monkeypatch.setattr(logging.getLogger("online_bci"), "propagate", True)
    child = Child("echo_child", own_session=True)
    yield child
    child.close()


def test_arrays_and_bytes_come_back_as_they_went(child):
    rng = np.random.default_rng(0)
    for dtype in ("<f8", ">f4", "i2", "?", "c16"):
        for shape in ((), (0, 3), (300, 70)):
            sent = np.asarray(100 * rng.normal(size=shape)).astype(dtype).T
            fields = {"deep": [{"x": sent}, b"\n\0\r\n"], "name": "µ\n", "n": np.int64(3)}
            assert child.send("echo", **fields)
            got = child.receive()
            back = got["deep"][0].pop("x")
            assert got == {"type": "echo", "deep": [{}, b"\n\0\r\n"], "name": "µ\n", "n": 3}
            np.testing.assert_array_equal(back, sent, strict=True)
            assert back.flags.writeable


def test_objects_are_refused_and_the_pipe_goes_on(child):
    for value in (object(), np.array([{}]), {1}):
        with pytest.raises(TypeError):
            child.send("echo", first=b"abc", value=value)
    child.send("echo")
    assert child.receive() == {"type": "echo"}


def test_the_log_and_a_users_error_reach_the_parent(child, caplog):
    child.send("refuse")
    assert (child.receive(), child.receive()) == (None, None)
    assert child.error == "no such thing"
    assert caplog.messages == ["two\nlines", "no such thing"]
    assert not child.send("echo")


def test_a_crash_brings_its_traceback(child, caplog):
    child.send("crash")
    assert child.receive() is None
    assert child.error == "the echo failed: KeyError: 'lost'"
    assert 'raise KeyError("lost")' in caplog.records[0].traceback


def test_a_closed_child_finishes_its_save_and_nothing_more(child, tmp_path):
    child.send("save", path=str(tmp_path / "model"))
    assert child.receive() == {"type": "saving"}
    child.close(grace_s=30)
    assert (tmp_path / "model").read_text() == "whole"
    assert child._process.returncode == 0


def test_a_thread_that_fails_logs_a_traceback_and_tells_its_owner(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("online_bci"), "propagate", True)
    told = []
    in_background("guard", lambda: 1 / 0, told.append).join()
    in_background("guard", threading.Event, told.append).join()
    assert told == ["the guard failed: ZeroDivisionError: division by zero"]
    assert [record.exc_info[0] for record in caplog.records] == [ZeroDivisionError]


def test_it_loads_no_numpy():
    code = "import sys, online_bci.processes; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("once", [False, True])
def test_a_second_ctrl_c_interrupts_only_work_that_can_be_done_again(once):
    with stop_requests(once=once) as stop:
        signal.raise_signal(signal.SIGINT)
        assert stop.is_set()
        with pytest.raises(KeyboardInterrupt) if once else nullcontext():
            signal.raise_signal(signal.SIGINT)
