"""The settings that the Train step gives its sitting, with no browser and no amplifier."""

from dataclasses import replace
from unittest.mock import MagicMock, Mock

import pytest

from online_bci.console import train
from online_bci.console.folder import Folder
from online_bci.engine.signal_match import SignalMatch
from online_bci.training.sitting import SittingSettings


@pytest.mark.parametrize(("start", "budget"), [("old.bci", 0.25), (None, 1.0)])
def test_a_sitting_keeps_the_start_models_budget(model, tmp_path, monkeypatch, start, budget):
    earlier = replace(model, scores=model.scores | {"false_per_minute_budget": 0.25})
    monkeypatch.setattr(train, "LiveSource", source := MagicMock())
    source.return_value.loop, source.return_value.paths = None, []
    folder = Folder(tmp_path)
    path = folder.new_recording("day")
    train.Training(
        folder, path, None, SittingSettings(), start and (start, earlier), Mock()
    ).close()
    _, _, settings, *_ = source.call_args.args
    assert settings.learner.budget == budget


def test_the_check_of_the_signal_names_the_electrodes_that_a_sitting_would_drop(model):
    missing = train.left_out(model, replace(model, eeg=model.eeg[2:]))
    assert missing == list(model.eeg[:2])
    fine = SignalMatch(1.0, {})
    assert train.likeness(fine, []) == {
        "alike": True,
        "words": str(fine),
        "channels": [],
        "mistakes": {},
    }
    told = train.likeness(fine, missing)
    assert (told["alike"], told["channels"]) == (False, missing)
    assert all(name in told["words"] for name in missing)
    assert str(fine) not in told["words"]
