"""One model's way from a hop of signal to a decision."""

import math
from typing import NamedTuple

import numpy as np

from online_bci.arrays import Floats
from online_bci.commands.rules import rule_for
from online_bci.commands.settings import CommandSettings
from online_bci.decoders.registry import method_named
from online_bci.dsp.window import Window
from online_bci.engine.artifacts import ArtifactGate
from online_bci.engine.front_end import FrontEnd
from online_bci.engine.model import Model
from online_bci.frame import NO_COMMANDS, Status


class Decision(NamedTuple):
    """The keys of a frame that depend on the signal."""

    status: Status
    detail: str | None = None
    probabilities: dict[str, float] | None = None
    label: str | None = None
    command: str | None = None
    evidence: dict[str, float] | None = None


class Pipeline:
    """The options are those of `Engine`. NumPy's floating-point warnings must be off."""

    def __init__(
        self,
        model: Model,
        *,
        adapt: bool = True,
        commands: CommandSettings | None = None,
        force_commands: bool = False,
    ) -> None:
        layout = model.layout
        self.model = model
        self.gives_commands = model.above_chance or force_commands
        self.filled: tuple[str, ...] = ()
        self.rule = rule_for(model.intent, layout, commands or model.commands, self.gives_commands)
        self._front = FrontEnd(model.front_filter, model.channels, model.rate_hz, model.flat_uv)
        self._window = Window(layout)
        self._gate = ArtifactGate(layout, model.artifact_uv)
        self._decoder = method_named(model.decoder).load(model.parameters, layout)
        self._prepare_decoder = getattr(self._decoder, "prepare", None)
        self._window_hops = layout.window_hops
        self._learn_s = self._decoder.every * layout.hop_s if adapt else 0.0
        self._probabilities: list[float] = []
        self._label = ""

    def restart(self) -> None:
        self._front.restart()
        self.rule.clear()

    def warm_up(self, hops: list[Floats]) -> None:
        """Take in the signal that came before this pipeline took over."""
        for hop in hops:
            self._take(hop)
        if self._front.age >= self._window_hops and not self._decide(0.0):
            self.restart()

    def prepare(self) -> None:
        if self._prepare_decoder and self._front.age >= self._window_hops:
            self._prepare_decoder()

    def step(self, hop: Floats) -> Decision:
        if not self._take(hop):
            return self.undecided("bad_signal", self._front.fault)
        since_full = self._front.age - self._window_hops
        if since_full < 0:
            return self.undecided("warming_up")

        complaint = self._gate.complaint()
        due = since_full % self._decoder.every == 0
        if due and not self._decide(0.0 if complaint else self._learn_s):
            self._front.restart()
            return self.undecided("bad_signal", "the decoder cannot use this signal")
        command = None
        if complaint:
            self.rule.clear()
        else:
            command = self.rule.step(self._window, self._probabilities, since_full)
        classes = self.model.classes
        return Decision(
            "artifact" if complaint else "ok",
            complaint or (self.rule.held_back if self.gives_commands else NO_COMMANDS),
            dict(zip(classes, self._probabilities, strict=True)),
            self._label,
            command,
            dict(zip(classes, self.rule.evidence, strict=True)),
        )

    def undecided(self, status: Status, detail: str | None = None) -> Decision:
        self.rule.clear()
        return Decision(status, detail)

    def _take(self, hop: Floats) -> bool:
        filtered = self._front.step(hop)
        if filtered is None:
            return False
        if self._front.age == 1:
            self._decoder.restart()
        self._window.feed(filtered)
        self._gate.feed(filtered)
        self._decoder.feed(filtered)
        return True

    def _decide(self, learn_s: float) -> bool:
        try:
            scores: list[float] = self._decoder.scores(self._window, learn_s).tolist()
        except np.linalg.LinAlgError:
            return False
        if not math.isfinite(sum(scores)):
            return False
        top, sharpness = max(scores), self.model.sharpness
        weights = [math.exp(sharpness * (score - top)) for score in scores]
        total = sum(weights)
        self._probabilities = [weight / total for weight in weights]
        self._label = self.model.classes[scores.index(top)]
        return True
