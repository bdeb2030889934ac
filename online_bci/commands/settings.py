"""What a user can change about commands."""

import math
from dataclasses import dataclass, replace

from online_bci.errors import UserError

_HYSTERESIS = 0.3  # a command ends this share of the way back from its threshold to chance


@dataclass(frozen=True)
class CommandSettings:
    threshold: float  # evidence at which a command starts
    release: float  # evidence under which it ends
    smoothing_s: float = 0.2  # time constant of the evidence, a running mean of the probabilities
    pause_s: float = 0.5  # no new command for this long after one ends or the signal is in doubt
    intent: float = 0.0  # what the intent detector must see, if the model has one; 0 for nothing

    def __post_init__(self) -> None:
        if not 0 < self.release <= self.threshold <= 1:
            raise UserError(
                f"threshold {self.threshold:g} and release {self.release:g} do not fit: "
                "keep 0 < release <= threshold <= 1"
            )
        if not (0 <= self.smoothing_s <= 60 and 0 <= self.pause_s <= 60):
            raise UserError("smoothing and pause must each be between 0 and 60 seconds")
        if not 0 <= self.intent < math.inf:
            raise UserError(f"intent {self.intent:g} is not a distance; use 0 to switch it off")

    @classmethod
    def at(cls, threshold: float, n_classes: int) -> "CommandSettings":
        """The default settings around a threshold."""
        return cls(threshold, threshold - _HYSTERESIS * max(threshold - 1 / n_classes, 0))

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
        """These settings with a user's changes. A new threshold brings its release along."""
        if threshold is not None and release is None:
            release = self.at(threshold, n_classes).release
        changes = {
            "threshold": threshold,
            "release": release,
            "smoothing_s": smoothing_s,
            "pause_s": pause_s,
            "intent": intent,
        }
        return replace(self, **{key: value for key, value in changes.items() if value is not None})
