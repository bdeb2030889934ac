import json

import pytest

import online_bci
from online_bci.recordings.simulator import write_fif
from tests.support import assert_refused, run
from tests.training.small import exchanged, rest_alone, sitting


@pytest.fixture(scope="module")
def yesterday():
    return online_bci.calibrate(sitting(trials=15), person="O'Brien")


@pytest.fixture
def folder(yesterday, tmp_path):
    online_bci.save_model(yesterday, tmp_path / "me.bci")
    return tmp_path


def recalibrate(folder, recording, *options):
    if recording:
        write_fif(recording, folder / "today_raw.fif")
    return run("recalibrate", "me.bci", "--from", "today_raw.fif", *options, cwd=folder)


def test_it_replaces_the_model_keeps_a_copy_and_learns_nothing_twice(folder):
    old = (folder / "me.bci").read_bytes()
    result = recalibrate(folder, sitting(1, 6))
    assert result.returncode == 0 and result.stdout.startswith("Today is better than chance")
    assert [path.read_bytes() for path in folder.glob("me-before-*")] == [old]
    facts = json.loads(run("inspect", folder / "me.bci", "--json").stdout)
    model = online_bci.load_model(folder / "me.bci")
    assert (facts["model_id"], facts["person"], model.decoder) == (model.id, "O'Brien", "fbcsp")
    rows = [(row["kind"], row["trials"], row["chance"]) for row in facts["sittings"]]
    assert rows == [("calibration", 30, 0.5), ("recalibration", 12, 0.5)]

    new, again = (folder / "me.bci").read_bytes(), recalibrate(folder, None)
    assert again.returncode == 0 and "skipped 12 of 12 trials" in again.stderr
    assert (folder / "me.bci").read_bytes() == new and len([*folder.glob("*.bci")]) == 2


def test_a_file_of_rest_alone_needs_no_flag(folder):
    old = (folder / "me.bci").read_bytes()
    scores = json.loads(recalibrate(folder, rest_alone(30), "-o", "new.bci", "--json").stdout)
    assert scores["today"]["outcome"] == "rest_only" and not scores["decoder_refitted"]
    assert scores["verdict"] == online_bci.load_model(folder / "new.bci").scores["verdict"]
    assert (folder / "me.bci").read_bytes() == old


def with_dead_c3():
    today = sitting(1, 3)
    today.signal[:, today.channels.index("C3")] = 0.0
    return today


@pytest.mark.parametrize(
    ("today", "options", "words", "way_on"),
    [
        (lambda: exchanged(sitting(1, 6)), [], "may be mirrored", ["--accept-mirrored"]),
        (with_dead_c3, [], "C3", ["--tolerate-bad", "1"]),
        (lambda: sitting(1, 3), ["--person", "Bo"], "model of O'Brien", ["--other-person"]),
    ],
)
def test_a_refusal_changes_nothing_and_its_way_on_works(folder, today, options, words, way_on):
    old = (folder / "me.bci").read_bytes()
    assert_refused(recalibrate(folder, today(), *options), words, " ".join(way_on))
    assert [path.read_bytes() for path in folder.glob("*.bci")] == [old]
    assert recalibrate(folder, None, *options, *way_on).returncode == 0
    assert online_bci.load_model(folder / "me.bci").scores["today"]["n_undecided"] == 0
