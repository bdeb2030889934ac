"""Which electrodes have failed, and which have come back."""

import math
from collections.abc import Sequence

import numpy as np

from online_bci.arrays import Bools, Floats
from online_bci.dsp.hop_filter import HopFilter
from online_bci.engine.artifacts import hop_powers
from online_bci.engine.front_end import ABSURD_LEVEL_UV, FLAT_SHARE
from online_bci.engine.model import Model

_LINGER_S = 0.6  # one wild hop marks this much, so that crackling counts as lasting
_MEMORY_S, _BAD_SHARE = 4.0, 0.5  # so a steady fault is taken up after about 3 s
_RECOVERY_S = 5.0
_TIMES_USUAL = 5.0
_EYES_UV = 300.0  # what an EOG channel may reach in any case
_STANDS_OUT = 2.0  # times the median channel: trouble on the whole head is no electrode's fault


class ChannelWatch:
    """Watches the raw signal for up to `most` bad channels, beside those that are `dropped`."""

    def __init__(self, model: Model, most: int, dropped: Sequence[int]) -> None:
        n_channels, n_eeg, hop_s = len(model.channels), len(model.eeg), model.layout.hop_s
        self.bad: Bools = np.zeros(n_channels, dtype=bool)
        self._most, self._watched = most, ~np.isin(np.arange(n_channels), dropped)
        self._filter = HopFilter(model.front_filter[None], n_channels)
        self._flat_uv = model.flat_uv
        limits_uv = _TIMES_USUAL * np.stack([model.amplitude_uv, model.flat_uv / FLAT_SHARE])
        limits_uv[:, :n_eeg] = np.maximum(limits_uv[:, :n_eeg], model.artifact_uv)
        limits_uv[:, n_eeg:] = np.maximum(limits_uv[:, n_eeg:], [[_EYES_UV], [_EYES_UV / 5]])
        self._limits = limits_uv**2
        self._gain = -math.expm1(-hop_s / _MEMORY_S)
        self._linger, self._recovery = round(_LINGER_S / hop_s), round(_RECOVERY_S / hop_s)
        self._shares = np.zeros(n_channels)
        self._calm = np.full(n_channels, self._recovery)  # hops since each was last at fault
        self._last: Floats | None = None

    def feed(self, hop: Floats) -> bool:
        """True if `bad` has changed."""
        readable = np.abs(hop) < ABSURD_LEVEL_UV
        if self._last is None:
            self._last = np.where(readable[0], hop[0], 0.0)
            self._filter.settle(self._last)
        hop = np.where(readable, hop, self._last)
        self._last = hop[-1]
        dead = (np.ptp(hop, axis=0) < self._flat_uv) | ~readable.all(axis=0)
        excess = (hop_powers(self._filter(hop)[0]) / self._limits).max(axis=0)
        wild = excess > max(1.0, _STANDS_OUT**2 * float(np.median(excess)))
        if 2 * dead.sum() >= len(dead):  # a lost packet, or the whole amplifier
            return False
        failing = dead | np.where(self.bad, excess > 1, wild)
        self._calm = np.where(failing, 0, self._calm + 1)
        lately = (self._calm < self._linger) & self._watched
        self._shares += self._gain * (lately - self._shares)

        bad = self.bad & (self._calm < self._recovery)
        if (bad | lately).sum() <= self._most:
            bad |= lately & (self._shares > _BAD_SHARE)
        changed, self.bad = bool((bad != self.bad).any()), bad
        return changed
