"""The daemon's log of signal faults, losses and latency."""

import logging
import math
import re
from collections import Counter, deque

from online_bci.acquisition.connection import STARTING, Connection
from online_bci.frame import Frame

_FIGURES = re.compile(r"\b[\d.]+")  # a fault whose figures change is still the same fault
_FAULTS = ("bad_signal", "no_signal")
_REPEAT_S = 10.0  # a fault that comes and goes is not logged more often than this
_MOST_LATENCIES = 5_000  # over three minutes of frames

log = logging.getLogger(__name__)


def _lasts(frame: Frame) -> bool:
    """Whether it shows a fault worth a line. An artifact's detail gains "; advice" if it lasts."""
    if frame.detail == STARTING:
        return False
    return frame.status in _FAULTS or (frame.status == "artifact" and ";" in (frame.detail or ""))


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
        self._fault: str | None = STARTING  # the one last logged
        self._log_at: dict[str, float] = {}

    def decoded(self, skipped: int, latency_s: float) -> None:
        self._skipped += skipped
        self._latencies_s.append(latency_s)

    def published(self, frame: Frame) -> None:
        self._statuses[frame.status] += 1
        if frame.status == "ok":
            if self._fault:
                self._fault = None
                log.info("the signal is good")
        elif _lasts(frame) and (frame.sample or self._fault != STARTING):
            fault = _FIGURES.sub("", f"{frame.status} {frame.detail}")
            if fault != self._fault and frame.time >= self._log_at.get(fault, -math.inf):
                self._log_at = {key: at for key, at in self._log_at.items() if at > frame.time}
                self._fault, self._log_at[fault] = fault, frame.time + _REPEAT_S
                log.warning("%s (%s): commands are off", frame.status, frame.detail)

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
