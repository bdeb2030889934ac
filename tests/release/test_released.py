"""A program written against a release keeps working. Each JSON file here pins one release.

Those files are never made anew. A later release may add to what they hold, and take nothing away.
"""

import copy
import json
import pickle
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path

import pytest

import online_bci
from online_bci.client import Frame
from online_bci.frame import NO_COMMANDS
from tests.release import surface
from tests.subscribing import frame
from tests.support import run

RELEASES = {
    path.stem: json.loads(path.read_text("utf-8"))
    for path in sorted(Path(__file__).parent.glob("*.json"))
}
each_release = pytest.mark.parametrize("release", RELEASES.values(), ids=RELEASES)

FRAME_KEYS = (
    *("v", "run_id", "seq", "source", "replayed", "sample", "time", "status", "detail"),
    *("probabilities", "label", "command", "command_id"),
)
STATUSES = ["warming_up", "ok", "artifact", "bad_signal", "no_signal", "stopped"]
SCORES = {
    *("decoder", "classes", "n_trials", "n_undecided", "accuracy", "kappa", "max_kappa"),
    *("max_kappa_at_s", "chance_kappa", "whole_trial_kappa", "above_chance", "confusion"),
    *("itr_bits_per_trial", "kappa_over_time", "overconfidence", "reliability", "commands"),
    "simulated",
}


@each_release
def test_every_flag_is_still_there_with_its_meaning(release):
    for command, released in release["flags"].items():
        now = surface.flags(command)
        for name, old in released.items():
            new = now[name]
            for key in ("spellings", "choices"):
                assert set(old[key]) <= set(new[key]), (command, name)
            for key in ("switch", "repeats", "variable", "default"):
                assert new[key] == old[key], (command, name)
        required = {name for name, each in now.items() if each["required"]}
        assert required <= {name for name, each in released.items() if each["required"]}


@each_release
def test_every_call_still_fits_its_signature(release):
    assert set(release["all"]) <= set(online_bci.__all__)
    now = surface.signatures()
    for path, released in release["signatures"].items():
        positional = [each for each in released if each[1].startswith("POSITIONAL")]
        assert now[path][: len(positional)] == positional, path
        assert all(each in now[path] for each in released), path
        added = [each for each in now[path] if each not in released]
        assert all(default != "required" or "VAR" in kind for _, kind, default in added), path


@each_release
@pytest.mark.parametrize("name", [path.stem for path in sorted(surface.MODELS.glob("*.bci"))])
def test_a_released_model_gives_the_same_probabilities_and_commands(release, name):
    if name == "ica-cwt-cnn" and not find_spec("torch"):
        pytest.skip("the cnn extra is not installed")
    expected = [[*row[:3], pytest.approx(row[3], abs=1e-5)] for row in release["decoded"][name]]
    assert surface.decoded(name) == expected


def test_every_class_keeps_its_attributes():
    now = surface.attributes()
    for path, released in RELEASES["f83dc29"]["attributes"].items():
        assert set(released) <= set(now[path]), path


@pytest.mark.parametrize("name", RELEASES["f83dc29"]["frames"])
def test_a_format_2_model_gives_the_same_frames(name):
    released = RELEASES["f83dc29"]["frames"][name]
    assert surface.whole_frames(name) == [
        [*row[:-1], pytest.approx(row[-1], abs=1e-5)] for row in released
    ]


def test_a_frame_keeps_the_keys_beside_its_tuple(model, sessions):
    made = online_bci.Engine(model).push(sessions[1].signal[:600])[-1]
    assert tuple(json.loads(made.to_json()))[13:16] == ("evidence", "model_id", "filled")
    rebuilt = Frame(*made, made.evidence, made.model_id, ["C3"])
    for each in (rebuilt, Frame.from_json(rebuilt.to_json()), rebuilt._replace(seq=0)):
        assert (each.evidence, each.model_id, each.filled) == (made.evidence, model.id, ["C3"])
    assert NO_COMMANDS == "this model is not above chance, so it gives no commands"


def test_a_frame_is_a_tuple_of_thirteen_values(model, sessions):
    published = online_bci.Engine(model).push(sessions[1].signal[:600])[-1]
    for each in (frame(), published, Frame.from_json(published.to_json())):
        assert isinstance(each, tuple)
        assert each._fields == FRAME_KEYS == tuple(each._asdict())
        assert tuple(each) == tuple(getattr(each, key) for key in FRAME_KEYS)
        assert tuple(json.loads(each.to_json()))[:13] == FRAME_KEYS
        for other in (Frame(*each), Frame(**each._asdict()), Frame._make(each)):
            assert other == each
            assert Frame.from_json(other.to_json()) == each
        copies = Frame(**each.to_dict()), copy.deepcopy(each), pickle.loads(pickle.dumps(each))
        assert [other.to_dict() for other in copies] == [each.to_dict()] * 3
        assert each._replace(seq=-1)[:3] == (1, each.run_id, -1)
    assert Frame.from_json(json.dumps(frame()._asdict())) == frame()  # from a released daemon


def test_the_schema_and_the_lsl_settings_lie_where_the_manual_said():
    schema = json.loads((files("online_bci") / "frame.schema.json").read_bytes())
    assert tuple(schema["required"]) == FRAME_KEYS
    assert schema["properties"]["status"]["enum"] == STATUSES  # released clients drop any other
    assert (files("online_bci") / "live" / "local.cfg").is_file()


def test_the_json_of_calibrate_and_evaluate_keeps_its_keys(session_files, tmp_path):
    made = json.loads(run("calibrate", session_files[1], "-o", tmp_path / "m.bci", "--json").stdout)
    tried = json.loads(run("evaluate", tmp_path / "m.bci", session_files[1], "--json").stdout)
    assert set(made) >= SCORES | {"cv_kappa", "n_folds", "eog", "eog_from_eye_block", "verdict"}
    assert set(made) >= {"advice", "channels", "rate_hz", "learned"}
    assert set(tried) >= SCORES | {"gives_commands", "frames", "fitted_on_these"}
    for scores in (made, tried):
        assert set(scores["commands"]) >= {"hit_rate", "wrong_rate", "false_rate", "delay_s"}
        assert set(scores["commands"]) >= {"false_per_minute", "rest_s"}
        assert set(scores["commands"]) >= {"false_per_minute_upper", "held_share"}
        assert set(scores) >= {"fit_for", "verdict", "advice", "confounds"}
    assert set(made) >= {"curve", "best_pair", "false_per_minute_budget"}
