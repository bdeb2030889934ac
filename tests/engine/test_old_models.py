"""Models saved by a release open in every later one, and decode as they did.

A folder for each format has models calibrated on simulated signal, and what each made of `signal`.
These files are never made anew: a new format gets a folder of its own.
"""

import json
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from online_bci import Engine, load_model
from online_bci.calibration.memory import unpacked
from tests.training.small import sitting, trained_on

HERE = Path(__file__).parent
EXPECTED = {
    f"{path.parent.name}/{name}": expected
    for path in sorted(HERE.glob("format-*/expected.json"))
    for name, expected in json.loads(path.read_text("utf-8")).items()
}


def signal(model):
    """Chirps, which no library's random numbers can change."""
    count = np.arange(600)[:, None] + 97 * np.arange(len(model.channels))
    return np.sin(0.011 * count**2) * model.amplitude_uv


def outcome(model):
    frame = Engine(model).push(signal(model))[-1]
    return {
        "probabilities": list(frame.probabilities.values()),
        "facts": [*model.classes, *model.channels, model.rate_hz, model.scores["n_trials"]],
        "commands": [model.commands.threshold, model.commands.intent, len(model.intent)],
    }


@pytest.mark.parametrize("name", EXPECTED)
def test_a_stored_model_decodes_as_it_did(name):
    if name.endswith("ica-cwt-cnn") and not find_spec("torch"):
        pytest.skip("the cnn extra is not installed")
    if (own := name.endswith("estimator")) and not find_spec("skops"):
        pytest.skip("the estimators extra is not installed")
    found, expected = outcome(load_model(HERE / f"{name}.bci", trust=own)), EXPECTED[name]
    assert found == expected | {"probabilities": pytest.approx(expected["probabilities"], abs=1e-5)}


def test_a_sitting_goes_on_from_what_a_stored_model_remembers():
    start = load_model(HERE / "format-2/trained.bci")
    recorded, _ = trained_on([sitting(session=1, trials=2, n_eeg=4)], start)
    assert recorded.conclude().scores["n_trials"] == start.scores["n_trials"] + 4


def test_a_stored_model_keeps_its_person_its_record_and_its_mornings():
    model = load_model(HERE / "format-3/recalibrated.bci")
    assert (model.person, model.date) == ("simulated", "2026-01-06")
    assert [sitting["kind"] for sitting in model.history] == ["calibration", "recalibration"]
    memory = unpacked(model)
    assert memory.brief[memory.cue_hops()].tolist() == [False] * 12 + [True] * 6
