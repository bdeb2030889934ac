"""Running the protocol, on a terminal or in a browser: the current step, pausing and resuming."""

import threading
import time
from collections.abc import Callable, Sequence
from typing import Literal, Protocol

from online_bci.live import lsl
from online_bci.sessions.cued_protocol import ProtocolSettings, Step, plan
from online_bci.sessions.schedule import Schedule

NO_SIGNAL = "signal"  # the `cause` of a pause when the signal is lost
_POLL_S = 0.02
_FIRST_SAMPLES_S = 2.0


class SignalSink(Protocol):
    """What records the signal and the cue markers: a `Capture` or a `Sitting`."""

    @property
    def receiving(self) -> bool: ...

    @property
    def failure(self) -> str | None: ...

    def mark(self, text: str, time: float) -> None: ...


class Screen(Protocol):
    def show(self, step: Step, remaining_s: float) -> None:
        """Return only once `step` is drawn."""

    def show_no_signal(self) -> None: ...


class CueLoop:
    """A screen draws `schedule.step`, then calls `drawn`, and `elapsed` when its time is up.

    `turn` counts the steps shown, so that a late call about an earlier one is ignored. Call `check`
    often. `on_step` gets each step as it appears, and None at a pause or the end. `steps`, if
    given, replace those planned from `settings`.

    Thread-safe; hold `lock` to read several attributes consistently.
    """

    def __init__(
        self,
        settings: ProtocolSettings,
        sink: SignalSink,
        on_step: Callable[[Step | None], None] = lambda _: None,
        *,
        steps: Sequence[Step] = (),
    ) -> None:
        self.schedule = Schedule(steps or plan(settings), sink.mark)
        self.phase: Literal["running", "paused", "ended"] = "running"
        self.turn = 1
        self.cause = ""  # of the last pause
        self.dropped = False  # whether that pause dropped a trial
        self.lock = threading.RLock()
        self._sink, self._on_step = sink, on_step
        await_signal(sink)

    def drawn(self, turn: int, time: float) -> Step | None:
        """Note that the step appeared at `time`. Returns it, or None if `turn` is out of date."""
        with self.lock:
            if not self._is_current(turn):
                return None
            self.schedule.begin(time)
            self._on_step(self.schedule.step)
            return self.schedule.step

    def elapsed(self, turn: int) -> None:
        with self.lock:
            if self._is_current(turn):
                self.schedule.advance()
                self.turn += 1
                if self.schedule.step is None:
                    self.end()

    def check(self) -> None:
        if self._sink.failure:
            self.end()
        elif not self._sink.receiving:
            self.pause(NO_SIGNAL)

    def pause(self, cause: str) -> None:
        """The current trial is dropped, and repeated later."""
        with self.lock:
            if self.phase == "running":
                self._interrupt()
                self.phase, self.cause = "paused", cause

    def resume(self) -> bool:
        """False if it is not paused, or there is no signal."""
        with self.lock:
            if resumed := self.phase == "paused" and self._sink.receiving:
                self.phase = "running"
            return resumed

    def end(self) -> None:
        with self.lock:
            if self.phase != "ended":
                self._interrupt()
                self.phase = "ended"

    def _is_current(self, turn: int) -> bool:
        return self.phase == "running" and turn == self.turn

    def _interrupt(self) -> None:
        before = self.schedule.trials_dropped
        self.schedule.interrupt(lsl.now())
        self.turn, self.dropped = self.turn + 1, self.schedule.trials_dropped > before
        self._on_step(None)


def await_signal(sink: SignalSink) -> None:
    """Wait briefly for a new connection's first samples."""
    deadline = time.monotonic() + _FIRST_SAMPLES_S
    while not sink.receiving and time.monotonic() < deadline:
        time.sleep(_POLL_S)


def present(
    loop: CueLoop, screen: Screen, stop: threading.Event, tick: Callable[[], None] = lambda: None
) -> None:
    """Run `loop` to its end on this machine's clock, resuming when a lost signal returns.

    `tick` is called often while a step is on the screen.
    """
    turn, due = 0, 0.0
    try:
        while not stop.is_set():
            loop.check()
            if loop.resume():
                turn = 0
            if loop.phase == "ended":
                return
            with loop.lock:  # another thread may end a step early
                now_turn, step = loop.turn, loop.schedule.step
            if loop.phase == "paused":
                if turn != loop.turn:
                    turn = loop.turn
                    screen.show_no_signal()
                time.sleep(_POLL_S)
            elif turn != now_turn and step:
                turn = now_turn
                screen.show(step, loop.schedule.remaining_s)
                loop.drawn(turn, shown := lsl.now())
                due = shown + step.duration_s
            elif lsl.now() < due:
                tick()
                time.sleep(max(min(due - lsl.now(), _POLL_S), 0.0))
            else:
                loop.elapsed(turn)
    finally:
        loop.end()
