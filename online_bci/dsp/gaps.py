"""Bridging the packets that a wireless cap loses, and sends as NaN."""

import math

import numpy as np

from online_bci.arrays import Floats

_LONGEST_S = 0.1
_RECOVERY = 0.25  # each good sample makes up for this much of a lost one


def held(samples: Floats, before: Floats) -> Floats:
    """Samples × channels with each NaN replaced by the last value, starting from `before`."""
    rows = np.vstack([before, samples])
    latest = np.where(np.isnan(rows), 0, np.arange(len(rows))[:, None])
    return np.take_along_axis(rows, np.maximum.accumulate(latest, axis=0), axis=0)[1:]


class GapBridge:
    """Holds the last value over a lost packet: samples in which half the channels or more are NaN.

    NaN is passed on once 0.1 s are missing in a row, or a fifth of the signal over a longer time.
    It is passed on in a few channels too, since that is a fault of theirs and not of the link.
    """

    def __init__(self, rate_hz: float, n_channels: int) -> None:
        self._most = math.ceil(_LONGEST_S * rate_hz) + 1
        self.last = np.full(n_channels, np.nan)  # the sample to hold; never written into
        self._debt = 0.0  # lost samples that good ones have not yet made up for

    @property
    def in_debt(self) -> bool:
        return self._debt > 0

    def restart(self) -> None:
        self.last = np.full_like(self.last, np.nan)

    def __call__(self, hop: Floats) -> Floats:
        if self._debt or np.isnan(hop).any():
            lost = 2 * np.isnan(hop).sum(axis=1) >= hop.shape[1]
            worst = 0.0
            for missing in lost.tolist():
                self._debt = min(
                    max(self._debt + (1 if missing else -_RECOVERY), 0), self._most + 1
                )
                worst = max(worst, self._debt * missing)
            if 0 < worst <= self._most:
                hop = np.where(lost[:, None], held(hop, self.last), hop)
        self.last = hop[-1].copy()
        return hop
