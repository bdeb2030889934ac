"""The rules that turn probabilities and the window into evidence and a command, hop by hop."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from online_bci.commands.commander import Commander
from online_bci.commands.evidence import Accumulator, decoder_odds, evidence_at, movements_of
from online_bci.commands.familiarity import Familiarity
from online_bci.commands.features import band_signals, hops_between_looks, look_at
from online_bci.commands.format_1_detector import Format1Detector
from online_bci.commands.settings import CommandSettings
from online_bci.decoders.protocol import Parameters
from online_bci.dsp.window import Layout, Window

_LASTING_S = 2.0  # a shorter doubt lets no command start, but ends none and is not reported


class IntentRule:
    """Evidence from the intent detector. `step` is called on every `ok` hop."""

    def __init__(
        self, parameters: Parameters, layout: Layout, settings: CommandSettings, allowed: bool
    ) -> None:
        self._parameters, self._layout, self._midpoint = parameters, layout, settings.intent
        self._every = hops_between_looks(layout)
        step_s = self._every * layout.hop_s
        self._movements = movements_of(layout.classes)
        names = [layout.classes[index] for index in self._movements]
        self.commander = Commander(names, settings, step_s, allowed)
        self._accumulator = Accumulator(len(names), settings.smoothing_s, step_s)
        self._familiarity = Familiarity(parameters, step_s)
        self._doubts, self._lasting = 0, round(_LASTING_S / step_s)
        self.held_back: str | None = None
        self.clear()

    def clear(self) -> None:
        """End any command and forget the evidence."""
        self._accumulator.clear()
        self.commander.clear()
        self._command: str | None = None
        self._show([0.0] * len(self._movements))

    def step(self, window: Window, probabilities: Sequence[float], since_full: int) -> str | None:
        if since_full % self._every:
            return self._command
        fitted = self._parameters
        look = look_at(band_signals(window.samples(), fitted["band_rows"], self._layout), fitted)
        doubt = self._familiarity.doubt(look)
        self._doubts = self._doubts + 1 if doubt else 0
        self.held_back = doubt if self._doubts >= self._lasting else None
        if self.held_back or (doubt and not self._command):
            self.clear()
            return None
        odds = decoder_odds(np.array(probabilities), self._movements)
        scores = (
            fitted["weights"].dot(look.shape) + fitted["odds_weights"].dot(odds) + fitted["bias"]
        )
        own = [probabilities[index] for index in self._movements]
        centre, spread = fitted["idle_level"].tolist()
        leads = np.array(self._accumulator.step(scores.tolist(), own))
        evidence = evidence_at((leads - centre) / spread, self._midpoint).tolist()
        self._show(evidence)
        self._command = self.commander.step(evidence)
        return self._command

    def _show(self, evidence: list[float]) -> None:
        """Rest, which is never a command, has what the leading movement leaves."""
        self.evidence = [1 - max(evidence)] * len(self._layout.classes)
        for index, value in zip(self._movements, evidence, strict=True):
            self.evidence[index] = value


class ProbabilityRule:
    """Evidence as a running mean of the probabilities, where there is no intent detector to ask.

    A format-1 model may bring its own detector, which can only hold such commands back.
    """

    held_back = None

    def __init__(
        self, parameters: Parameters, layout: Layout, settings: CommandSettings, allowed: bool
    ) -> None:
        self.commander = Commander(layout.classes, settings, layout.hop_s, allowed)
        self._n_classes = len(layout.classes)
        self._gain = (
            -math.expm1(-layout.hop_s / settings.smoothing_s) if settings.smoothing_s else 1
        )
        self._detector = Format1Detector(parameters, layout) if parameters else None
        self._intents: list[float] | None = None
        self.clear()

    def clear(self) -> None:
        self.commander.clear()
        self.evidence = [1 / self._n_classes] * self._n_classes

    def step(self, window: Window, probabilities: Sequence[float], since_full: int) -> str | None:
        if self._detector and (since_full % self._detector.every == 0 or self._intents is None):
            self._intents = self._detector(window).tolist()
        self.evidence = [
            old + self._gain * (new - old)
            for old, new in zip(self.evidence, probabilities, strict=True)
        ]
        return self.commander.step(self.evidence, self._intents)


Rule: TypeAlias = IntentRule | ProbabilityRule


def rule_for(intent: Parameters, layout: Layout, settings: CommandSettings, allowed: bool) -> Rule:
    """`intent` is the model's. Unless commands are `allowed`, there is evidence but no command."""
    asked = intent if settings.intent else {}
    return (IntentRule if "band_rows" in asked else ProbabilityRule)(
        asked, layout, settings, allowed
    )
