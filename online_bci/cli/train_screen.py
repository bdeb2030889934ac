"""A training sitting on a terminal: the cues, with feedback at the fixation point."""

import math
from collections.abc import Callable

from rich.console import Console
from rich.live import Live
from rich.text import Text

from online_bci.cli.cue_screen import BLANK, CROSS, CueScreen, sign_of
from online_bci.cli.output import say
from online_bci.sessions.cued_protocol import ProtocolSettings, Step
from online_bci.sessions.sitting_state import SittingState

_LEVELS = 12  # steps of the feedback disc's size, above and below neutral


class ScoreLines:
    """Prints the score after each trial, and each piece of advice when it first comes."""

    def __init__(self) -> None:
        self._trials = self._n_advice = 0

    def show(self, state: SittingState) -> None:
        if state.score.trials != self._trials:
            self._trials = state.score.trials
            say(f"After trial {self._trials}: {state.score}")
            for line in state.advice if len(state.advice) > self._n_advice else ():
                say(line)
            self._n_advice = len(state.advice)


class TrainScreen(CueScreen):
    def __init__(
        self,
        state: Callable[[], SittingState],
        settings: ProtocolSettings,
        console: Console,
        live: Live | None,
    ) -> None:
        super().__init__(settings, console, live)
        self._state, self._lines = state, ScoreLines()
        self._step: Step | None = None
        self._level: int | None = None

    def show(self, step: Step, remaining_s: float) -> None:
        self._step, self._level = step, None
        if step.kind not in ("fitting", "wait", "target"):
            super().show(step, remaining_s)
        elif self._live is None:
            if step.kind != "wait":
                say(f"Target {step.trial}: {step.label}" if step.label else step.text)
        elif step.kind == "fitting":
            self._draw(self._live, BLANK, step.text, self._footnote(step, 0.0))
            self._console.bell()
        else:
            result = self._state().free_run
            done = f"{result.hits} of {result.targets} hit" if result and not step.label else ""
            self._draw(self._live, sign_of(step.label) if step.label else CROSS, step.text, done)

    def refresh(self) -> None:
        """Call often. It draws only when the feedback has moved."""
        state, step = self._state(), self._step
        if self._live is None:
            self._lines.show(state)
        elif step and step.label and state.step is step:
            level = None if state.feedback is None else round(state.feedback * _LEVELS)
            if level != self._level:
                rows = self._enlarged(sign_of(step.label)) if level is None else self._disc(level)
                self._level = level
                self._draw_rows(self._live, rows, step.text, "")

    def _footnote(self, step: Step, remaining_s: float) -> str:
        state, usual = self._state(), super()._footnote(step, remaining_s)
        if not state.has_model:
            return f"{usual}\nFeedback starts after about five trials of each class."
        advice = () if step.trial else state.advice  # in a break, there is time to read it
        return "\n".join([usual, str(state.score), *advice, *filter(None, [state.trouble])])

    def _disc(self, level: int) -> list[Text]:
        """The feedback disc: larger than a dotted ring for the cued class, smaller for another."""
        height = len(self._enlarged(BLANK))
        middle = height / 4 + 0.2
        radius = middle * (1 + 0.8 * level / _LEVELS)

        def dot(row: int, column: int) -> str:
            away = math.hypot(row - (height - 1) / 2, (column + 0.5) / 2 - height / 2)
            return self._block if away <= radius else "." if abs(away - middle) < 0.3 else " "

        style = "green" if level > 0 else "dim"
        return [
            Text("".join(dot(row, column) for column in range(2 * height)), style)
            for row in range(height)
        ]
