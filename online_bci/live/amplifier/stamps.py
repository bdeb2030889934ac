"""Making sense of a sender's time stamps, whatever clock they come from."""

import math

import numpy as np

from online_bci.arrays import Floats

HOLE_S = 0.5  # a shorter loss, as wireless caps have, is decoded across
LATE_S = 0.5  # a sample older than this is stale, unless its stamp is wrong
_EARLY_S = 0.1  # how far jitter may put a stamp into the future
_CREEP = 0.01
_STEADY_S = 0.1
_MEMORY_S = 1.0


class HoleFinder:
    """Finds where samples are missing: where the stamps leap ahead of the count of samples.

    A leap is measured from the greatest lead of the last second or two, not from the stamp before.
    So jitter, a stamp that jumps back and returns, and one stamp for a whole chunk are no holes.
    """

    def __init__(self, rate_hz: float) -> None:
        self._period_s = 1 / rate_hz
        self._count = 0
        self._lead = math.nan  # the last stamp, less the time that the samples so far account for
        self._peak = self._older_peak = math.nan
        self._memory = max(1, round(_MEMORY_S * rate_hz))
        self._forget_at = self._memory

    def __call__(self, stamps: Floats) -> list[int]:
        """The indices of those of `stamps` that come straight after a hole."""
        first, self._count = self._count, self._count + len(stamps)
        lead = stamps.item(-1) - (self._count - 1) * self._period_s
        holes: list[int] = []
        brief = len(stamps) * self._period_s < HOLE_S - _STEADY_S
        if brief and abs(lead - self._lead) < _STEADY_S:  # the usual case, kept off NumPy
            if not lead <= self._peak:
                self._peak = lead
        else:
            leads = stamps - np.arange(first, self._count) * self._period_s
            leads[~np.isfinite(leads)] = np.nan
            before = np.fmax(self._peak, self._older_peak)
            peaks = np.fmax.accumulate(np.concatenate([[before], leads[:-1]]))
            holes = np.flatnonzero(leads > peaks + HOLE_S).tolist()
            self._peak = float(np.fmax.reduce(leads, initial=self._peak))
        self._lead = lead
        if self._count >= self._forget_at:
            self._older_peak, self._peak = self._peak, math.nan
            self._forget_at = self._count + self._memory
        return holes


class StampClock:
    """Puts a sender's stamps on this machine's LSL clock.

    Stamps that are plausible once the two hosts' clocks are matched are believed. All others (Unix
    time, a device's own clock, a clock that has jumped) are tied to when the samples arrived.
    """

    def __init__(self) -> None:
        self.host_offset_s = 0.0  # from the sender's LSL clock to ours: `Inlet.clock_offset_s`
        self.offset_s = 0.0  # what `local_time` last added to a stamp

    def local_time(self, stamp: float, arrived: float) -> float:
        """The time of the newest sample received, which has `stamp` and came at `arrived`."""
        gap = arrived - stamp
        if -_EARLY_S < gap - self.host_offset_s < LATE_S:
            self.offset_s = self.host_offset_s
        elif not math.isfinite(gap):
            return arrived
        elif not 0 <= gap - self.offset_s < LATE_S:
            self.offset_s = gap
        else:  # follow a device clock that runs slow, rather than jump once it is far behind
            self.offset_s += _CREEP * (gap - self.offset_s)
        return stamp + self.offset_s
