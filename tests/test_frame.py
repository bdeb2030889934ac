import json
from typing import get_args

import numpy as np
import pytest
from jsonschema import Draft202012Validator

from online_bci import Engine
from online_bci.engine.commands import CommandSettings
from online_bci.frame import NO_COMMANDS, Frame, Status
from tests.subscribing import SCHEMA, frame, idle


def test_the_schema_is_valid_and_has_the_frame_s_keys_and_statuses():
    schema = SCHEMA.schema
    Draft202012Validator.check_schema(schema)
    assert schema["required"] == list(Frame._fields)
    assert schema["properties"]["status"]["enum"] == list(get_args(Status))


def test_the_engine_s_frames_of_every_status_fit_the_schema(model, sessions):
    recording = sessions[1]
    columns = [recording.channels.index(name) for name in model.channels]
    start = recording.cues[0].sample
    signal = np.array(recording.signal[start : start + 4000, columns])
    signal[3000:3200] += np.random.default_rng(0).normal(0, 300, (200, len(columns)))
    signal[3900, 0] = np.nan
    engine = Engine(model, commands=CommandSettings(0.3, 0.2), force_commands=True)
    frames = [*engine.push(signal), engine.idle("no_signal", 17.0), engine.idle("stopped", 18.0)]
    assert {each.status for each in frames} == set(get_args(Status))
    assert any(each.command for each in frames)
    for each in frames:
        SCHEMA.validate(json.loads(each.to_json(file="a.gdf")))
        assert Frame.from_json(each.to_json()).to_dict() == each.to_dict()


@pytest.mark.parametrize(
    "wrong",
    [
        frame(v=2),
        frame(status="fine"),
        frame(command="rest"),
        frame(status="artifact"),
        frame(probabilities=None),
        frame(probabilities={"feet": 1.5, "tongue": -0.5}),
        frame(status="bad_signal", command=None),
        idle("stopped", seq=0.5),
    ],
)
def test_the_schema_rejects_what_the_daemon_must_never_send(wrong):
    assert SCHEMA.is_valid(frame().to_dict())
    assert not SCHEMA.is_valid(wrong.to_dict())


def test_keys_from_a_later_release_are_ignored():
    message = frame().to_json(mood="calm")
    assert Frame.from_json(message).to_dict() == frame().to_dict()
    SCHEMA.validate(json.loads(message))


@pytest.mark.parametrize(("detail", "reason"), [(NO_COMMANDS, "not_above_chance"), ("eyes", None)])
def test_a_released_daemon_s_model_with_no_commands_gets_its_reason(detail, reason):
    message = json.dumps(frame(command=None, detail=detail)._asdict())
    assert Frame.from_json(message).reason == reason


@pytest.mark.parametrize("message", ["", "[]", "7", '{"v": 1}', b"\xff", frame(v=2).to_json()])
def test_anything_else_is_a_value_error(message):
    with pytest.raises(ValueError):
        Frame.from_json(message)


def test_nan_is_never_written():
    with pytest.raises(ValueError, match="JSON"):
        frame(time=float("nan")).to_json()
