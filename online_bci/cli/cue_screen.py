"""Drawing the cues: full-screen on a terminal, or one line each when output is piped."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TypeVar

from rich.align import Align
from rich.console import Console, Group
from rich.live import Live
from rich.text import Text

from online_bci.cli.output import say, terminal
from online_bci.sessions.cued_protocol import ProtocolSettings, Step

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
        return f"Trial {step.trial} of {self._settings.n_trials}"

    def _footnote(self, step: Step, remaining_s: float) -> str:
        done = f"{self._trial(step)} done. " if step.trial else ""
        left = f"About {math.ceil(remaining_s / 60)} min left. " if remaining_s else ""
        return f"{done}{left}Ctrl-C stops and saves."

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
