"""Recordings that would mislead when put together: several people, or a file for each class."""

from dataclasses import replace

import numpy as np
import pytest

from online_bci import calibrate, evaluate
from online_bci.calibration.sharing import anonymous
from online_bci.recordings.recording import Cue
from online_bci.recordings.simulator import write_fif
from online_bci.report.page import write_report
from tests.training.small import HANDS, rest_alone, sitting


def test_a_bids_folder_of_two_people_warns_and_names_the_way_to_one(tmp_path, caplog):
    for person in (1, 2):
        (folder := tmp_path / f"set/sub-0{person}/eeg").mkdir(parents=True)
        write_fif(sitting(person=person), folder / f"sub-0{person}_task-mi_eeg.fif")
    pooled = calibrate(tmp_path / "set")
    assert (pooled.scores["n_people"], pooled.scores["n_trials"]) == (2, 32)
    assert "2 people (sub-01, sub-02)" in caplog.text
    assert "sub-01" not in str(anonymous(pooled).scores)
    write_report(tmp_path / "r.html", pooled, [], pooled.scores)
    assert "2 people are pooled" in (tmp_path / "r.html").read_text("utf-8")

    advised = caplog.text.rpartition("such as ")[2].splitlines()[0]
    caplog.clear()
    alone = calibrate(advised)
    assert (alone.scores["n_people"], alone.scores["n_trials"]) == (1, 16)
    assert "people" not in caplog.text
    assert evaluate(alone, tmp_path / "set/sub-02")["n_trials"] == 16


def drifting(label, seed):
    """No imagery at all, with electrodes whose contact is another in each file."""
    idle = rest_alone(44, seed)
    gains = np.random.default_rng(seed).lognormal(0, 0.4, len(idle.channels))
    cues = tuple(Cue(400 * i, label, duration_s=4.0) for i in range(1, 10))
    return replace(idle, name=f"{label}{seed}", signal=idle.signal * gains, cues=cues, blocks=())


def test_drift_between_two_files_is_not_called_imagery():
    model = calibrate([drifting(label, seed) for seed, label in enumerate(HANDS)])
    assert model.scores["kappa"] > 0.7
    assert model.scores["fit_for"] == "nothing yet"
    assert "drift between the files" in model.scores["verdict"]
    assert "at least 3 files" in model.scores["advice"]


@pytest.mark.parametrize("first", [0, 10])
def test_with_more_files_each_is_held_out_whole(first):
    files = [drifting(label, first + seed) for seed, label in enumerate(HANDS * 5)]
    scores = calibrate(sorted(files, key=lambda each: each.name)).scores
    assert (scores["n_folds"], scores["files_of_lone_classes"]) == (5, dict.fromkeys(HANDS, 5))
    assert scores["kappa"] < 0.5
