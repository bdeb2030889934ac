"""The Record step, and the full-screen cues that it shares with the Train step."""

import math
import statistics
import time
from collections import deque
from collections.abc import Callable
from contextlib import closing
from functools import cache
from pathlib import Path
from typing import Any, Protocol

from online_bci.acquisition import lsl
from online_bci.awake import KeepAwake
from online_bci.errors import UserError
from online_bci.processes import in_background
from online_bci.training.cue_loop import NO_SIGNAL, CueLoop
from online_bci.training.protocol import ProtocolSettings

# About 10 s: enough to include a fast round trip, too short for the clocks to drift.
_ROUND_TRIPS = 200


@cache
def _clock() -> Callable[[], float]:
    try:
        lsl.load()
    except UserError:  # then nothing is recorded, and any steady clock will do
        return time.perf_counter
    return lsl.now


def now() -> float:
    return _clock()()


class PageClock:
    """The offset of a page's clock from ours, estimated as in NTP from the fastest round trip."""

    def __init__(self) -> None:
        self.heard_at = now()
        self._trips: deque[tuple[float, float]] = deque(maxlen=_ROUND_TRIPS)

    def add(self, sent: float, page_time: float, returned: float) -> None:
        self.heard_at = returned
        self._trips.append(((returned - sent) / 2, (sent + returned) / 2 - page_time))

    @property
    def doubt_s(self) -> float:
        """The most by which `local` can be wrong."""
        return min(self._trips)[0] if self._trips else math.inf

    def local(self, page_time: float) -> float:
        return page_time + min(self._trips)[1] if self._trips else now()


class CueTiming:
    """Compares each cue's marker with when the browser says that it put the cue on the screen."""

    def __init__(self) -> None:
        self._marked: dict[int, float] = {}
        self._shown: dict[int, float] = {}
        self._doubt_s = 0.0

    def marked(self, turn: int, page_time: float, doubt_s: float) -> None:
        self._marked[turn] = page_time
        if math.isfinite(doubt_s):
            self._doubt_s = max(self._doubt_s, doubt_s)

    def shown(self, turn: int, page_time: float) -> None:
        self._shown[turn] = page_time

    def summary(self) -> dict[str, Any] | None:
        if not self._marked:
            return None
        errors_s = [abs(self._shown[t] - at) for t, at in self._marked.items() if t in self._shown]
        return {
            "n": len(errors_s),
            "median_ms": 1e3 * statistics.median(errors_s) if errors_s else None,
            "worst_ms": 1e3 * max(errors_s) if errors_s else None,
            "clock_ms": 1e3 * self._doubt_s,
        }


# A recording or sitting whose cues a page draws: tracks that page, and builds its view.

_PAUSES = {
    "user": "Take your time.",
    "hidden": "The tab was hidden.",
    "closed": "The tab was closed, or stopped answering.",
    NO_SIGNAL: "The amplifier's signal was lost.",
}
_BACK = "The signal is back, so you can go on."
_GONE = " No signal comes from the amplifier."
_DROPPED = " The trial under way was dropped, and will come again."
_FROZEN_S = 2.0
_WATCH_S = 0.05


class Saving(Protocol):
    """What writes the session's files."""

    @property
    def paths(self) -> list[Path]: ...

    @property
    def receiving(self) -> bool: ...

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
        self._timing, self._awake = CueTiming(), KeepAwake(warn=False)
        self._failure: str | None = None
        self._thread = in_background("session", self._watch, self._fail)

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
                "cause": loop.cause if loop.phase == "paused" else None,
                "receiving": self._saving.receiving,
                "may_sleep": self._awake.warning,
                "file": self._file,
                "classes": self._settings.classes,
                "n_trials": schedule.n_trials,
                "trials_done": schedule.trials_done,
                "trials_dropped": schedule.trials_dropped,
                "duration_s": max(self._duration_s, schedule.remaining_s),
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
        loop, receiving = self.loop, self._saving.receiving
        if loop.phase != "paused":
            return None
        if loop.cause == NO_SIGNAL:
            words = _BACK if receiving else _PAUSES[NO_SIGNAL]
        else:
            words = _PAUSES[loop.cause] + _GONE * (not receiving)
        return words + _DROPPED * loop.dropped

    def _outcome(self) -> str | None:
        others = ", ".join(path.name for path in self._saving.paths[1:])
        changed = f"The amplifier came back changed, so the rest is in {others}."
        return self._saving.failure or self._failure or (changed if others else None)

    def _watch(self) -> None:
        with self._awake, closing(self._saving):  # even after an error, the trials are saved
            while self.loop.phase != "ended":
                self.loop.check()
                if now() - self._page.heard_at > _FROZEN_S:
                    self.loop.pause("closed")
                time.sleep(_WATCH_S)
        self.over = True

    def _fail(self, cause: str) -> None:
        self._failure, self.over = cause, True
