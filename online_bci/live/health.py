"""What the daemon's log says of how it is going."""

import logging
from collections import Counter, deque

from online_bci.frame import Frame
from online_bci.live.amplifier.connection import Amplifier

_FAULTS = ("bad_signal", "no_signal")
_REPEAT_S = 10.0  # a fault that comes and goes is not logged more often than this
_MOST_LATENCIES = 5_000  # over three minutes of frames

log = logging.getLogger(__name__)


class Health:
    """Logs faults as they begin and end, and a summary every `period_s` (never, if that is 0)."""

    def __init__(self, period_s: float, now: float) -> None:
        self._period_s = period_s
        self._since = now
        self._statuses: Counter[str] = Counter()
        self._skipped = self._samples = self._holes = 0
        self._expected = 0.0
        self._latencies_s: deque[float] = deque(maxlen=_MOST_LATENCIES)
        self._counted: tuple[Amplifier | None, int, int, float] = (None, 0, 0, now)
        self._fault: str | None = "no_signal"  # the one last logged; at the start it is no news
        self._log_at = now

    def decoded(self, skipped: int, latency_s: float) -> None:
        self._skipped += skipped
        self._latencies_s.append(latency_s)

    def published(self, frame: Frame) -> None:
        self._statuses[frame.status] += 1
        if frame.status == "ok":
            if self._fault:
                self._fault = None
                log.info("the signal is good")
        elif frame.status in _FAULTS and frame.status != self._fault and frame.time >= self._log_at:
            self._fault, self._log_at = frame.status, frame.time + _REPEAT_S
            log.warning("%s (%s): commands are off", frame.status, frame.detail)

    def tick(self, now: float, amplifier: Amplifier | None) -> None:
        """Call about once a second."""
        if amplifier:
            counted, taken, holes, until = self._counted
            if counted is amplifier:
                self._samples += amplifier.taken - taken
                self._expected += (amplifier.heard_at - until) * amplifier.stream.rate_hz
            self._holes += amplifier.holes - (holes if counted is amplifier else 0)
            if amplifier.taken:
                self._counted = (amplifier, amplifier.taken, amplifier.holes, amplifier.heard_at)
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
