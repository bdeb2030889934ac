"""Scheduling the work that the daemon does while it waits for the next hop."""

from collections import deque
from collections.abc import Callable

_DELIVERY_S = 0.003  # after a frame, leave the core to ZeroMQ's thread and the subscribers
_LEAD_S = 0.0012  # enough for a timer's delay and the rehearsal; caches cool again in about 3 ms
_INTERVALS = 5


class IdleWork:
    """Runs `prepare` soon after each frame, and `rehearse` just before the next hop is expected.

    A core that has slept for 40 ms has cold caches, and decodes a hop about ten times slower than
    a busy one. A rehearsal warms them. If the hop comes at another time, only that gain is lost.
    """

    def __init__(self, prepare: Callable[[], None], rehearse: Callable[[], None]) -> None:
        self._prepare, self._rehearse = prepare, rehearse
        self._arrived: float | None = None
        self._intervals_s: deque[float] = deque(maxlen=_INTERVALS)
        self._jobs: list[tuple[float, Callable[[], None]]] = []  # in the order of their times

    def plan(self, arrived: float, now: float) -> None:
        """A frame has just left, for samples that came at `arrived`. Undone jobs are dropped."""
        self._jobs = [(now + _DELIVERY_S, self._prepare)]
        if self._arrived is not None:
            self._intervals_s.append(arrived - self._arrived)
            expected = arrived + sorted(self._intervals_s)[len(self._intervals_s) // 2]
            if expected - _LEAD_S > now + 2 * _DELIVERY_S:
                self._jobs.append((expected - _LEAD_S, self._rehearse))
        self._arrived = arrived

    def wait_s(self, now: float, longest_s: float) -> float:
        """How long the daemon may block before the next job is due."""
        return min(max(self._jobs[0][0] - now, 0.0), longest_s) if self._jobs else longest_s

    def run_due(self, now: float) -> None:
        """Run the next job if it is due. One at most, so that a waiting hop is read first."""
        if self._jobs and now >= self._jobs[0][0]:
            self._jobs.pop(0)[1]()
