"""`calibrate`, `evaluate`, `decode` and `inspect`, through the installed command."""

import json
import os
import shutil
import signal
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from online_bci import Engine, load_model, read_recording
from online_bci.calibration.verdict import NOT_COMPARABLE
from online_bci.cli.main import COMMANDS
from online_bci.recordings.simulator import simulate_session, write_fif
from tests.support import COMMAND, assert_refused, run

MARKUP = "[bold]<b>\\[/x]"


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    path = tmp_path_factory.mktemp("small") / "[red]small_raw.fif"
    session = simulate_session(
        classes=("left_hand", "feet"), trials_per_class=8, rate_hz=100.0, n_eeg=5, block_s=0
    )
    write_fif(replace(session, channels=(MARKUP, *session.channels[1:])), path)
    return path


def test_the_main_job_on_files_laid_out_as_the_competition_s(data, tmp_path):
    folder, model = data / "graz-layout", tmp_path / "new" / "me.bci"
    (labels,) = folder.glob("*E*.mat")
    fitted = json.loads(run("calibrate", folder / "standin_T.gdf", "-o", model, "--json").stdout)
    assert fitted["classes"] == ["left_hand", "right_hand", "feet", "tongue"]
    assert {"n_trials", "cv_kappa", "above_chance"} <= set(fitted)
    assert load_model(model).eog_mode == "fixed"
    assert_refused(run("evaluate", model, folder / "standin_E.gdf"), "standin_E.gdf", "--labels")
    done = run("evaluate", model, folder / "standin_E.gdf", "--labels", labels, "--json")
    scores = json.loads(done.stdout)
    assert scores["max_kappa"] >= scores["kappa"] > 0.3
    assert sum(map(sum, scores["confusion"])) == scores["n_trials"]
    assert scores["itr_bits_per_trial"] > 0


def test_users_text_is_printed_as_it_is(small, tmp_path):
    model = tmp_path / "m.bci"
    fitted = run("calibrate", small, "-o", model, "--events", f"feet={MARKUP},left_hand=left_hand")
    assert "simulated, not a person" in fitted.stdout
    assert fitted.stdout.replace(NOT_COMPARABLE, "").strip() in run("inspect", model).stdout
    assert fitted.stdout.count(MARKUP) >= 4
    assert small.name in fitted.stdout
    assert MARKUP in run("inspect", small).stdout


def test_evaluate_prints_tables_and_takes_other_settings(model_file, session_files):
    shown = run("evaluate", model_file, session_files[1]).stdout
    for words in ("Kappa", "bits a trial", "False commands", "s after cue", "cued \\ decoded"):
        assert words in shown
    never = run("evaluate", model_file, session_files[1], "--json", "--threshold", "1")
    assert json.loads(never.stdout)["commands"]["hit_rate"] == 0


def test_decode_starts_a_fresh_engine_for_each_file(model, model_file, session_files, tmp_path):
    path, output = session_files[1], tmp_path / "frames.jsonl"
    assert run("decode", model_file, path, path, "-o", output).stdout == ""
    frames = [json.loads(line) for line in output.read_text("utf-8").splitlines()]
    expected = Engine(model).push(read_recording(path).signal)
    assert len(frames) == 2 * len(expected)
    for frame, same in zip(frames, expected * 2, strict=True):
        assert (frame["file"], frame["sample"]) == (str(path), same.sample)
        assert (frame["status"], frame["command"]) == (same.status, same.command)
        assert frame["probabilities"] == pytest.approx(same.probabilities, abs=1e-7)
        assert frame["evidence"] == pytest.approx(same.evidence, abs=1e-7)


def test_a_mistake_is_one_line_and_costs_no_file(small, model_file, tmp_path):
    kept, other, empty = tmp_path / "kept.bci", tmp_path / "other_raw.fif", tmp_path / "empty.edf"
    shutil.copy(model_file, kept)
    shutil.copy(small, other)
    empty.touch()
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    new = tmp_path / "new.html"
    for arguments, words in [
        (("calibrate", empty, "-o", kept), "empty.edf"),
        (("calibrate", small, "-o", kept, "--channels", "Oz"), "Oz"),
        (("calibrate", small, "-o", kept, "--decoder", "lda"), "use fbcsp"),
        (("calibrate", "-o", other, small), "is not replaced"),
        (("calibrate", other, "-o", other), "given twice"),
        (("calibrate", small, "-o", new, "--report", new), "given twice"),
        (("calibrate", small, "-o", tmp_path), "is a folder"),
        (("calibrate", small, "-o", empty / "m.bci"), "cannot write"),
        (("decode", model_file, small, "-o", kept), "is not replaced"),
        (("decode", kept, small, "-o", tmp_path / "f.jsonl"), "no channel"),
        (("evaluate", other, small), "not an online-bci model"),
        (("evaluate", kept, small, "--threshold", "70"), "threshold"),
        (("inspect", tmp_path / "absent.bci"), "absent.bci"),
    ]:
        result = run(*arguments)
        assert_refused(result, words)
        assert len(result.stderr.splitlines()) == 1
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_damaged_recordings_are_refused_by_name(data, tmp_path):
    paths = sorted((data / "damaged").iterdir())
    assert paths
    for path in paths:
        assert_refused(run("calibrate", path, "-o", tmp_path / "m.bci"), path.name)


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_an_interrupted_calibration_leaves_the_old_model(name, model_file, session_files, tmp_path):
    kept = shutil.copy(model_file, tmp_path)
    marked = tmp_path / "dead_raw.fif"
    session = read_recording(session_files[0])
    session.signal[:, 0] = 0
    write_fif(session, marked)
    arguments = [COMMAND, "calibrate", marked, "-o", kept, "--decoder", "auto"]
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as process:
        assert "left out as dead" in process.stderr.readline()  # the fitting has begun
        process.send_signal(getattr(signal, name))
        assert "Traceback" not in process.stderr.read()
    assert process.returncode != 0
    assert load_model(kept).decoder == "fbcsp"
    assert len(list(tmp_path.iterdir())) == 2


def test_file_commands_work_without_liblsl(small, tmp_path):
    (tmp_path / "pylsl.py").write_text("raise RuntimeError('LSL binary library file not found')")
    env, model = os.environ | {"PYTHONPATH": str(tmp_path)}, tmp_path / "m.bci"
    assert run("calibrate", small, "-o", model, env=env).returncode == 0
    assert run("decode", model, small, "-o", tmp_path / "f.jsonl", env=env).returncode == 0
    assert_refused(run("serve", model, env=env), "liblsl", "PYLSL_LIB")


def test_help_names_every_command():
    shown = run("--help").stdout
    assert all(f" {name} " in shown for name in COMMANDS)
    assert "<bool>" not in shown


def test_the_usage_line_shows_arguments_as_they_are_typed():
    assert "evaluate [OPTIONS] MODEL.bci FILE... " in run("evaluate", "--help").stdout


def test_help_shows_a_value_after_an_option_and_none_after_a_flag():
    shown = " ".join(run("listen", "--help").stdout.split())
    for words in ("--json Print", "--help Show", "--keys FOLDER"):
        assert words in shown


def test_a_table_of_samples_and_a_model_that_remembers_its_events(small, tmp_path):
    session, table, model = read_recording(small), tmp_path / "run.csv", tmp_path / "m.bci"
    codes = np.zeros(len(session.signal))
    for cue in session.cues:
        codes[cue.sample] = 1 + (cue.label == "feet")
    np.savetxt(table, np.column_stack([session.signal[:, :5], codes]), "%.3f", ",")
    reading = ("--rate", "100", "--channel-names", "Fz,C3,Cz,C4,Pz,Marker")
    offered = run("calibrate", table, "-o", model, *reading).stderr.split()[-2:]
    assert run("calibrate", table, "-o", model, *reading, *offered).returncode == 0
    assert load_model(model).events == {"1": "class_a", "2": "class_b"}
    scores = json.loads(run("evaluate", model, table, *reading, "--json").stdout)
    assert scores["n_trials"] == 16
    assert run("decode", model, table, "-o", tmp_path / "f.jsonl", *reading).returncode == 0
