"""A model knows its own trials in any copy of their recording, and no others."""

import json
import zipfile
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import resample_poly

from online_bci import UserError, calibrate, evaluate, load_model, save_model
from online_bci.calibration.fingerprints import KEY, own_trials, was_fitted_on
from tests.training.small import sitting, trained_on

DAYS = [sitting(day, trials, rate_hz=250.0) for day, trials in enumerate((5, 2, 20))]


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    """Each has learned the first day, and none the last."""
    auto = calibrate(DAYS[0], decoder="auto")
    chained = trained_on([DAYS[1]], auto)[0].conclude()
    save_model(chained, path := tmp_path_factory.mktemp("chain") / "me.bci")
    only_named = ({"name": "me.xdf", "sha256": None, "signal_sha256": None},)
    return {
        "calibrated": calibrate(DAYS[0], channels=["C3", "C4"]),
        "chained": load_model(path, memory=False),
        "released": replace(auto, sources=only_named),
    }


def moved(recording, place):
    return tuple(replace(cue, sample=round(place(cue.sample))) for cue in recording.cues)


COPIES = {
    "float32": lambda r: replace(r, signal=(r.signal + 2e5).astype(np.float32).astype(float)),
    "16 bits": lambda r: replace(r, signal=np.round(r.signal * 10) / 10),
    "other unit": lambda r: replace(r, signal=r.signal * 1e3),
    "columns": lambda r: replace(r, signal=r.signal[:, ::-1], channels=r.channels[::-1]),
    "late cues": lambda r: replace(r, signal=r.signal[1:], cues=moved(r, lambda at: at + 43)),
    "other rate": lambda r: replace(
        r,
        signal=resample_poly(r.signal, 16, 25),
        rate_hz=160.0,
        cues=moved(r, lambda at: at * 0.64),
    ),
}


@pytest.mark.parametrize("copy", COPIES)
def test_every_trial_of_a_copy_is_known(models, copy):
    for name, model in models.items():
        assert own_trials(model, COPIES[copy](DAYS[0])).all(), name
        assert not was_fitted_on(model, COPIES[copy](DAYS[2])), name


def test_evaluate_warns_of_a_cropped_copy(models, caplog):
    first = DAYS[0].cues[4].sample - 900
    cues = moved(DAYS[0], lambda at: at - first)[4:]
    cropped = replace(DAYS[0], name="cropped", signal=DAYS[0].signal[first:], cues=cues)
    assert evaluate(models["calibrated"], cropped)["fitted_on_these"]
    assert "fitted on cropped" in caplog.text


def test_flat_and_lost_signal_is_nobodys(models):
    for value in (0.0, np.nan):
        dead = replace(DAYS[0], signal=np.full_like(DAYS[0].signal, value))
        assert not any(was_fitted_on(model, dead) for model in models.values())


def test_a_name_counts_only_where_nothing_else_is_left(models):
    namesake = replace(DAYS[2], name="folder/me.xdf")
    assert not was_fitted_on(models["released"], namesake)
    assert was_fitted_on(replace(models["released"], memory={}), namesake)


def test_fingerprints_are_small_and_checked_on_loading(models, tmp_path):
    model, path = models["calibrated"], tmp_path / "me.bci"
    save_model(model, path)
    with zipfile.ZipFile(path) as pack:
        manifest = json.loads(pack.read("manifest.json"))
    sizes = {name: len(text) for name, text in manifest["sources"][0][KEY].items()}
    assert manifest["format_version"] == 3 and sizes == {"C3": 200, "C4": 200}
    save_model(replace(model, sources=({"name": "a", KEY: {"C3": "xyz"}},)), path)
    with pytest.raises(UserError, match="fingerprints are malformed"):
        load_model(path)
