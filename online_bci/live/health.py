"""The daemon's log of signal faults, losses and latency."""

import logging
import math
from collections import Counter, deque

from online_bci.acquisition.connection import Connection
from online_bci.controllers.notices import HELD_BACK, Notices, hold_of
from online_bci.frame import Frame

_FAULTS = ("bad_signal", "no_signal")
_REPEAT_S = 10.0  # a fault that comes and goes is not logged more often than this
_CLEAR_S = 3.0
_MOST_LATENCIES = 5_000  # over three minutes of frames
_FAULT_EVENT = {"event": "fault"}  # the console leaves these lines out, as the frames tell it more

log = logging.getLogger(__name__)


def _lasts(frame: Frame) -> bool:
    """Whether it shows a fault worth a line, which a blink or a stream's start is not."""
    if frame.status == "artifact":
        return frame.reason != "artifact"
    return frame.status in _FAULTS and frame.reason != "starting"


class Health:
    """Logs faults as they begin and end, and a summary every `period_s` (never, if that is 0)."""

    def __init__(self, period_s: float, now: float) -> None:
        self._period_s = period_s
        self._since = now
        self._statuses: Counter[str] = Counter()
        self._skipped = self._samples = self._holes = 0
        self._expected = 0.0
        self._latencies_s: deque[float] = deque(maxlen=_MOST_LATENCIES)
        self._counted: tuple[Connection | None, int, int, float] = (None, 0, 0, now)
        self._begun = False  # to wait for the first samples is no fault
        self._good = False  # whether the last line said so
        self._fault: object = None  # the one last logged
        self._log_at: dict[str | None, float] = {}  # by reason
        self._clear_since: float | None = None
        self._notices = Notices()

    def decoded(self, skipped: int, latency_s: float) -> None:
        self._skipped += skipped
        self._latencies_s.append(latency_s)

    def published(self, frame: Frame) -> None:
        self._statuses[frame.status] += 1
        self._begun |= frame.sample > 0
        for notice in self._notices.step(frame):
            notice.log(log)
        if frame.status == "ok":
            self._on_ok(frame)
        elif self._begun and _lasts(frame):
            fault = (frame.reason, frame.faulty)
            if fault != self._fault and frame.time >= self._log_at.get(frame.reason, -math.inf):
                self._good, self._fault, self._clear_since = False, fault, None
                self._log_at[frame.reason] = frame.time + _REPEAT_S
                words = f"{frame.status} ({frame.detail}): commands are off"
                log.warning("%s", words, extra=_FAULT_EVENT)

    def _on_ok(self, frame: Frame) -> None:
        """The signal is called good once the guards have had time to object, and none does."""
        if self._good:
            return
        self._fault = None
        held = HELD_BACK in self._notices.standing or hold_of(frame)
        if held or frame.faulty or self._clear_since is None:
            self._clear_since = frame.time
        elif frame.time - self._clear_since >= _CLEAR_S:
            self._good = True
            if frame.filled:
                log.info("decoding with %s filled in", ", ".join(frame.filled))
            elif frame.warnings:
                log.info("decoding, but mind the warning above")
            else:
                log.info("the signal is good")

    def tick(self, now: float, connection: Connection | None) -> None:
        """Call about once a second."""
        if connection:
            counted, taken, holes, until = self._counted
            heard_at = connection.inlet.heard_at
            if counted is connection:
                self._samples += connection.taken - taken
                self._expected += (heard_at - until) * connection.stream.rate_hz
            self._holes += connection.holes - (holes if counted is connection else 0)
            if connection.taken:
                self._counted = (connection, connection.taken, connection.holes, heard_at)
        if self._period_s and now - self._since >= self._period_s:
            log.info("%s", self._summary(now - self._since))
            self._since = now
            self._latencies_s.clear()
            self._skipped = self._samples = self._holes = 0
            self._expected = 0.0
            self._statuses.clear()

    def _summary(self, elapsed_s: float) -> str:
        statuses = ", ".join(f"{count} {status}" for status, count in self._statuses.most_common())
        line = f"{self._statuses.total()} frames in {elapsed_s:.0f} s ({statuses or 'none'})"
        lost = max(1 - self._samples / self._expected, 0.0) if self._expected > 0 else 0.0
        line += (
            f"; losses: {lost:.1%} of samples, {self._holes} holes, {self._skipped} stale frames"
        )
        if ranked := sorted(self._latencies_s):
            median, p99 = ranked[len(ranked) // 2], ranked[len(ranked) * 99 // 100]
            line += f"; latency: median {median * 1e3:.2f} ms, p99 {p99 * 1e3:.2f} ms"
        return line
