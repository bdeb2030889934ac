"""Is this window far outside what calibration saw?"""

import numpy as np

from online_bci.arrays import Bools, Floats, all_true
from online_bci.dsp.hop_filter import HOP
from online_bci.dsp.window import Layout
from online_bci.engine.front_end import name_some

# Two measures of each corrected EEG channel. Its power shows movement and loose leads; the power
# of its change from sample to sample shows muscle, which slow waves would hide.
_PROBE = np.vstack([np.eye(HOP), np.diff(np.eye(HOP), axis=0)])
_POOL = np.array([[1 / HOP] * HOP + [0] * (HOP - 1), [0] * HOP + [1 / (HOP - 1)] * (HOP - 1)])


def hop_powers(hops: Floats) -> Floats:
    """Both measures, in µV²: (...) × HOP × channels in, (...) × 2 × channels out."""
    rows = _PROBE @ hops
    powers: Floats = _POOL @ (rows * rows)
    return powers


class ArtifactGate:
    """Holds each measure's mean over the window against `limits_uv` (2 × EEG channels, RMS)."""

    def __init__(self, layout: Layout, limits_uv: Floats) -> None:
        self._eeg = layout.eeg
        self._correction = layout.correction if layout.n_channels > len(layout.eeg) else None
        self._ring = np.zeros((layout.window_hops, *limits_uv.shape))
        self._flat_ring = self._ring.reshape(layout.window_hops, -1)
        self._mean = np.full(layout.window_hops, 1 / layout.window_hops)
        self._limits = np.square(limits_uv).ravel()
        self._oldest = 0
        self.culprits = np.zeros(len(layout.eeg), dtype=bool)  # the channels of the last complaint

    def feed(self, hop: Floats) -> None:
        self._measure(hop, self._ring[self._oldest])
        self._oldest = (self._oldest + 1) % len(self._ring)

    def rehearse(self, hop: Floats) -> None:
        """The arithmetic of `feed` and `complaint`, with no effect on later hops."""
        self._measure(hop, None)
        self._within_limits()

    def complaint(self) -> str | None:
        within = self._within_limits()
        if all_true(within):
            return None
        self.culprits = np.any(~within.reshape(2, -1), axis=0)
        return f"{name_some(self._eeg, self.culprits)}: far larger than at calibration"

    def amplitudes_uv(self) -> Floats:
        """Each channel's RMS over the window."""
        amplitudes: Floats = np.sqrt(self._ring[:, 0].mean(axis=0))
        return amplitudes

    def _measure(self, hop: Floats, out: Floats | None) -> None:
        rows = _PROBE.dot(hop if self._correction is None else hop.dot(self._correction))
        _POOL.dot(rows * rows, out)

    def _within_limits(self) -> Bools:
        within: Bools = self._mean.dot(self._flat_ring) < self._limits
        return within
