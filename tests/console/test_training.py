"""The settings that the Train step gives its sitting, with no browser and no amplifier."""

from dataclasses import replace
from unittest.mock import MagicMock, Mock

import pytest

from online_bci.console import train
from online_bci.console.folder import Folder
from online_bci.training.sitting import SittingSettings


@pytest.mark.parametrize(("start", "budget"), [("old.bci", 0.25), (None, 1.0)])
def test_a_sitting_keeps_the_start_models_budget(model, tmp_path, monkeypatch, start, budget):
    earlier = replace(model, scores=model.scores | {"false_per_minute_budget": 0.25})
    monkeypatch.setattr(train, "_earlier_model", lambda *_: earlier)
    monkeypatch.setattr(train, "LiveSource", source := MagicMock())
    folder = Folder(tmp_path)
    path = folder.new_recording("day")
    train.Training(folder, path, None, SittingSettings(), start, Mock()).close()
    _, _, settings, *_ = source.call_args.args
    assert settings.learner.budget == budget
