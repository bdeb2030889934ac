"""The protocol's steps on a terminal: large and central there, and a line each in a pipe."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from rich.align import Align
from rich.console import Console, Group
from rich.live import Live
from rich.text import Text

from online_bci.cli.output import say, terminal
from online_bci.sessions.cued_protocol import ProtocolSettings, Step

_NO_SIGNAL = "No signal from the amplifier. The session waits for it; Ctrl-C ends it."
_LEFT = ("    #    ", "   ##    ", "  #######", "   ##    ", "    #    ")
_UP = ("    #    ", "   ###   ", "  #####  ", "    #    ", "    #    ")
_CROSS = ("         ", "    #    ", "   ###   ", "    #    ", "         ")
_BLANK = ("         ",) * 5
_SIGNS = {
    "left_hand": _LEFT,
    "right_hand": tuple(row[::-1] for row in _LEFT),
    "both_hands": ("  #   #  ", " ##   ## ", "#########", " ##   ## ", "  #   #  "),
    "tongue": _UP,
    "feet": _UP[::-1],
}
_OTHER_CUE = ("   ###   ", "  #   #  ", "  #   #  ", "  #   #  ", "   ###   ")


class CueScreen:
    def __init__(self, settings: ProtocolSettings, console: Console, live: Live | None) -> None:
        self._settings, self._console, self._live = settings, console, live

    def show(self, step: Step, remaining_s: float) -> None:
        trial = f"Trial {step.trial} of {self._settings.n_trials}"
        text = step.text
        if step.kind != "ready" and not step.trial:
            text += f" ({step.duration_s:g} s)"
        if self._live is None:
            if step.kind == "cue":
                say(f"{trial}: {step.label}")
            elif not step.trial:
                say(text)
            return
        if step.kind == "cue":
            sign = _SIGNS.get(step.label or "", _OTHER_CUE)
        else:
            sign = _CROSS if step.kind in ("cross", "eyes_open") else _BLANK
        # Nothing else is on the screen during a trial, since it would draw the eyes.
        progress = f"{trial} done. " if step.trial else ""
        progress += f"About {math.ceil(remaining_s / 60)} min left. Ctrl-C stops and saves."
        self._draw(self._live, sign, text, "" if sign is not _BLANK else progress)
        if step.kind in ("cross", "ready"):  # one of which follows each block, and ends it
            self._console.bell()

    def show_no_signal(self) -> None:
        if self._live is None:
            say(_NO_SIGNAL)
        else:
            self._draw(self._live, _BLANK, _NO_SIGNAL, "")
            self._console.bell()

    def _draw(self, live: Live, sign: tuple[str, ...], text: str, footnote: str) -> None:
        block = "#" if self._console.options.ascii_only else "█"
        scale = 2 if self._console.height >= 18 else 1
        rows = [
            Text("".join((block if dot == "#" else " ") * 2 * scale for dot in row))
            for row in sign
            for _ in range(scale)
        ]
        lines = [*rows, Text(), Text(text, "bold"), Text(), Text(footnote, "dim")]
        page = Group(*(Align.center(line) for line in lines))
        live.update(Align(page, vertical="middle", height=self._console.height), refresh=True)


@contextmanager
def cue_screen(settings: ProtocolSettings) -> Iterator[CueScreen]:
    console = terminal()
    if not console.is_terminal or console.is_dumb_terminal:
        yield CueScreen(settings, console, None)
        return
    with Live(console=console, screen=True, auto_refresh=False) as live:
        yield CueScreen(settings, console, live)
