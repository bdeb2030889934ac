"""The command rule and its settings: from probabilities to evidence and a command."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from online_bci.decoders.protocol import Parameters
from online_bci.dsp.window import Layout, Window
from online_bci.engine.intent import (
    Accumulator,
    Format1Detector,
    QuietSpell,
    band_signals,
    decoder_odds,
    evidence_at,
    hops_between_looks,
    look_at,
    movements_of,
)
from online_bci.engine.novelty import Guards
from online_bci.errors import UserError
from online_bci.frame import REST

# What a user can change about commands.

USUAL_BUDGET = 1.0  # false commands a minute
# Threshold with no intent detector, as a share of the way from chance to certainty.
_PLAIN_STEP = 0.4
_HYSTERESIS = 0.3  # a command ends this share of the way back from its threshold to chance


@dataclass(frozen=True)
class CommandSettings:
    """When evidence starts and ends a command. `Model.commands` holds those of a calibration.

    Parameters
    ----------
    threshold : float
        The evidence at which a command starts; at most 1.
    release : float
        The evidence under which it ends; above 0, and at most `threshold`.
    smoothing_s : float
        The evidence's time constant, from 0 to 60 s.
    pause_s : float
        No command starts for this long after one ends or the signal is in doubt; 0 to 60 s.
    intent : float
        The distance from idle time, in standard deviations, at which the evidence is a half.
        0 switches the intent detector off.
    release_odds : float
        If not 0, `overridden` puts a new threshold's release at this share of its odds.
    """

    threshold: float
    release: float
    smoothing_s: float = 0.2
    pause_s: float = 0.5
    intent: float = 0.0
    release_odds: float = 0.0

    def __post_init__(self) -> None:
        if not 0 < self.release <= self.threshold <= 1:
            raise UserError(
                f"threshold {self.threshold:g} and release {self.release:g} do not fit: "
                "keep 0 < release <= threshold <= 1"
            )
        if not (0 <= self.smoothing_s <= 60 and 0 <= self.pause_s <= 60):
            raise UserError("smoothing and pause must each be between 0 and 60 seconds")
        if not 0 <= self.release_odds <= 1:
            raise UserError(f"release_odds {self.release_odds:g} is not between 0 and 1")
        if not 0 <= self.intent < math.inf:
            raise UserError(f"intent {self.intent:g} is not a distance; use 0 to switch it off")

    @classmethod
    def at(cls, threshold: float, n_classes: int) -> "CommandSettings":
        """The default settings around a threshold, with no intent detector.

        Parameters
        ----------
        threshold : float
            The smoothed probability at which a command starts.
        n_classes : int
            The model's, which says where chance lies.
        """
        return cls(threshold, threshold - _HYSTERESIS * max(threshold - 1 / n_classes, 0))

    def _release_for(self, threshold: float, n_classes: int) -> float:
        if not (self.release_odds and 0 < threshold <= 1):
            return self.at(threshold, n_classes).release
        return threshold / (threshold + (1 - threshold) / self.release_odds)

    def overridden(
        self,
        n_classes: int,
        *,
        threshold: float | None = None,
        release: float | None = None,
        smoothing_s: float | None = None,
        pause_s: float | None = None,
        intent: float | None = None,
    ) -> "CommandSettings":
        """These settings with a user's changes.

        Parameters
        ----------
        n_classes : int
            The model's, which says where chance lies.
        threshold, release, smoothing_s, pause_s, intent : float, optional
            New values. A new threshold also moves the release, unless that is given. Switching
            the detector off with `intent=0` brings the defaults that suit plain probabilities.

        Returns
        -------
        CommandSettings
        """
        if intent == 0 and self.release_odds:  # its other settings suit only the detector
            plain = self.at((1 + _PLAIN_STEP * (n_classes - 1)) / n_classes, n_classes)
            self = replace(plain, pause_s=self.pause_s)
        if threshold is not None and release is None:
            release = self._release_for(threshold, n_classes)
        changes = {
            "threshold": threshold,
            "release": release,
            "smoothing_s": smoothing_s,
            "pause_s": pause_s,
            "intent": intent,
        }
        return replace(self, **{key: value for key, value in changes.items() if value is not None})

    def carried(self, chosen_for: "CommandSettings", to: "CommandSettings") -> "CommandSettings":
        """The settings `to`, with what these change of `chosen_for`: a user's own part."""
        changed = {k: value for k, value in vars(self).items() if value != getattr(chosen_for, k)}
        if changed.keys() & {"threshold", "release"}:  # neither fits without the other
            changed |= {"threshold": self.threshold, "release": self.release}
        return replace(to, **changed)


def check_budget(false_per_minute: float) -> None:
    if not 0 < false_per_minute <= 60:
        raise UserError(
            f"--false-per-minute is {false_per_minute:g}; give a rate above 0, up to 60"
        )


def threshold_within(budget: float, thresholds: Sequence[float], rates: Sequence[float]) -> float:
    """The threshold at which the falling `rates` reach `budget`, clamped to `thresholds`."""
    check_budget(budget)
    return round(float(np.interp(-math.log(budget), -np.log(rates), thresholds)), 6)


# From a stream of evidence to a command that a person holds and lets go.

_INTENT_HYSTERESIS = 0.5  # a command ends when the intent falls under this share of its threshold


class Commander:
    """The command state machine, stepped every `step_s`. At this size, lists beat NumPy."""

    def __init__(
        self, classes: Sequence[str], settings: CommandSettings, step_s: float, allowed: bool = True
    ) -> None:
        self._classes, self._step_s, self._allowed = classes, step_s, allowed
        self.command_id = 0
        self.use(settings)

    def use(self, settings: CommandSettings) -> None:
        """End any command, and go on with these settings."""
        self._settings = settings
        self._pause_steps = math.ceil(settings.pause_s / self._step_s - 1e-9)
        self.clear()

    def clear(self) -> None:
        """End any command."""
        self._held: int | None = None
        self._wait = self._pause_steps

    @property
    def pausing(self) -> bool:
        return self._wait > 0

    def step(self, evidence: Sequence[float], intents: Sequence[float] | None = None) -> str | None:
        """The command that is held after this evidence. Only a format-1 detector has `intents`."""
        held, best = self._held, max(evidence)
        if held is not None:
            faded = evidence[held] < self._settings.release or evidence[held] < best
            if faded or not self._has_intent(held, intents, _INTENT_HYSTERESIS):
                self.clear()
        elif self._wait:
            self._wait -= 1
        elif best >= self._settings.threshold and self._allowed:
            top = evidence.index(best)
            if self._classes[top] != REST and self._has_intent(top, intents, 1.0):
                self._held = top
                self.command_id += 1
        return None if self._held is None else self._classes[self._held]

    def _has_intent(self, index: int, intents: Sequence[float] | None, share: float) -> bool:
        return intents is None or intents[index] >= share * self._settings.intent


# The rules that turn probabilities and the window into evidence and a command, hop by hop.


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
        self._guards = Guards(parameters, step_s)
        self._quiet = QuietSpell(parameters["quiet"], step_s) if "quiet" in parameters else None
        self._doubts, self._lasting = 0, round(self._guards.grace_s / step_s)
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
        doubt = self._guards.doubt(look)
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
        penalty = self._guards.penalty + (
            self._quiet.step(self._accumulator.busy) if self._quiet else 0.0
        )
        evidence = evidence_at((leads - centre) / spread - penalty, self._midpoint).tolist()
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
