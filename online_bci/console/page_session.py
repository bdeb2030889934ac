"""A recording or sitting whose cues a page draws: tracks that page, and builds its view."""

import threading
import time
from pathlib import Path
from typing import Any, Protocol

from online_bci.console.clock import CueTiming, PageClock, now
from online_bci.errors import UserError
from online_bci.sessions.cue_loop import NO_SIGNAL, CueLoop
from online_bci.sessions.cued_protocol import ProtocolSettings

_PAUSES = {
    "user": "Take your time.",
    "hidden": "The tab was hidden.",
    "closed": "The tab was closed, or stopped answering.",
    NO_SIGNAL: "The amplifier's signal was lost.",
}
_DROPPED = " The trial under way was dropped, and will come again."
_FROZEN_S = 2.0
_WATCH_S = 0.05


class Saving(Protocol):
    """What writes the session's files."""

    @property
    def paths(self) -> list[Path]: ...

    @property
    def failure(self) -> str | None: ...

    def close(self) -> None: ...


class PageSession:
    def __init__(
        self, loop: CueLoop, saving: Saving, file: str, settings: ProtocolSettings, page: PageClock
    ) -> None:
        self.loop = loop
        self._saving, self._file, self._settings, self._page = saving, file, settings, page
        self.over = False  # ended, and the file is closed
        self._duration_s = self.loop.schedule.remaining_s
        self._timing = CueTiming()
        self._thread = threading.Thread(target=self._watch, name="session", daemon=True)
        self._thread.start()

    def view(self, page: PageClock) -> dict[str, Any]:
        loop, over = self.loop, self.over
        with loop.lock:
            schedule, step = loop.schedule, loop.schedule.step
            shown = ("kind", "label", "text", "duration_s")
            return {
                "phase": "over" if over else "saving" if loop.phase == "ended" else loop.phase,
                "here": page is self._page,
                "step": step and {key: getattr(step, key) for key in shown} | {"turn": loop.turn},
                "reason": self._outcome() if over else self._pause_reason(),
                "file": self._file,
                "classes": self._settings.classes,
                "n_trials": self._settings.n_trials,
                "trials_done": schedule.trials_done,
                "trials_dropped": schedule.trials_dropped,
                "duration_s": self._duration_s,
                "remaining_s": schedule.remaining_s,
                "timing": self._timing.summary() if over else None,
            }

    def drawn(self, page: PageClock, turn: int, page_time: float) -> None:
        step = self.loop.drawn(turn, page.local(page_time)) if page is self._page else None
        if step and step.kind == "cue":
            self._timing.marked(turn, page_time, page.doubt_s)

    def shown(self, page: PageClock, turn: int, page_time: float) -> None:
        if page is self._page and 0 < turn <= self.loop.turn:
            self._timing.shown(turn, page_time)

    def elapsed(self, page: PageClock, turn: int) -> None:
        if page is self._page:
            self.loop.elapsed(turn)

    def left(self, page: PageClock) -> None:
        if page is self._page:
            self.loop.pause("closed")

    def resume(self, page: PageClock) -> None:
        with self.loop.lock:
            if self.loop.phase != "paused":
                return
            self._page = page
            if not self.loop.resume():
                raise UserError("There is still no signal. Check the amplifier, or stop and save.")

    def stop(self) -> None:
        """End the session, and wait until the file is closed."""
        self.loop.end()
        self._thread.join()

    def _pause_reason(self) -> str | None:
        loop = self.loop
        return _PAUSES[loop.cause] + _DROPPED * loop.dropped if loop.phase == "paused" else None

    def _outcome(self) -> str | None:
        others = ", ".join(path.name for path in self._saving.paths[1:])
        changed = f"The amplifier came back changed, so the rest is in {others}."
        return self._saving.failure or (changed if others else None)

    def _watch(self) -> None:
        while self.loop.phase != "ended":
            self.loop.check()
            if now() - self._page.heard_at > _FROZEN_S:
                self.loop.pause("closed")
            time.sleep(_WATCH_S)
        try:
            self._saving.close()
        finally:
            self.over = True
