"""Real recordings calibrate with at most `events`, and reach the figures in docs/accuracy.md."""

import json
import subprocess
import sys

import numpy as np
import pytest

from online_bci import calibrate
from tests.recordings.test_real_files import GRASP, OPENBCI
from tests.support import ROOT


@pytest.mark.parametrize(
    ("pattern", "events", "n_trials", "least_kappa"),
    [
        ("grasp/*run-1*.edf", GRASP, [40] * 5, 0.25),  # measured: 0.33
        ("graz-2b/B01*.edf", None, [120] * 5, 0.45),  # 0.51
        ("gdf/*.gdf", None, [40], 0.75),  # 0.85
        ("xdf/openbci-*.xdf", OPENBCI, [30, 30, 28], 0.15),  # 0.25
    ],
)
def test_each_file_calibrates_alone(data, pattern, events, n_trials, least_kappa):
    scores = [calibrate(path, events=events).scores for path in sorted(data.glob(pattern))]
    assert [each["n_trials"] for each in scores] == n_trials
    assert np.mean([each["cv_kappa"] for each in scores]) >= least_kappa


def test_one_physionet_run_calibrates_but_is_too_short_to_give_commands(data):
    models = [calibrate(path) for path in sorted(data.glob("physionet/S003*.edf"))]
    pairs = [{"left_hand", "right_hand"}, {"feet", "both_hands"}]
    assert [set(model.classes) for model in models] == pairs * 3
    assert {(model.scores["n_trials"], model.above_chance) for model in models} == {(15, False)}


def benchmark(tmp_path, cohort, decoder, *keys):
    script, output = ROOT / "scripts/bench_accuracy.py", tmp_path / "figures.json"
    options = ["--cohorts", cohort, "--decoders", decoder, "--json", output]
    subprocess.run([sys.executable, script, *options], check=True, capture_output=True)
    people = json.loads(output.read_text("utf-8"))[cohort][decoder].values()
    return [np.mean([person[key] for person in people]) for key in keys]


def test_fbcsp_comes_near_its_paper(data, tmp_path):
    kappa, excess = benchmark(tmp_path, "graz-2b-paper", "fbcsp", "max_kappa", "overconfidence")
    assert kappa >= 0.53
    assert abs(excess) < 0.08


def test_auto_gives_control_on_grasp(data, tmp_path):
    keys = "kappa", "hit_rate", "false_per_minute"
    kappa, hits, false_per_minute = benchmark(tmp_path, "grasp", "auto", *keys)
    assert kappa > 0.5
    assert hits >= 0.55
    assert false_per_minute <= 1.2
