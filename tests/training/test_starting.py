"""Starting from a model that keeps neither its EEG nor its `--events`."""

from dataclasses import replace

import pytest

from online_bci import UserError, calibrate, save_model
from online_bci.recordings.simulator import write_fif
from online_bci.training.starting import budget_of, load_start
from tests.training.small import HANDS, sitting


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    path = tmp_path_factory.mktemp("old") / "old_raw.fif"
    write_fif(sitting(0, 5, (*HANDS, "tongue")), path)
    return path


def saved(recording, events, **options):
    model = calibrate(recording, events=events, **options)
    save_model(replace(model, events={}, memory={}), path := recording.with_name("old.bci"))
    return path


def test_a_class_is_never_renamed_silently(recording):
    path = saved(recording, events := {"left_hand": "left_hand", "tongue": "rest"})
    with pytest.raises(UserError, match="not its rest; give the --events"):
        load_start(path)
    assert load_start(path, events=events).classes == ("left_hand", "rest")


def test_its_classes_and_budget_are_kept(recording):
    start = load_start(saved(recording, {name: name for name in HANDS}, false_per_minute=0.25))
    assert (start.classes, budget_of(start), budget_of(None)) == (HANDS, 0.25, 1.0)
