"""The budget, idle time and lost electrodes, through the installed command."""

import json
from dataclasses import replace

import pytest

from online_bci import load_model
from online_bci.recordings.simulator import SimulatedPerson, write_fif
from tests.support import assert_refused, run


@pytest.fixture(scope="module")
def resting(sessions, tmp_path_factory):
    path = tmp_path_factory.mktemp("rest") / "rest_raw.fif"
    signal = SimulatedPerson(0, session=5).generate(90 * 250)
    write_fif(replace(sessions[1], signal=signal, cues=(), blocks=(), run_starts=()), path)
    return path


def test_the_budget_is_set_at_calibration_and_moved_later(model, session_files, tmp_path):
    options = ("-o", tmp_path / "m.bci", "--false-per-minute", 3, "--report", tmp_path / "r.html")
    scores = json.loads(run("calibrate", session_files[0], *options, "--json").stdout)
    assert (scores["false_per_minute_budget"], scores["confounds"]) == (3, [])
    threshold = load_model(tmp_path / "m.bci").commands.threshold
    assert threshold == pytest.approx(model.commands_within(3).threshold, abs=0.02)
    assert "Hits against false commands" in (tmp_path / "r.html").read_text("utf-8")


def test_idle_recordings_are_scored_with_a_bound(model_file, resting, tmp_path):
    def false(*options):
        result = run("evaluate", model_file, resting, "--idle", "--json", *options)
        return json.loads(result.stdout)["commands"]

    usual, lively = false(), false("--false-per-minute", 6)
    assert usual["rest_s"] == pytest.approx(88, abs=0.1)
    assert usual["false_per_minute"] < min(
        lively["false_per_minute"], usual["false_per_minute_upper"]
    )
    options = ("--idle", "--false-per-minute", 60, "--report", tmp_path / "r.html")
    shown = run("evaluate", model_file, resting, *options)
    assert "of true rest" in shown.stdout and "curve ends at" in shown.stderr
    assert "Command held" in (tmp_path / "r.html").read_text("utf-8")
    both = run("evaluate", model_file, resting, "--false-per-minute", 2, "--threshold", 0.5)
    assert_refused(both, "drop --threshold")


def test_the_advice_on_a_dead_electrode_works(model_file, sessions, tmp_path):
    signal = sessions[1].signal[:5000].copy()
    signal[:, 7] = 0
    write_fif(
        replace(sessions[1], signal=signal, cues=(), blocks=(), run_starts=()),
        tmp_path / "a_raw.fif",
    )
    command = ("decode", model_file, tmp_path / "a_raw.fif", "-o", tmp_path / "f.jsonl")
    assert "--drop-channels C3 or --tolerate-bad 1" in run(*command).stderr
    for advice in (("--drop-channels", "EEG-c3"), ("--tolerate-bad", 1)):
        assert run(*command, *advice).returncode == 0
        last = json.loads((tmp_path / "f.jsonl").read_text("utf-8").splitlines()[-1])
        assert (last["status"], last["filled"]) == ("ok", ["C3"])
