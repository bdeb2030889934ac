"""Converting a sender's timestamps to this machine's clock, for a recording.

The daemon needs to know how old a sample is. A recording must above all keep the spacing of the
samples, so one that arrives late keeps its place in time.
"""

import math

import numpy as np

from online_bci.arrays import Floats
from online_bci.live.amplifier.stamps import JUMP_S, LATE_S, SAME_CLOCK_S, StampClock

# Most change of the offset, in s per s: above any clock drift, too small to look like a gap.
_SLEW = 0.01


class Timeline:
    """Slews its offset towards `StampClock`'s, and undoes a clock jump at the exact sample.

    `host_offset_s` converts the sender's LSL clock to ours, and `arrived` is on ours.
    """

    def __init__(self, rate_hz: float) -> None:
        self._period_s = 1 / rate_hz
        self._offset_s = self._newest = self._arrived = math.nan
        self._clock = StampClock(rate_hz)

    def of_samples(self, stamps: Floats, arrived: float, host_offset_s: float) -> Floats:
        if not np.isfinite(stamps).all():
            start = arrived if math.isnan(self._newest) else self._newest + self._period_s
            stamps = start + np.arange(len(stamps)) * self._period_s
        self._clock.place(stamps, arrived, host_offset_s)
        if math.isnan(self._newest):
            self._offset_s, self._newest, self._arrived = self._clock.offset_s, stamps[0], arrived
        offsets = np.full(len(stamps), self._offset_s)
        leaps = np.diff(stamps, prepend=self._newest) - self._period_s
        for index in np.flatnonzero(np.abs(leaps) > JUMP_S):
            if leaps[index] < 0 or stamps[index] + offsets[index] > arrived + JUMP_S:
                offsets[index:] -= leaps[index]
                if arrived - self._arrived > LATE_S:  # samples may have been lost meanwhile
                    offsets[index:] = max(offsets[index], arrived - stamps[-1])

        error = self._clock.offset_s - offsets[-1] if self._clock.lag_s < LATE_S else 0.0
        most = _SLEW * min(arrived - self._arrived, len(stamps) * self._period_s)
        # If the stream paused but its timestamps did not, leave a gap, or later cues would be
        # misaligned.
        self._offset_s = offsets[-1] + (error if error > JUMP_S else max(-most, min(error, most)))
        self._newest, self._arrived = stamps[-1], arrived
        times: Floats = stamps + offsets
        return times

    def of_marker(self, stamp: float, arrived: float, host_offset_s: float) -> float:
        """A marker's time on our clock.

        Its timestamp may be on its sender's LSL clock or on the amplifier's. If it is on neither,
        the time of arrival is used.
        """
        own, shared = abs(arrived - stamp - host_offset_s), abs(stamp - self._newest)
        if shared < own and shared < SAME_CLOCK_S:
            return stamp + self._offset_s
        return stamp + host_offset_s if own < SAME_CLOCK_S else arrived
