import io
import secrets
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
from rich.console import Console

import online_bci
from online_bci.acquisition.replay import SimulatedAmplifier
from online_bci.cli import cue_screen
from online_bci.training.protocol import ProtocolSettings, plan
from tests.acquisition.saved import streams_of, texts_of
from tests.support import COMMAND, assert_refused, run, wait_for

QUICK = "--cross 0.1 --imagery 2.5 --pause 0.1 --jitter 0 --break 0 --seed 1"
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs signals and prlimit")


@contextmanager
def started(*arguments):
    command = [COMMAND, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, encoding="utf-8", **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def read_until(pipe, words):
    assert any(words in line for line in pipe), f"it ended without saying {words!r}"


def ended_by(fault, path):
    """Record eight trials and the start of a ninth; then the fault strikes."""
    options = f"--runs 2 --trials 4 --block 0.7 --classes feet,rest {QUICK}".split()
    with (
        SimulatedAmplifier(f"amp-{secrets.token_hex(4)}") as amplifier,
        started("record", "-o", path, "--stream", amplifier.name, *options) as process,
    ):
        read_until(process.stdout, "Trial 9 of 16")
        if fault == "ctrl-c":
            process.send_signal(signal.SIGINT)
        elif fault == "kill":
            process.kill()
        elif fault == "full disk":
            import resource

            size = path.stat().st_size + 30_001
            resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (size, size))
        else:
            amplifier.close()
            read_until(process.stdout, "No signal")
            if fault == "restarted amplifier":
                with SimulatedAmplifier(amplifier.name):
                    read_until(process.stdout, "Trial 9 of 16")
                    process.terminate()
                    process.wait()
            process.terminate()
        output = process.communicate()
    return subprocess.CompletedProcess(process.args, process.returncode, *output)


@linux_only
def test_every_finished_trial_outlives_any_fault_and_calibrates(tmp_path, caplog):
    faults = ("ctrl-c", "kill", "full disk", "lost amplifier", "restarted amplifier")
    paths = [tmp_path / f"{fault}.xdf" for fault in faults]
    with ThreadPoolExecutor(len(faults)) as pool:  # these run in real time, so run them in parallel
        results = dict(zip(faults, pool.map(ended_by, faults, paths), strict=True))
    assert_refused(results.pop("full disk"), "full disk.xdf", "all before that is saved")
    assert results.pop("kill").returncode == -signal.SIGKILL
    for result in results.values():
        assert result.returncode == 0, result.stderr
        assert "8 of 16 trials" in result.stdout
    for path in paths:
        caplog.clear()
        texts = texts_of(streams_of(path)["Markers"])
        assert not [record for record in caplog.records if record.levelname == "ERROR"]
        assert texts.count("trial_end") == 8
        recording = online_bci.read_recording(path)
        assert sorted(cue.label for cue in recording.cues) == ["feet"] * 4 + ["rest"] * 4
        assert min(cue.duration_s for cue in recording.cues) > 2.49
        kinds = {block.kind for block in recording.blocks}
        assert kinds == {"eyes_open", "eyes_closed", "eye_movements", "baseline"}
        assert online_bci.calibrate(recording).scores["n_trials"] == 8


@linux_only
def test_cues_from_another_program_land_on_their_very_samples(tmp_path, session_files, sessions):
    name, path = f"amp-{secrets.token_hex(4)}", tmp_path / "a.xdf"
    with (
        started("replay", session_files[1], "--name", name, "--speed", "40", "--loop"),
        started("record", "-o", path, "--stream", name, "--markers", f"{name}-markers") as process,
    ):
        read_until(process.stderr, "Recording")
        start = path.stat().st_size
        wait_for(lambda: path.stat().st_size > start + 1.1 * sessions[1].signal.nbytes, 60)
        process.send_signal(signal.SIGINT)
        assert "left_hand (" in process.communicate()[0]
    sent, saved = sessions[1], online_bci.read_recording(path)
    assert len(saved.cues) >= 20
    for cue in saved.cues:
        sample = np.abs(sent.signal - saved.signal[cue.sample]).sum(axis=1).argmin()
        assert [each.label for each in sent.cues if abs(each.sample - sample) <= 10] == [cue.label]


def test_mistakes_are_refused_before_any_stream_is_sought(tmp_path):
    old = tmp_path / "old.xdf"
    old.write_bytes(b"precious")
    assert_refused(run("record", "-o", old), "old.xdf", "never overwritten")
    assert_refused(run("record", "-o", tmp_path / "a.xdf", "--markers", "m", "--runs", 2), "drop")
    assert list(tmp_path.iterdir()) == [old] and old.read_bytes() == b"precious"


@pytest.mark.parametrize("encoding", ["utf-8", "ascii"])
def test_a_terminal_shows_an_arrow_and_names_as_text(monkeypatch, encoding):
    file = io.TextIOWrapper(io.BytesIO(), encoding)
    console = Console(file=file, force_terminal=True, width=80, height=24, _environ={})
    monkeypatch.setattr(cue_screen, "terminal", lambda: console)
    settings = ProtocolSettings(("left_hand", "[red]hum[/]"), runs=1, trials=1)
    with cue_screen.cue_screen(settings) as screen:
        for step in plan(settings):
            screen.show(step, 100)
        screen.show_no_signal()
    shown = file.buffer.getvalue().decode(encoding).replace("█", "#")
    for words in (
        "#" * 28,
        "your left hand",
        "[red]hum[/]",
        "Trial 2 of 2 done",
        "No signal",
        "\a",
    ):
        assert words in shown
