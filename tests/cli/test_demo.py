import json
import os
import re
import signal
import socket
import subprocess
import sys
import urllib.request

import psutil
import pytest
from websockets.sync.client import connect

from online_bci.client import Client
from tests.subscribing import running
from tests.support import COMMAND, assert_refused, free_port, run, wait_for


@pytest.fixture
def place(tmp_path):
    """Subprocess options that confine any files left by the demo to one folder."""
    names = dict.fromkeys(("TMPDIR", "TEMP", "TMP"), str(tmp_path))
    return {"cwd": tmp_path, "env": os.environ | names}


def test_five_seconds_show_decisions_beside_a_cue_and_leave_nothing(place, tmp_path):
    place["env"]["ONLINE_BCI_SERVE_RECORD"] = str(tmp_path / "for another daemon.xdf")
    result = run("demo", "--seconds", 5, "--no-browser", **place)
    assert result.returncode == 0, result.stderr
    assert "Simulated" in result.stdout
    assert re.search("cue +decision +command +left_hand right_hand feet tongue", result.stdout)
    rows = [line.split() for line in result.stdout.splitlines() if re.match(r" +\d+\.\d s", line)]
    assert any(cue == decision != "-" for _, _, cue, decision, *_ in rows)
    assert sum(map(float, rows[0][-4:])) == pytest.approx(1, abs=0.03)
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="needs signals and the BROWSER variable")
def test_with_no_browser_to_open_it_serves_the_console_until_ctrl_c(place, tmp_path):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "TERM", "BROWSER"):
        place["env"].pop(name, None)
    with subprocess.Popen([COMMAND, "demo"], stdout=subprocess.PIPE, text=True, **place) as demo:
        try:
            url = next(m[0] for line in demo.stdout if (m := re.search(r"http://\S+", line)))
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with direct.open(url, timeout=30) as page:
                assert b"<html" in page.read()
            children = psutil.Process(demo.pid).children(recursive=True)
            assert children
        finally:
            demo.send_signal(signal.SIGINT)
        assert demo.wait() == 0
    wait_for(lambda: not any(child.is_running() for child in children))
    assert not list(tmp_path.iterdir())


def test_a_maker_s_programs_get_its_frames_at_the_addresses_given(place):
    endpoint, port = f"tcp://127.0.0.1:{free_port()}", free_port()
    with socket.socket(type=socket.SOCK_DGRAM) as engine, Client(endpoint) as client:
        engine.bind(("127.0.0.1", 0))
        engine.settimeout(120)
        outputs = ("--udp", f"127.0.0.1:{engine.getsockname()[1]}", "--websocket", str(port))
        with running(COMMAND, "demo", "--no-browser", "--bind", endpoint, *outputs, **place):
            datagram = json.loads(engine.recv(65536))
            direct = socket.create_connection(("127.0.0.1", port))  # past any proxy
            with connect(f"ws://127.0.0.1:{port}", sock=direct) as page:
                assert json.loads(page.recv(30))["run_id"] == datagram["run_id"]
            wait_for(lambda: client.latest().replayed, 60)
            assert client.latest().run_id == datagram["run_id"]


def test_no_time_is_refused():
    assert_refused(run("demo", "--seconds", 0), "--seconds")
