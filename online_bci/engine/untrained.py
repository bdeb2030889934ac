"""Before a training sitting's first model: frames that say why there is no decision."""

from dataclasses import replace

import numpy as np

from online_bci.arrays import Floats
from online_bci.commands.rules import rule_for
from online_bci.commands.settings import CommandSettings
from online_bci.engine.model import Model
from online_bci.engine.pipeline import Decision, Pipeline
from online_bci.frame import REST

NO_MODEL = "no model yet: the first is fitted after about five trials of each class"
_USUAL_UV = 12.0  # of scalp EEG; enough to tell a stream's unit by


def blank_model(
    eeg: tuple[str, ...], eog: tuple[str, ...], rate_hz: float, source_channels: tuple[str, ...]
) -> Model:
    """It has no decoder, and only says what signal an `Engine` takes."""
    width = len(eeg + eog)
    return Model(
        decoder="",
        classes=(),
        eeg=eeg,
        eog=eog,
        rate_hz=rate_hz,
        eog_mode="fixed" if eog else "off",
        front_filter=np.empty((0, 6)),
        correction=np.eye(width, len(eeg)),
        amplitude_uv=np.full(width, _USUAL_UV),
        flat_uv=np.zeros(width),
        artifact_uv=np.zeros((2, len(eeg))),
        parameters={},
        sharpness=0.0,
        commands=CommandSettings(1.0, 1.0),
        above_chance=False,
        source_channels=source_channels,
    )


class Untrained(Pipeline):
    """The pipeline of a `blank_model`."""

    def __init__(self, model: Model, **_: object) -> None:
        self.model, self.model_id, self.gives_commands, self.filled = model, None, False, ()
        self.rule = rule_for({}, replace(model.layout, classes=(REST,)), model.commands, False)

    def restart(self) -> None:
        """There is no window."""

    def prepare(self) -> None:
        """There is no decoder."""

    def rehearse(self, hop: Floats) -> Decision:
        return self.step(hop)

    def step(self, hop: Floats) -> Decision:
        return Decision("warming_up", NO_MODEL)
