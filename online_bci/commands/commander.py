"""From a stream of probabilities to a command that a person holds and lets go."""

import math
from collections.abc import Sequence

from online_bci.commands.settings import CommandSettings
from online_bci.frame import REST

_INTENT_HYSTERESIS = 0.5  # or when the intent is under this share of what it took to start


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
        self,
        probabilities: Sequence[float],
        intents: Sequence[float] | None = None,
        allowed: bool = True,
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
        elif allowed and best >= self._settings.threshold:
            top = evidence.index(best)
            if self._classes[top] != REST and self._meant(top, intents, 1.0):
                self._held = top
                self.command_id += 1
        return None if self._held is None else self._classes[self._held]

    def _meant(self, index: int, intents: Sequence[float] | None, share: float) -> bool:
        needed = self._settings.intent
        return intents is None or not needed or intents[index] >= share * needed
