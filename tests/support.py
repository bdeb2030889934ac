"""Helpers that tests in several folders share."""

import socket
import subprocess
import sysconfig
import time
from pathlib import Path
from unittest.mock import patch

import pytest

ROOT = Path(__file__).parent.parent
COMMAND = str(Path(sysconfig.get_path("scripts")) / "online-bci")


def run(*args, **options):
    """Run the installed command to its end."""
    return subprocess.run(
        [COMMAND, *map(str, args)], capture_output=True, encoding="utf-8", timeout=240, **options
    )


def run_here(*args):
    """Run a command in this process, which has paid for its imports. It must succeed, or raise."""
    from online_bci.cli.main import _dispatch

    with patch("sys.argv", ["online-bci", *map(str, args)]), pytest.raises(SystemExit) as ended:
        _dispatch()
    assert ended.value.code == 0


def assert_refused(result, *words):
    """A user's mistake: a non-zero exit, no traceback, and a last line with `words` in it."""
    assert result.returncode != 0
    assert "Traceback" not in result.stderr
    for word in words:
        assert word in result.stderr.splitlines()[-1]


def wait_for(condition, timeout_s=30.0):
    """The first true value that `condition()` returns."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"{condition} did not hold within {timeout_s} s"
        time.sleep(0.01)
    return value


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
