import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from online_bci.frame import NO_COMMANDS, Frame
from online_bci.live import zeromq as curve
from tests.subscribing import Publisher, frame, idle, running
from tests.support import COMMAND, assert_refused, free_port, run

posix = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals or terminals")


def test_piped_it_prints_every_frame_and_options_may_come_from_the_environment(tmp_path):
    curve.make_keys(tmp_path, ["laptop"])
    options = {"ONLINE_BCI_LISTEN_COUNT": "30", "ONLINE_BCI_LISTEN_KEYS": str(tmp_path / "laptop")}
    with Publisher(keys=tmp_path / "daemon", source="käsi\n") as publisher:
        result = run("listen", publisher.endpoint, env=os.environ | options)
        overridden = run("listen", publisher.endpoint, "--count", 2, env=os.environ | options)
    frames = [Frame.from_json(line) for line in result.stdout.splitlines()]
    assert result.returncode == 0
    assert [each.seq - frames[0].seq for each in frames] == list(range(30))
    assert frames[0].source == "käsi\n"
    assert len(overridden.stdout.splitlines()) == 2


@posix
def test_it_says_when_nothing_is_heard_carries_on_and_ends_quietly_on_ctrl_c():
    endpoint = f"tcp://127.0.0.1:{free_port()}"
    with running(COMMAND, "listen", endpoint) as listener:
        assert listener.expect().startswith(f"warning: no frames from {endpoint}; is 'online-bci")
        with Publisher(endpoint):
            assert listener.expect() == f"receiving frames from {endpoint}"
            assert json.loads(listener.expect())["command"] == "feet"
            listener.process.send_signal(signal.SIGINT)
            assert listener.process.wait(30) == 0


def test_piped_it_warns_once_of_a_model_with_no_commands_and_of_a_filled_channel():
    with Publisher(command=None, detail=NO_COMMANDS, filled=["C3"]) as publisher:
        result = run("listen", publisher.endpoint, "--count", 10)
        publisher.state = frame(command=None, detail="held back")
        calm = run("listen", publisher.endpoint, "--count", 10)
    assert result.stderr.splitlines() == [
        f"warning: {NO_COMMANDS}",
        "warning: filling in C3 from the other channels",
    ]
    assert (len(result.stdout.splitlines()), calm.stderr) == (10, "")


def test_hearing_no_frame_in_the_time_given_is_an_error():
    with Publisher() as publisher:
        publisher.state = [b"weather", b"fine"]
        result = run("listen", publisher.endpoint, "--seconds", 1)
    assert_refused(result, publisher.endpoint, "check the port")
    assert not result.stdout


def test_a_closed_pipe_ends_it_quietly():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with (
        Publisher() as publisher,
        subprocess.Popen([COMMAND, "listen", publisher.endpoint], **pipes) as listener,
    ):
        assert listener.stdout.readline()
        listener.stdout.close()
        assert (listener.stderr.read(), listener.wait(30)) == (b"", 0)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_is_one_line():
    with Publisher() as publisher, Path("/dev/full").open("w") as full:
        arguments = [COMMAND, "listen", publisher.endpoint]
        result = subprocess.run(arguments, stdout=full, stderr=subprocess.PIPE, text=True)
    assert_refused(result, "No space left")


@pytest.mark.parametrize(
    ("arguments", "word"),
    [(["localhost"], "tcp://"), (["--keys", "nowhere"], "nowhere"), (["--seconds", "0"], "above")],
)
def test_mistakes_get_one_line(arguments, word):
    assert_refused(run("listen", *arguments), word)


@posix
def test_on_a_terminal_it_draws_bars_and_names_stay_text():
    screen, device = os.openpty()
    name = "[red]\x1b]0;x\x07"

    def read_until(text):
        shown = b""
        while text.encode() not in shown:
            shown += os.read(screen, 4096)
        assert b"\x1b]0;" not in shown
        return shown.decode(errors="replace")

    with Publisher(source=name, probabilities={"feet": 0.75, name: 0.25}) as publisher:
        listener = subprocess.Popen(
            [COMMAND, "listen", publisher.endpoint],
            stdout=device,
            env=os.environ | {"TERM": "xterm", "COLUMNS": "100", "PYTHONUTF8": "1"},
        )
        os.close(device)
        try:
            shown = read_until("25%")
            assert all(text in shown for text in ("━", "75%", r"[red]\x1b]0;x\x07"))
            publisher.state = idle("bad_signal", detail="C3 is flat")
            read_until("bad_signal: C3 is flat")
            publisher.state = frame(command=None, detail=NO_COMMANDS, filled=["C3", name])
            assert "filling in C3, [red]" in read_until("from the other channels")
            read_until(f"({NO_COMMANDS})")
            publisher.state = frame()
            read_until("75%")
            publisher.state = None
            read_until("no frames")
        finally:
            listener.kill()
            listener.wait()
            os.close(screen)
