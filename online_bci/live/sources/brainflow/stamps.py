"""Time stamps for a board's samples, from their count and their least delayed arrivals.

A radio delivers in bursts, and BrainFlow stamps samples as they arrive. But the board samples at a
steady rate, and no sample arrives before it was taken. So the stamps follow a line (time against
sample number) along the lower envelope of the arrival times, and a lost packet leaves a gap in
them.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from online_bci.arrays import Floats

SETTLE_S = 0.5  # the first signal is used to fit the line, and is not sent
WINDOW_S = 3.0  # in this much signal, some packet is assumed to have come without delay
_SLEW = 0.02  # the line's fastest correction, in seconds a second; more than any board's drift
_SLACK_S = 0.1  # how far the line may be from the truth
_ASTRAY_S = 0.4


@dataclass(frozen=True)
class Counter:
    """How a board numbers its packets."""

    modulus: int = 0  # where it wraps; 0 if it does not, or that is not known
    step: int = 1  # from one packet to the next
    samples: int = 1  # in a packet


class Stamper:
    """For one connection to a board. With no `counter`, a delay that lasts is taken as a loss."""

    def __init__(self, rate_hz: float, counter: Counter | None) -> None:
        self.lost = 0  # samples
        self._period_s, self._counter = 1 / rate_hz, counter
        self._received = 0
        self._number = math.nan  # of the last packet
        self._start = math.inf  # the line: the time of sample 0
        self._starts: deque[tuple[int, float]] = deque()  # (samples received, latest possible)
        self._late_s = 0.0

    @property
    def astray(self) -> bool:
        """Whether the arrivals are too far from the nominal rate for the stamps to be corrected."""
        return abs(self._late_s) > _ASTRAY_S

    def __call__(self, numbers: Floats, arrived: float) -> Floats:
        """The stamps of the samples with these packet numbers, which had come by `arrived`.

        They are NaN for the first `SETTLE_S` of signal.
        """
        first, count = self._received + self.lost, len(numbers)
        settling = self._received * self._period_s < SETTLE_S
        room_s = arrived - self._start - (first + count - 1) * self._period_s
        skipped = self._skipped(numbers, room_s)
        self._received, self.lost = self._received + count, self.lost + int(skipped.sum())
        indices = first + np.arange(count) + np.cumsum(skipped)

        self._starts.append((self._received, arrived - indices[-1] * self._period_s))
        while (self._received - self._starts[0][0]) * self._period_s > WINDOW_S:
            self._starts.popleft()
        promptest = min(start for _, start in self._starts)
        if settling:
            self._start = promptest
            return np.full(count, math.nan)

        self._late_s = promptest - self._start
        if self._counter is None and self._late_s > _SLACK_S:
            missing = round(self._late_s / self._period_s)
            self.lost, self._late_s = self.lost + missing, 0.0
            self._starts.clear()
            self._starts.append((self._received, self._start))
            indices += missing
        most_s = _SLEW * count * self._period_s
        slew_s = max(-most_s, min(self._late_s * count * self._period_s, most_s))
        starts = self._start + slew_s * np.arange(1, count + 1) / count
        self._start += slew_s
        stamps: Floats = starts + indices * self._period_s
        return stamps

    def _skipped(self, numbers: Floats, room_s: float) -> Floats:
        """How many samples were lost before each. Counter jumps over `room_s` are ignored."""
        skipped = np.zeros(len(numbers))
        if (counter := self._counter) is None:
            return skipped
        steps, self._number = np.diff(numbers, prepend=self._number), numbers[-1]
        if counter.modulus:
            steps %= counter.modulus
        room = (room_s + _SLACK_S) / self._period_s
        leaps = np.flatnonzero(steps > counter.step)
        for index in leaps:
            missing = (steps[index] // counter.step - 1) * counter.samples
            if missing <= room:
                skipped[index], room = missing, room - missing
        if counter.modulus and skipped.any():  # the counter may also have wrapped around
            cycle = counter.modulus // counter.step * counter.samples
            skipped[leaps[0]] += room // cycle * cycle
        return skipped
