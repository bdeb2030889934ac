"""Scheduling the work that the daemon does while it waits for the next hop."""

from collections import deque
from collections.abc import Callable
from typing import TypeAlias

_DELIVERY_S = 0.003  # after a frame, leave the core to ZeroMQ's thread and the subscribers
_MARGIN_S = 0.0008  # for a timer's delay; caches cool again in about 3 ms
_REMEMBERED = 5  # hops

Job: TypeAlias = Callable[[], None]


class IdleWork:
    """Runs `prepare` soon after each frame, and `rehearse` just before the next hop is expected.

    A core that has slept for 40 ms has cold caches, and decodes a hop several times slower than a
    busy one. A rehearsal warms them. A hop that comes at another time does not get that gain.
    """

    def __init__(self, prepare: Job, rehearse: Job, clock: Callable[[], float]) -> None:
        self._prepare, self._rehearse, self._now = prepare, rehearse, clock
        self._arrived: float | None = None
        self._intervals_s: deque[float] = deque(maxlen=_REMEMBERED)
        self._rehearsals_s: deque[float] = deque([0.0], maxlen=_REMEMBERED)
        self._jobs: list[tuple[float, Job]] = []  # in the order of their times

    def plan(self, arrived: float) -> None:
        """A frame has just left, for samples that came at `arrived`. Undone jobs are dropped."""
        now = self._now()
        self._jobs = [(now + _DELIVERY_S, self._prepare)]
        if self._arrived is not None:
            self._intervals_s.append(arrived - self._arrived)
            start = arrived + _median(self._intervals_s) - _median(self._rehearsals_s) - _MARGIN_S
            if start > now + 2 * _DELIVERY_S:
                self._jobs.append((start, self._timed_rehearsal))
        self._arrived = arrived

    def wait_s(self, longest_s: float) -> float:
        """How long the daemon may block before the next job is due."""
        if not self._jobs:
            return longest_s
        return min(max(self._jobs[0][0] - self._now(), 0.0), longest_s)

    def run_due(self) -> None:
        """Run the next job if it is due. One at most, so that a waiting hop is read first."""
        if self._jobs and self._now() >= self._jobs[0][0]:
            self._jobs.pop(0)[1]()

    def _timed_rehearsal(self) -> None:
        started = self._now()
        self._rehearse()
        # Capped, so that a stall of the machine cannot leave no time for any later rehearsal.
        self._rehearsals_s.append(min(self._now() - started, _DELIVERY_S))


def _median(values: deque[float]) -> float:
    return sorted(values)[len(values) // 2]
