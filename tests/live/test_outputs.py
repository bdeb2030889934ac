"""Where frames go: ZeroMQ's address, LSL, OSC and a recording."""

import select
import socket
import subprocess
import sys
import tempfile
from contextlib import closing
from itertools import groupby

import numpy as np
import pytest
import pyxdf
from pythonosc.osc_message import OscMessage

from online_bci.acquisition.inlet import Inlet
from online_bci.acquisition.lsl import find_streams
from online_bci.errors import UserError
from online_bci.live.outputs import OscOutput
from online_bci.live.zeromq import open_publisher
from tests.live.rig import PATIENT, Sender, Served, unique
from tests.subscribing import frame
from tests.support import assert_refused, free_port, run, wait_for


def test_lsl_osc_and_the_recording_tell_what_zeromq_does(model, model_file, eeg, tmp_path):
    sender, name, packets = Sender(model.channels), unique("out"), []
    with socket.socket(type=socket.SOCK_DGRAM) as game:
        game.bind(("127.0.0.1", 0))
        game.settimeout(30)
        options = (
            *("--stream", sender.name, "--lsl-out", name, "--record", tmp_path / "run.xdf"),
            *("--osc", f"localhost:{game.getsockname()[1]}", "--exit-with-stdin"),
            *("--threshold", 0.4, "--smoothing", 0.1, *PATIENT),
        )
        with Served(model_file, *options, stdin=subprocess.PIPE) as served:
            ours = wait_for(lambda: [s for s in find_streams() if s.name.startswith(name)])
            if len(ours) < 2:  # the search ended between the two
                ours = [s for s in find_streams() if s.name.startswith(name)]
            numbers, markers = map(Inlet, ours)
            sender.await_consumer()
            frames = []
            for part in np.split(eeg[:2000], 20):
                while not frames and select.select([game], [], [], 0)[0]:
                    game.recv(4096)  # no_signal so far, which would fill the socket's buffer
                frames += served.feed(sender, part)
                while sum(p.address == "/bci/probabilities" for p in decoded(packets)) < len(
                    frames
                ):
                    packets.append(OscMessage(game.recv(4096)))
            rows, stamps = [], []
            while not stamps or stamps[-1] != frames[-1]["time"]:
                values, times = numbers.pull(30)
                rows, stamps = [*rows, *values], [*stamps, *times]
            events = [text for text, _ in markers.pull_markers(30)]
            served.process.communicate(timeout=30)

    wanted = np.array([list((f["probabilities"] or {}).values()) or [np.nan] * 4 for f in frames])
    assert (ours[0].labels, ours[0].rate_hz) == (model.classes, 25)
    np.testing.assert_allclose(rows[-200:], wanted, atol=1e-6)
    assert stamps[-200:] == [frame["time"] for frame in frames]
    held = [command for command, _ in groupby(frame["command"] for frame in frames) if command]
    assert held
    assert [e for e in events if e.startswith("command/")] == [f"command/{c}" for c in held]
    assert {"status/warming_up", "status/ok"} <= set(events)

    def sent_to(address):
        return [packet.params for packet in packets if packet.address == address][-199:]

    np.testing.assert_allclose(sent_to("/bci/probabilities"), np.nan_to_num(wanted[1:]), atol=1e-6)
    assert sent_to("/bci/command") == [[f["command"] or "", f["command_id"]] for f in frames[1:]]
    assert sent_to("/bci/classes")[-1] == list(model.classes)

    saved = {s["info"]["name"][0]: s for s in pyxdf.load_xdf(tmp_path / "run.xdf")[0]}
    np.testing.assert_array_equal(saved[sender.name]["time_series"], eeg[:2000])
    texts = next(s for s in saved.values() if s["info"]["type"] == ["Frames"])["time_series"]
    assert '"stopped"' in texts[-1][0]


def decoded(packets):
    """The packets from the first frame that samples gave rise to."""
    statuses = [packet.params for packet in packets]
    return packets[statuses.index(["warming_up"]) :] if ["warming_up"] in statuses else []


def test_osc_closes_with_a_python_osc_whose_client_cannot(monkeypatch):
    monkeypatch.delattr("pythonosc.udp_client.UDPClient.close", raising=False)  # as in 1.9
    with socket.socket(type=socket.SOCK_DGRAM) as game:
        game.bind(("127.0.0.1", 0))
        game.settimeout(30)
        with closing(OscOutput(f"127.0.0.1:{game.getsockname()[1]}", ["a", "b"])) as output:
            output(frame(command=None, command_id=3))
        assert OscMessage(game.recv(4096)).params == ["", 3]


@pytest.mark.parametrize("target", ["9000", "127.0.0.1", "127.0.0.1:0", "127.0.0.1:99999", "a:²"])
def test_a_bad_osc_target_is_refused(target):
    with pytest.raises(UserError, match="HOST:PORT"):
        OscOutput(target, ["a", "b"])


@pytest.mark.parametrize(
    "endpoint",
    ["5555", "127.0.0.1:5555", "tcp://127.0.0.1", "tcp://127.0.0.1:99999", "udp://x:1", "ipc://"],
)
def test_an_impossible_address_is_refused(endpoint):
    with pytest.raises(UserError, match="--bind"), open_publisher(endpoint):
        pass


def test_a_busy_port_is_a_clear_error(model_file):
    endpoint = f"tcp://localhost:{free_port()}"
    with open_publisher(endpoint):
        assert_refused(run("serve", model_file, "--bind", endpoint), endpoint, "in use")


@pytest.mark.skipif(sys.platform == "win32", reason="needs Unix sockets")
def test_a_busy_ipc_path_is_not_taken_over():
    with tempfile.TemporaryDirectory() as folder:  # short enough for a socket's path
        endpoint = f"ipc://{folder}/frames"
        with (
            open_publisher(endpoint),
            pytest.raises(UserError, match="in use"),
            open_publisher(endpoint),
        ):
            pass
        with open_publisher(endpoint) as again:
            assert again.last_endpoint.decode() == endpoint
