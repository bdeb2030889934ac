"""Drawing cues and feedback: full-screen on a terminal, or one line each when output is piped."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TypeVar

from rich.align import Align
from rich.console import Console, Group
from rich.live import Live
from rich.text import Text

from online_bci.cli.output import say, terminal
from online_bci.training.live_source import LiveState
from online_bci.training.protocol import ProtocolSettings, Step

_NO_SIGNAL = "No signal from the amplifier. The session waits for it; Ctrl-C ends it."
_LEFT = ("    #    ", "   ##    ", "  #######", "   ##    ", "    #    ")
_UP = ("    #    ", "   ###   ", "  #####  ", "    #    ", "    #    ")
CROSS = ("         ", "    #    ", "   ###   ", "    #    ", "         ")
BLANK = ("         ",) * 5
_SIGNS = {
    "left_hand": _LEFT,
    "right_hand": tuple(row[::-1] for row in _LEFT),
    "both_hands": ("  #   #  ", " ##   ## ", "#########", " ##   ## ", "  #   #  "),
    "tongue": _UP,
    "feet": _UP[::-1],
}
_OTHER_CUE = ("   ###   ", "  #   #  ", "  #   #  ", "  #   #  ", "   ###   ")


def sign_of(label: str | None) -> tuple[str, ...]:
    return _SIGNS.get(label or "", _OTHER_CUE)


class CueScreen:
    def __init__(self, settings: ProtocolSettings, console: Console, live: Live | None) -> None:
        self._settings, self._console, self._live = settings, console, live
        self._block = "#" if console.options.ascii_only else "█"

    def show(self, step: Step, remaining_s: float) -> None:
        text = step.text
        if step.kind != "ready" and not step.trial:
            text += f" ({step.duration_s:g} s)"
        if self._live is None:
            if step.kind == "cue":
                say(f"{self._trial(step)}: {step.label}")
            elif not step.trial:
                say(text)
            return
        if step.kind == "cue":
            sign = sign_of(step.label)
        else:
            sign = CROSS if step.kind in ("cross", "eyes_open") else BLANK
        # Nothing else is on the screen during a trial, since it would draw the eyes.
        self._draw(self._live, sign, text, self._footnote(step, remaining_s) * (sign is BLANK))
        # One of these follows each block, so the beep marks its end.
        if step.kind in ("cross", "ready"):
            self._console.bell()

    def show_no_signal(self) -> None:
        if self._live is None:
            say(_NO_SIGNAL)
        else:
            self._draw(self._live, BLANK, _NO_SIGNAL, "")
            self._console.bell()

    def _trial(self, step: Step) -> str:
        return f"Trial {step.trial} of {self._n_trials()}"

    def _n_trials(self) -> int:
        return self._settings.n_trials

    def _footnote(self, step: Step, remaining_s: float) -> str:
        done = f"{self._trial(step)} done. " if step.trial else ""
        left = f"About {math.ceil(remaining_s / 60)} min left. " if remaining_s else ""
        saves = " and saves" * (bool(step.run) or not self._settings.recalibration)
        return f"{done}{left}Ctrl-C stops{saves}."

    def _draw(self, live: Live, sign: tuple[str, ...], text: str, footnote: str) -> None:
        self._draw_rows(live, self._enlarged(sign), text, footnote)

    def _enlarged(self, sign: tuple[str, ...]) -> list[Text]:
        scale = 2 if self._console.height >= 18 else 1
        return [
            Text("".join((self._block if dot == "#" else " ") * 2 * scale for dot in row))
            for row in sign
            for _ in range(scale)
        ]

    def _draw_rows(self, live: Live, rows: list[Text], text: str, footnote: str) -> None:
        notes = [Text(line, "dim") for line in footnote.split("\n")]
        lines = [*rows, Text(), Text(text, "bold"), Text(), *notes]
        # Keeps the fixation point still.
        page = Group(*(Align.center(line) for line in lines), fit=False)
        live.update(Align(page, vertical="middle", height=self._console.height), refresh=True)


_Screen = TypeVar("_Screen", bound=CueScreen)


def cue_screen(settings: ProtocolSettings) -> AbstractContextManager[CueScreen]:
    return screen_of(CueScreen, settings)


@contextmanager
def screen_of(
    kind: Callable[[ProtocolSettings, Console, Live | None], _Screen], settings: ProtocolSettings
) -> Iterator[_Screen]:
    console = terminal()
    if not console.is_terminal or console.is_dumb_terminal:
        yield kind(settings, console, None)
        return
    with Live(console=console, screen=True, auto_refresh=False) as live:
        yield kind(settings, console, live)


# A training sitting on a terminal: the cues, with feedback at the fixation point.

_NO_FEEDBACK = "Feedback starts after about five trials of each class."
_LEVELS = 12  # steps of the feedback disc's size, above and below neutral


class ScoreLines:
    """Prints the score after each trial, and each piece of advice when it first comes."""

    def __init__(self) -> None:
        self._trials = self._n_advice = 0

    def show(self, state: LiveState) -> None:
        if state.score.trials != self._trials:
            self._trials = state.score.trials
            say(f"After trial {self._trials}: {state.score}")
            for line in state.advice if len(state.advice) > self._n_advice else ():
                say(line)
            self._n_advice = len(state.advice)


class TrainScreen(CueScreen):
    def __init__(
        self,
        state: Callable[[], LiveState],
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
        score = state.score if state.has_model else _NO_FEEDBACK
        advice = () if step.trial else state.advice  # in a break, there is time to read it
        if not step.trial and state.match and not state.match.alike:  # this screen hides the log
            advice += (str(state.match),)
        return "\n".join([usual, str(score), *advice, *filter(None, [state.trouble])])

    def _n_trials(self) -> int:
        return self._state().n_trials or super()._n_trials()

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
