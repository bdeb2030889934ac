"""The stages that turn a hop of signal into a decision, for one model."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from online_bci.arrays import Bools, Floats
from online_bci.decoders.registry import method_named
from online_bci.dsp.window import Window
from online_bci.engine.commands import CommandSettings, rule_for
from online_bci.engine.filling import Filler, columns_to_drop, most_filled
from online_bci.engine.model import Model
from online_bci.engine.signal_check import ArtifactGate, ChannelWatch, FrontEnd
from online_bci.frame import NO_COMMANDS, REST, Status

_ADVISE_AFTER_S = 3.0  # a blink or a bite is over by then
_MOST_ADVISED = 4  # channels
_ALL_TOO_LARGE = 2.5  # times calibration's amplitude, on every channel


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
        drop_channels: Sequence[str] = (),
        tolerate_bad: int = 0,
    ) -> None:
        layout = model.layout
        self.model = model
        self.model_id: str | None = model.id
        self.gives_commands = model.above_chance or force_commands
        self.rule = rule_for(model.intent, layout, commands or model.commands, self.gives_commands)
        self._front = FrontEnd(model.front_filter, model.channels, model.rate_hz, model.flat_uv)
        self._window = Window(layout)
        self._gate = ArtifactGate(layout, model.artifact_uv)
        self._decoder = method_named(model.decoder).load(model.parameters, layout)
        self._prepare_decoder = getattr(self._decoder, "prepare", None)
        self._rehearse_decoder = getattr(self._decoder, "rehearse", None)
        self._window_hops = layout.window_hops
        self._learn_s = self._decoder.every * layout.hop_s if adapt else 0.0
        self._probabilities: list[float] = []
        self._label = ""
        self._artifact_hops = 0
        self._dropped = columns_to_drop(model, drop_channels, tolerate_bad)
        self._watch = ChannelWatch(model, tolerate_bad, self._dropped) if tolerate_bad else None
        self._fill(self._dropped)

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

    def rehearse(self, hop: Floats) -> Decision:
        """Most of the arithmetic of `step`, with no effect on later hops."""
        if self._front.age < self._window_hops:
            return Decision("warming_up")
        result = self._front.preview(hop)
        filtered = result.flat_samples if result else hop
        self._gate.rehearse(filtered)
        if self._rehearse_decoder:
            scores = self._rehearse_decoder(filtered, self._window)
            if scores is not None:
                self._softmax(scores.tolist())
        return self._decision(None, None)

    def step(self, hop: Floats) -> Decision:
        if not self._take(hop):
            return self.undecided(
                "bad_signal", f"{self._front.fault}{self._drop_advice(self._front.culprits)}"
            )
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
            self._artifact_hops += 1
            if self._artifact_hops * self.model.layout.hop_s > _ADVISE_AFTER_S:
                complaint += self._gain_advice() or self._drop_advice(self._gate.culprits)
        else:
            self._artifact_hops = 0
            command = self.rule.step(self._window, self._probabilities, since_full)
        return self._decision(complaint, command)

    def undecided(self, status: Status, detail: str | None = None) -> Decision:
        self.rule.clear()
        return Decision(status, detail)

    def conditioned(self, hop: Floats) -> tuple[Floats | None, int]:
        """For a learner, in place of `step`: the filtered hop, and the good hops in a row."""
        return self._filtered(hop), self._front.age

    def _decision(self, complaint: str | None, command: str | None) -> Decision:
        classes = self.model.classes
        return Decision(
            "artifact" if complaint else "ok",
            complaint or (self.rule.held_back if self.gives_commands else NO_COMMANDS),
            dict(zip(classes, self._probabilities, strict=True)),
            self._label,
            command,
            dict(zip(classes, self.rule.evidence, strict=True)),
        )

    def _filtered(self, hop: Floats) -> Floats | None:
        if self._watch and self._watch.feed(hop):
            self._fill(sorted([*self._dropped, *np.flatnonzero(self._watch.bad).tolist()]))
            self.restart()  # the channel's offset changes, and the window holds its fault
        return self._front.step(self._filler(hop) if self._filler else hop)

    def _take(self, hop: Floats) -> bool:
        filtered = self._filtered(hop)
        if filtered is None:
            return False
        if self._front.age == 1:
            self._decoder.restart()
        self._window.feed(filtered)
        self._gate.feed(filtered)
        self._decoder.feed(filtered)
        return True

    def _fill(self, columns: list[int]) -> None:
        self._filler = Filler(self.model, columns) if columns else None
        self.filled = tuple(self.model.channels[column] for column in columns)

    def _drop_advice(self, culprits: Bools) -> str:
        """How to go on without the channels at fault, if they are few enough."""
        at_fault = (self.model.channels[index] for index in np.flatnonzero(culprits))
        names = list(dict.fromkeys([*self.filled, *at_fault]))
        if not len(self.filled) < len(names) <= min(most_filled(self.model), _MOST_ADVISED):
            return ""
        first = "calibrate again and " * (self.model.band_covariances is None)
        return (
            f"; to go on without, {first}use --drop-channels {','.join(names)} "
            f"or --tolerate-bad {len(names)}"
        )

    def _gain_advice(self) -> str:
        ratios = self._gate.amplitudes_uv() / self.model.amplitude_uv[: len(self.model.eeg)]
        if ratios.min() < _ALL_TOO_LARGE:
            return ""
        return (
            f"; every channel is about {np.median(ratios):.0f} times its usual size, so check the "
            "reference electrode and the amplifier's gain"
        )

    def _decide(self, learn_s: float) -> bool:
        try:
            scores: list[float] = self._decoder.scores(self._window, learn_s).tolist()
        except np.linalg.LinAlgError:
            return False
        if not math.isfinite(sum(scores)):
            return False
        self._probabilities = self._softmax(scores)
        self._label = self.model.classes[scores.index(max(scores))]
        return True

    def _softmax(self, scores: list[float]) -> list[float]:
        top, sharpness = max(scores), self.model.sharpness
        weights = [math.exp(sharpness * (score - top)) for score in scores]
        total = sum(weights)
        return [weight / total for weight in weights]


# Before a training sitting's first model: frames that say why there is no decision.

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
