"""What is handed on has neither the person's EEG nor any name, and a shared model still works."""

import json
import re
import zipfile
from base64 import b64decode
from dataclasses import fields, replace

import numpy as np
import pytest

import online_bci
from online_bci.calibration.sharing import anonymous
from online_bci.recordings.channels import kind_of
from online_bci.recordings.simulator import simulate_session, write_fif
from tests.subscribing import whole
from tests.support import ROOT, assert_refused, run

NAME = "Zebedee"
OPTIONS = {"classes": ("left_hand", "right_hand"), "rate_hz": 100.0, "n_eeg": 5, "block_s": 0}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A recalibrated model with the name wherever one can be, and a later recording."""
    folder = tmp_path_factory.mktemp(NAME)
    first, later, path = (folder / f"{NAME}{end}" for end in ("1_raw.fif", "2_raw.fif", ".bci"))
    write_fif(simulate_session(trials_per_class=10, **OPTIONS), first)
    write_fif(simulate_session(session=1, trials_per_class=4, **OPTIONS), later)
    model = online_bci.calibrate(first, decoder="auto", person=NAME)
    unused = (f"{NAME} trigger", f"{NAME} EOG", NAME)
    named = {"events": {NAME: "left_hand"}, "source_channels": model.source_channels + unused}
    online_bci.save_model(replace(model, **named), path)
    assert run("recalibrate", path, "--from", later).returncode == 0
    return path, later


def unpacked(path):
    if path.suffix == ".bci":
        with zipfile.ZipFile(path) as pack:
            return b"".join(name.encode() + pack.read(name) for name in pack.namelist())
    text = path.read_bytes()
    return text + b"".join(map(b64decode, re.findall(rb'base64,([^"]*)', text)))


def has_name(path):
    return NAME.lower().encode() in unpacked(path).lower()


@pytest.mark.parametrize("suffix", [".bci", ".json", ".html"])
def test_no_name_and_no_fingerprint_is_left(files, tmp_path, suffix):
    model, output = online_bci.load_model(files[0]), tmp_path / f"out{suffix}"
    assert has_name(files[0]) and run("share", files[0], "-o", output).returncode == 0
    found = unpacked(output)
    hashes = re.findall("[0-9a-f]{40,}", json.dumps(model.sources))
    assert hashes and not any(each[:20].encode() in found for each in hashes)
    assert not has_name(output) and model.memory["signal"][500:520].tobytes() not in found
    assert b"recalibration" in found and model.date.encode() in found  # the record stays


def test_the_shared_model_gives_the_same_frames(files, tmp_path):
    run("share", files[0], "-o", tmp_path / "out.bci")
    own, shared = map(online_bci.load_model, (files[0], tmp_path / "out.bci"))
    signal = online_bci.read_recording(files[1]).signal
    frames = [whole(online_bci.Engine(each).push(signal)) for each in (own, shared)]
    assert frames[0] == frames[1] and any(each["command"] for each in frames[0])
    assert not shared.memory and shared.scores == own.scores
    assert [*map(kind_of, shared.source_channels)] == [*map(kind_of, own.source_channels)]
    assert max(np.size(each) for each in shared.parameters.values()) < len(signal)
    assert run("inspect", tmp_path / "out.bci").returncode == 0


def test_an_evaluation_is_handed_on_without_them_too(files, tmp_path):
    model, later = files
    for flags in ([], ["--anonymous"]):
        report = tmp_path / "report.html"
        result = run("evaluate", model, later, "--against", model, "--report", report, *flags)
        assert has_name(report) == (NAME in result.stdout) == (not flags)
        assert (b"EOG before and after" in unpacked(report)) == (not flags)
        assert b"Sittings" in unpacked(report) and b"Other models" in unpacked(report)
    assert NAME not in run("evaluate", model, later, "--against", model, "--json", *flags).stdout


@pytest.mark.parametrize("name", ["format-1/fbcsp.bci", "format-2/trained.bci"])
def test_a_model_of_an_earlier_release_is_shared(name, tmp_path):
    path = ROOT / "tests/engine" / name
    for output in ("out.html", "out.bci"):
        assert run("share", path, "-o", tmp_path / output).returncode == 0
    assert online_bci.load_model(tmp_path / "out.bci").id == online_bci.load_model(path).id


def test_a_name_that_has_to_stay_is_pointed_out(files, caplog):
    model = online_bci.load_model(files[0])
    anonymous(replace(model, person=f"{NAME} Hill", classes=("left_hand", "hill_climb")))
    assert "'hill_climb' holds the person's name" in caplog.text


def test_the_model_itself_and_an_unknown_kind_of_file_are_refused(files):
    assert_refused(run("share", files[0], "-o", files[0]), "would be lost")
    assert_refused(run("share", files[0], "-o", files[1]), ".bci, .json or .html")


def test_every_field_of_a_model_has_been_judged():
    """A new field must be cleared in `anonymous`, or be known to hold no EEG and no name."""
    cleared = {"person", "memory", "sources", "events", "source_channels", "history"}
    kept = {
        *("decoder", "classes", "eeg", "eog", "rate_hz", "eog_mode", "front_filter", "correction"),
        *("amplitude_uv", "flat_uv", "artifact_uv", "parameters", "sharpness", "commands"),
        *("above_chance", "intent", "settings", "scores", "band_covariances", "date"),
        "estimator",  # it may hold anything, and `share` says so
    }
    assert {each.name for each in fields(online_bci.Model)} == cleared | kept
