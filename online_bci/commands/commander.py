"""From a stream of evidence to a command that a person holds and lets go."""

import math
from collections.abc import Sequence

from online_bci.commands.settings import CommandSettings
from online_bci.frame import REST

_INTENT_HYSTERESIS = 0.5  # a command ends when the intent falls under this share of its threshold


class Commander:
    """The command state machine, stepped every `step_s`. At this size, lists beat NumPy."""

    def __init__(
        self, classes: Sequence[str], settings: CommandSettings, step_s: float, allowed: bool = True
    ) -> None:
        self._classes, self._settings, self._allowed = classes, settings, allowed
        self._pause_steps = math.ceil(settings.pause_s / step_s - 1e-9)
        self.command_id = 0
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
