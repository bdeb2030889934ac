"""From a stream of probabilities to a command that a person holds and lets go."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from online_bci.errors import UserError
from online_bci.frame import REST

_HYSTERESIS = 0.3  # a command ends this share of the way back from its threshold to chance
_INTENT_HYSTERESIS = 0.5  # or when the intent is under this share of what it took to start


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


class Commander:
    """Accumulates evidence, one step every `step_s`. Plain Python: it beats NumPy at this size."""

    def __init__(self, classes: Sequence[str], settings: CommandSettings, step_s: float) -> None:
        self._classes = classes
        self._settings = settings
        self._gain = 1 - math.exp(-step_s / settings.smoothing_s) if settings.smoothing_s else 1.0
        self._pause_steps = math.ceil(settings.pause_s / step_s - 1e-9)
        self.command_id = 0
        self.clear()

    def clear(self) -> None:
        """End any command and forget the evidence."""
        self.evidence = [1 / len(self._classes)] * len(self._classes)
        self._held: int | None = None
        self._wait = self._pause_steps

    def step(
        self, probabilities: Sequence[float], intents: Sequence[float] | None = None
    ) -> str | None:
        """The command that is held after these probabilities, and this look at the intent."""
        gain, held = self._gain, self._held
        self.evidence = evidence = [
            old + gain * (new - old) for old, new in zip(self.evidence, probabilities, strict=True)
        ]
        best = max(evidence)
        if held is not None:
            faded = evidence[held] < self._settings.release or evidence[held] < best
            if faded or not self._meant(held, intents, _INTENT_HYSTERESIS):
                self._held, self._wait = None, self._pause_steps
        elif self._wait:
            self._wait -= 1
        elif best >= self._settings.threshold:
            top = evidence.index(best)
            if self._classes[top] != REST and self._meant(top, intents, 1.0):
                self._held = top
                self.command_id += 1
        return None if self._held is None else self._classes[self._held]

    def _meant(self, index: int, intents: Sequence[float] | None, share: float) -> bool:
        needed = self._settings.intent
        return intents is None or not needed or intents[index] >= share * needed
