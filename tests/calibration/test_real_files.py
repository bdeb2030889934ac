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
    ("pattern", "events"),
    [
        ("grasp/*run-1*.edf", GRASP),
        ("physionet/S003*.edf", None),
        ("graz-2b/B01*.edf", None),
        ("gdf/*.gdf", None),
        ("xdf/openbci-*.xdf", OPENBCI),
    ],
)
def test_each_file_calibrates_alone(data, pattern, events):
    paths = sorted(data.glob(pattern))
    assert paths
    for path in paths:
        assert -1 <= calibrate(path, events=events).scores["cv_kappa"] <= 1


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
