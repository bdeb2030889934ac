"""A recording through the live engine."""

from collections.abc import Iterator
from pathlib import PurePath
from typing import Any

from online_bci.engine.engine import Engine
from online_bci.engine.model import Model
from online_bci.frame import Frame
from online_bci.recordings.inputs import converted
from online_bci.recordings.recording import Recording


def frames_of(model: Model, recording: Recording, **engine_options: Any) -> Iterator[Frame]:
    """The frames that a fresh daemon would publish for this signal."""
    blocks = converted(recording, model.channels, model.rate_hz)
    engine = Engine(model, source=PurePath(recording.name).name, replayed=True, **engine_options)
    return (frame for block in blocks for frame in engine.push(block))
