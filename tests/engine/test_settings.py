"""The engine's settings across a change of model, and the frame keys that show them."""

from dataclasses import replace

import numpy as np
import pytest

from online_bci import Engine, EngineSettings, Frame, UserError, load_model
from tests.release.surface import FORMAT_2_MODELS, SIMULATED

SIGNAL = np.load(SIMULATED).astype(float)


@pytest.fixture(scope="module")
def auto():
    return load_model(FORMAT_2_MODELS / "auto.bci")


@pytest.fixture(scope="module")
def weak():
    return load_model(FORMAT_2_MODELS / "trained.bci")


def test_a_new_model_keeps_the_options_that_the_call_does_not_name(auto, weak):
    raised = auto.commands.overridden(2, threshold=0.97)
    engine = Engine(auto, commands=raised, drop_channels=["C3"], adapt=False, tolerate_bad=1)
    engine.use_model(weak)
    frame = engine.push(SIGNAL[:300])[-1]
    assert (frame.threshold, frame.filled, frame.model_id) == (0.97, ["C3"], weak.id)
    assert (engine.settings.adapt, engine.settings.tolerate_bad) == (False, 1)
    engine.use_model(weak, drop_channels=(), commands=None)
    frame = engine.push(SIGNAL[:300])[-1]
    assert (frame.threshold, frame.filled) == (weak.commands.threshold, [])
    assert not engine.settings.adapt


def test_what_the_user_left_alone_follows_the_new_model(auto):
    plain = replace(auto, commands=auto.commands.overridden(2, intent=0))
    engine = Engine(plain, commands=replace(plain.commands, pause_s=3.0))
    engine.use_model(auto)
    assert engine.settings.commands == replace(auto.commands, pause_s=3.0)


def test_forced_commands_never_pass_to_another_model(weak):
    engine = Engine(weak, force_commands=True)
    engine.use_model(replace(weak))
    assert engine.gives_commands
    engine.use_model(other := replace(weak, sharpness=2 * weak.sharpness))
    assert not engine.gives_commands
    assert {(f.command, f.reason) for f in engine.push(SIGNAL)[30:]} == {(None, "not_above_chance")}
    engine.use_model(other, force_commands=True)
    assert engine.gives_commands


def test_a_keyword_goes_over_the_settings_object(auto):
    engine = Engine(auto, settings=EngineSettings(adapt=False, tolerate_bad=2), tolerate_bad=1)
    assert engine.settings == EngineSettings(adapt=False, tolerate_bad=1)


def test_moving_the_threshold_keeps_the_adaptation(auto):
    steady, moved = Engine(auto), Engine(auto)
    for engine in (steady, moved):
        engine.push(SIGNAL[:2400])
    moved.adjust(commands=auto.commands.overridden(2, threshold=1.0))
    before, after = steady.push(SIGNAL[2400:]), moved.push(SIGNAL[2400:])
    assert [f.probabilities for f in after] == [f.probabilities for f in before]
    assert any(f.command for f in before)
    assert {(f.command, f.threshold) for f in after} == {(None, 1.0)}


def test_a_refused_change_changes_nothing(auto):
    engine = Engine(auto, drop_channels=["C3"])
    with pytest.raises(UserError, match="no channel Oz"):
        engine.adjust(drop_channels=["Oz"])
    assert engine.push(SIGNAL[:300])[-1].filled == ["C3"]
    engine.adjust(drop_channels=[])
    assert engine.push(SIGNAL[300:600])[-1].filled == []


def test_a_frame_has_a_reason_wherever_it_has_a_detail(auto):
    signal = SIGNAL.copy()
    signal[1000:1020, 1] += 900
    signal[2000:2100, 2] = 0
    signal[3000:3100, 3] = np.nan
    engine = Engine(auto)
    frames = [*engine.push(signal), engine.idle("no_signal", 0.0, "why"), engine.idle("stopped", 0)]
    assert all((f.reason is None) == (f.detail is None) for f in frames)
    assert {(f.reason, *f.faulty) for f in frames} >= {
        *((None,), ("no_signal",)),
        *(("artifact", "C3"), ("flat", "Cz"), ("not_finite", "C4")),
    }
    assert all(Frame.from_json(f.to_json()).to_dict() == f.to_dict() for f in frames)


@pytest.mark.parametrize(
    "name", ["artifact_uv", "front_filter", "flat_uv", "band_covariances", "amplitude_uv"]
)
def test_the_id_covers_every_array_that_decides_frames(auto, name):
    assert replace(auto, **{name: 1.01 * getattr(auto, name)}).id != auto.id
