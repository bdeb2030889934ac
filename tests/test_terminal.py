"""A real terminal is closed under running commands. scripts/platforms/check.py closes more."""

import os
import secrets
import shutil
import subprocess
import sys

import pytest

import online_bci
from online_bci.acquisition.replay import SimulatedAmplifier
from scripts.platforms.terminals import Terminal
from tests.acquisition.saved import streams_of, texts_of
from tests.cli.test_record import QUICK
from tests.controllers.rig import x_window
from tests.subscribing import Publisher, need
from tests.support import COMMAND
from tests.training.small import sitting

posix_only = pytest.mark.skipif(os.name == "nt", reason="needs SIGHUP")
SLOW_CLEAN_UP = """
import pathlib, signal, sys, time
from online_bci.terminal import HANGUP, outlive_terminal
outlive_terminal()
try:
    pathlib.Path("ready").touch()
    while True:
        print("working", flush=True)
        time.sleep(0.01)
except KeyboardInterrupt:
    signal.raise_signal(HANGUP)
    print("cleaning up", flush=True)
    print("still", file=sys.stderr, flush=True)
    pathlib.Path("clean").touch()
"""


def test_neither_a_second_hangup_nor_printing_cuts_the_clean_up_short(tmp_path):
    with Terminal([sys.executable, "-c", SLOW_CLEAN_UP], tmp_path, all_on_screen=True) as terminal:
        terminal.until("its start", (tmp_path / "ready").exists)
        terminal.close()
    assert (tmp_path / "clean").exists()


@posix_only
def test_under_nohup_a_hangup_stops_nothing():
    need(shutil.which("nohup"), "nohup")
    code = """
import signal, sys
from online_bci.processes import stop_requests
from online_bci.terminal import outlive_terminal
outlive_terminal()
signal.raise_signal(signal.SIGHUP)
with stop_requests() as stop:
    signal.raise_signal(signal.SIGHUP)
sys.exit(stop.is_set())
"""
    done = subprocess.run(["nohup", sys.executable, "-c", code], capture_output=True, check=False)
    assert done.returncode == 0, done.stderr


def test_no_key_stays_down(tmp_path):
    with x_window() as window, Publisher() as publisher:
        command = [COMMAND, "press", "feet=a", "--endpoint", publisher.endpoint]
        with Terminal(command, tmp_path, all_on_screen=True, env=window.env) as terminal:
            window.keys.expect("down a")
            terminal.close()
        window.keys.expect("up a")


def test_a_sitting_with_cues_on_the_screen_makes_its_last_fit_and_closes_its_recording(tmp_path):
    start, new, saved = tmp_path / "old.bci", tmp_path / "new.bci", tmp_path / "sitting.xdf"
    old = online_bci.calibrate(sitting(0, 5, rate_hz=250.0), decoder="auto")
    online_bci.save_model(old, start)
    options = ["-o", new, "--start", start, "--record", saved, "--block", "0", *QUICK.split()]
    with (
        SimulatedAmplifier(f"amp-{secrets.token_hex(4)}") as amplifier,
        Terminal([COMMAND, "train", "--stream", amplifier.name, *options], tmp_path) as terminal,
    ):
        # No refit is due after the first trial, so only the last fit can have it.
        terminal.until("a trial", lambda: saved.exists() and b"trial_end" in saved.read_bytes())
        terminal.close()
    streams = streams_of(saved)
    assert all("footer" in stream for stream in streams.values())
    n_trials = texts_of(streams["Markers"]).count("trial_end")
    assert online_bci.load_model(new).scores["n_trials"] == old.scores["n_trials"] + n_trials


def test_a_command_with_no_clean_up_of_its_own_leaves_no_partial_file(
    model_file, session_files, tmp_path
):
    command = [COMMAND, "decode", model_file, *session_files, "-o", "frames.jsonl"]
    with Terminal(command, tmp_path, all_on_screen=True) as terminal:
        terminal.until("its output", lambda: [*tmp_path.glob("*.partial")])
        terminal.close(status=130)
    assert not [*tmp_path.glob("*.partial"), *tmp_path.glob("*.jsonl")]
