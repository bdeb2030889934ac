"""Converting a page's times to the LSL clock, and measuring the timing error of cue markers."""

import math
import statistics
import time
from collections import deque
from collections.abc import Callable
from functools import cache
from typing import Any

from online_bci.errors import UserError
from online_bci.live import lsl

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
