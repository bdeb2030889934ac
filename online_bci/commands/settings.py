"""What a user can change about commands."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from online_bci.errors import UserError

USUAL_BUDGET = 1.0  # false commands a minute
# Threshold with no intent detector, as a share of the way from chance to certainty.
_PLAIN_STEP = 0.4
_HYSTERESIS = 0.3  # a command ends this share of the way back from its threshold to chance


@dataclass(frozen=True)
class CommandSettings:
    threshold: float  # evidence at which a command starts
    release: float  # evidence under which it ends
    smoothing_s: float = 0.2  # time constant of the evidence
    pause_s: float = 0.5  # no new command for this long after one ends or the signal is in doubt
    intent: float = 0.0  # standard deviations from idle time; 0 switches the intent detector off
    # If set, a new threshold's release is at this share of the threshold's odds.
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
        """The default settings around a threshold."""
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
        """These settings with a user's changes. A new threshold also moves the release."""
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


def check_budget(false_per_minute: float) -> None:
    if not 0 < false_per_minute <= 60:
        raise UserError(
            f"--false-per-minute is {false_per_minute:g}; give a rate above 0, up to 60"
        )


def threshold_within(budget: float, thresholds: Sequence[float], rates: Sequence[float]) -> float:
    """The threshold at which the falling `rates` reach `budget`, clamped to `thresholds`."""
    check_budget(budget)
    return round(float(np.interp(-math.log(budget), -np.log(rates), thresholds)), 6)
