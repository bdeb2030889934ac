"""Putting a sender's stamps on this machine's clock, for a file that will be read later.

The daemon asks how old a sample is. A recording must above all keep the spacing of the samples:
one that is delivered late has not moved in time.
"""

import math

import numpy as np

from online_bci.arrays import Floats
from online_bci.live.amplifier.stamps import LATE_S

_JUMP_S = 0.25  # stamps that move less than this are jitter
_SLEW = 0.01  # seconds a second: faster than any clock drifts, too slow to look like a hole
_MEMORY_S = 5.0
_SAME_CLOCK_S = 60.0


class Timeline:
    """Believes stamps from the sender's LSL clock, and ties all others to the promptest arrivals.

    `host_offset_s` takes the sender's LSL clock to ours, and `arrived` is on ours.
    """

    def __init__(self, rate_hz: float) -> None:
        self._period_s = 1 / rate_hz
        self._offset_s = self._newest = self._arrived = math.nan
        # The least of (arrival − stamp) lately. A stall ages it by one turn only, however long.
        self._least = self._older_least = math.inf
        self._turn_at = -math.inf

    def of_samples(self, stamps: Floats, arrived: float, host_offset_s: float) -> Floats:
        if not np.isfinite(stamps).all():
            start = arrived if math.isnan(self._newest) else self._newest + self._period_s
            stamps = start + np.arange(len(stamps)) * self._period_s
        gap = arrived - stamps[-1]
        if math.isnan(self._newest):
            self._offset_s = _trusted(gap, host_offset_s)
            self._newest, self._arrived = stamps[0], arrived
        offsets = np.full(len(stamps), self._offset_s)
        leaps = np.diff(stamps, prepend=self._newest) - self._period_s
        for index in np.flatnonzero(np.abs(leaps) > _JUMP_S):
            # Time never runs back, and a hole cannot end in the future: the clock was set.
            if leaps[index] < 0 or stamps[index] + offsets[index] > arrived + _JUMP_S:
                offsets[index:] -= leaps[index]
                self._least = self._older_least = math.inf
                if arrived - self._arrived > LATE_S:  # samples may have been lost meanwhile
                    offsets[index:] = max(offsets[index], _trusted(gap, host_offset_s))

        if arrived >= self._turn_at:
            self._older_least, self._least = self._least, math.inf
            self._turn_at = arrived + _MEMORY_S
        self._least = min(self._least, gap)
        error = _trusted(min(self._least, self._older_least), host_offset_s) - offsets[-1]
        most = _SLEW * min(arrived - self._arrived, len(stamps) * self._period_s)
        self._offset_s = offsets[-1] + max(-most, min(error, most))
        self._newest, self._arrived = stamps[-1], arrived
        times: Floats = stamps + offsets
        return times

    def of_marker(self, stamp: float, arrived: float, host_offset_s: float) -> float:
        """Another program stamps by its LSL clock, or by the amplifier's, or by one unknown."""
        own, shared = abs(arrived - stamp - host_offset_s), abs(stamp - self._newest)
        if shared < own and shared < _SAME_CLOCK_S:
            return stamp + self._offset_s
        return stamp + host_offset_s if own < _SAME_CLOCK_S else arrived


def _trusted(gap: float, host_offset_s: float) -> float:
    """The offset to use for samples that arrive `gap` after their stamps."""
    return host_offset_s if -_JUMP_S < gap - host_offset_s < LATE_S else gap
