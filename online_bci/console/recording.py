"""A recording whose cues a page draws. The page keeps the time; the order is kept here."""

import threading
import time
from collections.abc import Callable
from typing import Any, Literal

from online_bci.console.clock import CueTiming, PageClock, now
from online_bci.errors import UserError
from online_bci.sessions.capture import Capture
from online_bci.sessions.cued_protocol import ProtocolSettings, plan
from online_bci.sessions.schedule import Schedule

_PAUSES = {
    "user": "Take your time.",
    "hidden": "The tab was hidden.",
    "closed": "The tab was closed, or stopped answering.",
    "signal": "The amplifier's signal was lost.",
}
_FROZEN_S = 2.0
_FIRST_SAMPLES_S = 2.0
_WATCH_S = 0.05


class Session:
    """Each showing of a step has its own `turn`, so a late word about an old one is ignored."""

    def __init__(
        self,
        capture: Capture,
        file: str,
        settings: ProtocolSettings,
        page: PageClock,
        act: Callable[[str | None], None],
    ) -> None:
        """`act` is told what the person is asked to do: a class or a kind of step."""
        self._capture, self._file, self._settings, self._act = capture, file, settings, act
        self._schedule = Schedule(plan(settings), capture.mark)
        self._duration_s = self._schedule.remaining_s
        self._page = page
        self._timing = CueTiming()
        self._turn = 1
        self._reason: str | None = None
        self._lock = threading.RLock()
        self._ending = threading.Event()
        self.phase: Literal["running", "paused", "saving", "over"] = "running"
        deadline = now() + _FIRST_SAMPLES_S
        while not capture.receiving and now() < deadline:
            time.sleep(0.01)
        self._thread = threading.Thread(target=self._watch, name="session", daemon=True)
        self._thread.start()

    def view(self, page: PageClock) -> dict[str, Any]:
        with self._lock:
            schedule, step = self._schedule, self._schedule.step
            shown = ("kind", "label", "text", "duration_s")
            return {
                "phase": self.phase,
                "here": page is self._page,
                "step": step and {key: getattr(step, key) for key in shown} | {"turn": self._turn},
                "reason": self._reason,
                "file": self._file,
                "classes": self._settings.classes,
                "n_trials": self._settings.n_trials,
                "trials_done": schedule.trials_done,
                "trials_dropped": schedule.trials_dropped,
                "duration_s": self._duration_s,
                "remaining_s": schedule.remaining_s,
                "timing": self._timing.summary() if self.phase == "over" else None,
            }

    def drawn(self, page: PageClock, turn: int, page_time: float) -> None:
        with self._lock:
            if self._is_current(page, turn) and (step := self._schedule.step):
                self._schedule.begin(page.local(page_time))
                self._act(step.label or step.kind)
                if step.kind == "cue":
                    self._timing.marked(turn, page_time, page.doubt_s)

    def shown(self, page: PageClock, turn: int, page_time: float) -> None:
        with self._lock:
            if page is self._page and 0 < turn <= self._turn:
                self._timing.shown(turn, page_time)

    def elapsed(self, page: PageClock, turn: int) -> None:
        with self._lock:
            if self._is_current(page, turn):
                self._schedule.advance()
                self._turn += 1
                if self._schedule.step is None:
                    self._end()

    def pause(self, cause: str) -> None:
        with self._lock:
            if self.phase == "running":
                dropped = self._interrupt()
                self.phase, self._reason = "paused", _PAUSES[cause]
                if dropped:
                    self._reason += " The trial under way was dropped, and will come again."

    def left(self, page: PageClock) -> None:
        if page is self._page:
            self.pause("closed")

    def resume(self, page: PageClock) -> None:
        with self._lock:
            if self.phase != "paused":
                return
            if not self._capture.receiving:
                raise UserError("There is still no signal. Check the amplifier, or stop and save.")
            self._page, self.phase, self._reason = page, "running", None

    def stop(self) -> None:
        """End the session, and wait until the file is whole."""
        self._end()
        self._thread.join()

    def _is_current(self, page: PageClock, turn: int) -> bool:
        return self.phase == "running" and page is self._page and turn == self._turn

    def _interrupt(self) -> bool:
        """True if that cost a trial."""
        before = self._schedule.trials_dropped
        self._schedule.interrupt(now())
        self._turn += 1
        self._act(None)
        return self._schedule.trials_dropped > before

    def _end(self) -> None:
        with self._lock:
            if not self._ending.is_set():
                self._interrupt()
                self.phase, self._reason = "saving", None
                self._ending.set()

    def _watch(self) -> None:
        capture = self._capture
        while not self._ending.wait(_WATCH_S):
            if capture.failure:
                self._end()
            elif not capture.receiving:
                self.pause("signal")
            elif now() - self._page.heard_at > _FROZEN_S:
                self.pause("closed")
        capture.close()
        with self._lock:
            self.phase, self._reason = "over", capture.failure
            if len(capture.paths) > 1 and not capture.failure:
                others = ", ".join(path.name for path in capture.paths[1:])
                self._reason = f"The amplifier came back changed, so the rest is in {others}."
