"""The daemon's main job, and what it does when the signal or the machine lets it down."""

import json
import signal
import subprocess
import sys
import time
from dataclasses import replace
from itertools import groupby, pairwise

import numpy as np
import psutil
import pytest
import zmq

from online_bci import save_model
from online_bci.acquisition import lsl
from online_bci.acquisition.lsl import Wanted, choose_stream
from online_bci.files import dated
from online_bci.recordings.read import read_recording
from tests.live.rig import PATIENT, Sender, Served, assert_same, expected_frames, unique
from tests.support import assert_refused, run, wait_for

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


def statuses(frames):
    return [status for status, _ in groupby(frame["status"] for frame in frames)]


def test_live_frames_equal_those_of_decode(model, model_file, session_files, tmp_path):
    assert run("decode", model_file, session_files[1], "-o", tmp_path / "f").returncode == 0
    lines = (tmp_path / "f").read_text(encoding="utf-8").splitlines()
    expected = [json.loads(line) for line in lines[:1500]]
    sender = Sender(model.channels)
    with Served(model_file, "--stream", sender.name, *PATIENT) as served:
        samples = read_recording(session_files[1]).signal[:15_000]
        frames = served.feed(sender, samples, sizes=(1, 7, 10, 33, 2, 100))
    assert_same(frames, expected)
    assert any(frame["command"] for frame in frames)
    assert {(frame["source"], frame["replayed"]) for frame in frames} == {(sender.name, False)}
    assert all(b["seq"] == a["seq"] + 1 for a, b in pairwise(served.frames))


@posix_only
@pytest.mark.parametrize("way", ["SIGINT", "SIGTERM", "stdin"])
def test_it_waits_for_an_amplifier_and_stops_cleanly(model_file, way):
    options = ("--stream", unique(), "--exit-with-stdin")
    with Served(model_file, *options, stdin=subprocess.PIPE) as served:
        wait_for(lambda: len(served.frames) >= 6)
        if way == "stdin":
            served.process.stdin.close()
            served.process.stdin = None
        else:
            served.process.send_signal(getattr(signal, way))
        assert served.process.wait(30) == 0
        wait_for(lambda: served.frames[-1]["status"] == "stopped")
    assert statuses(served.frames) == ["no_signal", "stopped"]
    steps_s = np.diff([frame["time"] for frame in served.frames[:-1]])
    assert np.median(steps_s) == pytest.approx(0.1, abs=0.04)


def test_it_is_light(model, model_file, eeg, monkeypatch):
    monkeypatch.setenv("PYTHONPROFILEIMPORTTIME", "1")
    sender = Sender(model.channels, rate_hz=500)
    with Served(model_file, "--stream", sender.name, "--log-every", 1, *PATIENT) as served:
        served.feed(sender, np.repeat(eeg[:1000], 2, axis=0))
        served.until_logged("latency: median")
        imported = {line.split("|")[-1].strip() for line in served.log.splitlines()}
        assert "numpy" in imported
        assert not imported & {"scipy", "mne", "sklearn", "pyriemann", "pyxdf"}
        assert psutil.Process(served.process.pid).memory_info().rss < 120e6
        assert "losses:" in served.log


def test_silence_ends_the_command_but_keeps_the_window(model, model_file, eeg):
    expected = expected_frames(model, eeg[:5000])
    held = next(f["sample"] for f in expected if f["command"]) + 100
    sender = Sender(model.channels)
    with Served(model_file, "--stream", sender.name, "--threshold", 0.4, "--pause", 0.1) as served:
        assert any(frame["command"] for frame in served.feed(sender, eeg[:held]))
        silent = served.until_status("no_signal")
        assert (silent["command"], silent["probabilities"], silent["sample"]) == (None, None, held)
        assert sender.outlet.have_consumers()
        after = served.feed(sender, eeg[held : held + 100])[0]
    assert after["probabilities"] == pytest.approx(expected[held // 10]["probabilities"])
    assert after["command"] is None


def test_a_trickle_of_samples_is_no_signal(model, model_file, eeg):
    sender = Sender(model.channels)
    with Served(model_file, "--stream", sender.name) as served:
        served.feed(sender, eeg[:600])
        for sample in eeg[600:609]:
            time.sleep(0.1)
            sender.push(sample[None])
        wait_for(lambda: served.frames[-1]["status"] == "no_signal")
    assert any(f["status"] == "no_signal" and 600 <= f["sample"] < 609 for f in served.frames)


def test_decoding_is_back_one_window_after_each_fault(model, model_file, eeg):
    sender, done = Sender(model.channels), 1000
    with Served(model_file, "--stream", sender.name, *PATIENT) as served:
        served.feed(sender, eeg[:done])
        for fault, word in [
            (lambda x: x * np.nan, "not finite"),
            (lambda x: x * np.inf, "not finite"),
            (lambda x: x * 0, "flat"),
            (lambda x: x * 0 + 187_500, "railed"),
            (lambda x: x * 1e30, "absurd"),
        ]:
            stretch, done = eeg[done : done + 800].copy(), done + 800
            stretch[:200, 7] = fault(stretch[:200, 7])
            frames = served.feed(sender, stretch)
            assert frames[19]["status"] == "bad_signal"
            assert model.channels[7] in frames[19]["detail"]
            assert word in frames[19]["detail"]
            assert frames[20 + 50]["status"] == "ok"
        served.until_logged("bad_signal")


def test_a_hole_restarts_the_window_and_small_losses_do_not(model, model_file, eeg):
    sender = Sender(model.channels)
    with Served(model_file, "--stream", sender.name, *PATIENT) as served:
        served.feed(sender, eeg[:600])
        for start, lost_s in [(600, 0.02), (700, 0.45), (800, 0.3)]:
            sender.start += lost_s
            assert statuses(served.feed(sender, eeg[start : start + 100])) == ["ok"]
        sender.start += 0.55
        after = served.feed(sender, eeg[900:1500])
    assert statuses(after) == ["warming_up", "ok"]
    assert_same(
        [f | {"sample": f["sample"] - 900} for f in after],
        expected_frames(model, eeg[900:1500]),
        1e-3,
    )


@posix_only
def test_after_a_stall_all_is_decoded_but_nothing_stale_is_sent(model, model_file, eeg):
    sender = Sender(model.channels)
    with Served(model_file, "--stream", sender.name) as served:
        served.feed(sender, eeg[:100], restamp=lambda stamps: None)
        served.process.send_signal(signal.SIGSTOP)
        sender.start = lsl.now() - 0.4
        for start in range(100, 600, 10):
            time.sleep(max(sender.start + (start + 10) / 250 - lsl.now(), 0))
            sender.push(eeg[start : start + 10])
        served.process.send_signal(signal.SIGCONT)
        wait_for(lambda: served.decoded[-1]["sample"] == 600)
    before, after = served.decoded[9], served.decoded[10:]
    assert [frame["sample"] for frame in after] == list(range(480, 601, 10))
    assert after[0]["seq"] - before["seq"] >= 38
    wanted = expected_frames(model, eeg[:600])[-1]["probabilities"]
    assert after[-1]["probabilities"] == pytest.approx(wanted, abs=1e-6)


def test_a_stuck_subscriber_holds_up_nothing(model, model_file, eeg):
    sender = Sender(model.channels, name=unique("long" * 500))  # large frames fill queues sooner
    with (
        Served(
            model_file,
            "--stream",
            sender.name,
            "--exit-with-stdin",
            *PATIENT,
            stdin=subprocess.PIPE,
        ) as served,
        zmq.Context() as context,
        context.socket(zmq.SUB) as stuck,
    ):
        stuck.rcvhwm, stuck.rcvbuf, stuck.linger = 1, 4096, 0
        stuck.subscribe(b"")
        stuck.connect(served.endpoint)
        assert len(served.feed(sender, np.tile(eeg[:10_000], (4, 1)))) == 4000
        served.process.communicate(timeout=30)
        assert served.process.returncode == 0
        heard = 0
        while stuck.poll(200):
            heard += bool(stuck.recv())
    assert 0 < heard < 4000  # the rest was dropped, not kept


def test_a_model_at_chance_says_so_and_gives_no_commands(model, eeg, tmp_path):
    save_model(replace(model, above_chance=False), tmp_path / "poor.bci")
    sender, other = Sender(model.channels), Sender(model.channels)
    options = ("--threshold", 0.3, "--smoothing", 0.1, *PATIENT)
    with (
        Served(tmp_path / "poor.bci", "--stream", sender.name, *options) as plain,
        Served(
            tmp_path / "poor.bci", "--stream", other.name, "--force-commands", *options
        ) as forced,
    ):
        assert not any(frame["command"] for frame in plain.feed(sender, eeg[:1500]))
        assert any(frame["command"] for frame in forced.feed(other, eeg[:1500]))
        assert "not above chance" in plain.log


def test_a_default_inlet_learns_that_the_daemon_was_killed(model_file):
    name, pylsl = unique("out"), lsl.load()
    with Served(model_file, "--stream", unique(), "--lsl-out", name) as served:
        served.until_status("no_signal")
        numbers = choose_stream(Wanted(name))
        markers = choose_stream(Wanted(f"{name}-markers"), markers=True)
        inlets = [pylsl.StreamInlet(stream.handle) for stream in (numbers, markers)]
        for inlet in inlets:
            inlet.open_stream(30)
    for inlet in inlets:
        with pytest.raises(pylsl.util.LostError):
            while inlet.pull_sample(10)[0]:
                pass


def test_a_dated_recording_never_stands_in_the_way_of_a_restart(model, model_file, eeg, tmp_path):
    (tmp_path / "live.xdf").touch()
    assert_refused(
        run("serve", model_file, "--bind", "tcp://127.0.0.1:*", "--record", tmp_path / "live.xdf"),
        "live-{date}.xdf",
    )
    sender, pattern = Sender(model.channels), tmp_path / "live-{date}.xdf"
    with Served(model_file, "--stream", sender.name, "--record", pattern) as served:
        served.feed(sender, eeg[:100])
    assert len(list(tmp_path.glob("live-2???-??-??_??-??-??.xdf"))) == 1
    for _ in range(3):  # within one second too
        dated(pattern).touch(exist_ok=False)


def test_no_library_finds_standard_input_being_read():
    """On Windows it would hang in loading."""
    code = (
        "import os; from online_bci.processes import stop_requests\n"
        "with stop_requests(stdin_too=True) as stop:\n"
        "    print(os.read(0, 1), stop.is_set(), flush=True); stop.wait()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], text=True, **pipes) as child:
        assert child.stdout.readline() == "b'' False\n"
    assert child.returncode == 0
