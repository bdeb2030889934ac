"""Frames as LSL streams."""

import math
from functools import partial

from online_bci.dsp.hop_filter import HOP
from online_bci.engine.model import Model
from online_bci.frame import Frame
from online_bci.live.lsl.outlet import open_outlet


class LslOutput:
    """The probabilities as stream NAME, and changes of command and status as NAME-markers."""

    def __init__(self, name: str, model: Model) -> None:
        channels = [{"label": label, "type": "probability"} for label in model.classes]
        # A receiver must get an error if the daemon is killed, or its last command would stay in
        # force.
        outlet = partial(open_outlet, recoverable=False)
        self._numbers = outlet(
            name, "Probabilities", channels, rate_hz=model.rate_hz / HOP, format="float32"
        )
        self._markers = outlet(f"{name}-markers", "Markers", [{"label": "event"}])
        self._unknown = [math.nan] * len(model.classes)
        self._status: str | None = None
        self._command: tuple[str, int] | None = None

    def __call__(self, frame: Frame) -> None:
        known = frame.probabilities
        self._numbers.push_sample(list(known.values()) if known else self._unknown, frame.time)
        command = None if frame.command is None else (frame.command, frame.command_id)
        if self._command and command != self._command:
            self._markers.push_sample([f"release/{self._command[0]}"], frame.time)
        if frame.status != self._status:
            self._markers.push_sample([f"status/{frame.status}"], frame.time)
        if command and command != self._command:
            self._markers.push_sample([f"command/{command[0]}"], frame.time)
        self._status, self._command = frame.status, command
