"""scripts/examples/compare.py, on simulated people."""

import csv
import subprocess
import sys

import matplotlib.image

from online_bci.recordings.simulator import write_fif
from tests.support import ROOT
from tests.training.small import sitting


def compare(folder, *arguments):
    command = [sys.executable, ROOT / "scripts/examples/compare.py", *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8")


def test_it_writes_a_row_for_each_person_and_decoder_and_a_plot(tmp_path):
    for person in (1, 2):
        for run, trials in ((2, 12), (10, 7)):
            recording = sitting(run, trials, person=person)
            write_fif(recording, tmp_path / f"sub-{person}_run-{run}_eeg.fif")
    result = compare(tmp_path, "*.fif")
    assert result.returncode == 0, result.stderr
    rows = list(csv.DictReader((tmp_path / "comparison.csv").read_text("utf-8-sig").splitlines()))
    assert [(row["person"], row["decoder"], row["n_trials"]) for row in rows] == [
        (person, decoder, "14")
        for person in ("sub-1", "sub-2")
        for decoder in ("mine", "auto", "fbcsp")
    ]
    assert sum(float(row["kappa"]) for row in rows) / len(rows) > 0.3
    for row in rows:
        assert row["verdict"].startswith("Fit for")
        assert bool(row["confounds"]) == ("do not rely" in row["verdict"])
    assert matplotlib.image.imread(tmp_path / "comparison.png").std() > 0

    assert "two files or more" in compare(tmp_path, "sub-1_run-2_eeg.fif").stderr
