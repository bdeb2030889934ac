"""A bank of IIR filters over a stretch of stored signal.

It gives what `sosfilt` gives, for all bands and columns at once and about twice as fast.
"""

import math

import numpy as np

from online_bci.arrays import Floats
from online_bci.dsp.hop_filter import hop_matrix

_BLOCK = 24  # samples in one product: more cost more arithmetic, and fewer cost more calls
_FORGOTTEN = 1e-6  # the share of any state that is left after `settling_samples`


class BlockFilter:
    """`bank` is bands × sections × 6."""

    def __init__(self, bank: Floats) -> None:
        matrices = np.stack([hop_matrix(sos, _BLOCK) for sos in bank])
        decay = max(np.abs(np.linalg.eigvals(matrices[:, _BLOCK:, _BLOCK:])).max(), _FORGOTTEN)
        self.settling_samples = math.ceil(_BLOCK * math.log(_FORGOTTEN) / math.log(decay))
        # From (state, samples) to (outputs, state). Applied in place, that leaves the new state
        # just ahead of the next block's samples.
        self._matrices = np.roll(matrices, -_BLOCK, axis=2)

    def __call__(self, signal: Floats) -> Floats:
        """From rest: (bands ×) samples × columns in, bands × samples × columns out."""
        (n_bands, size, _), (n_samples, n_columns) = self._matrices.shape, signal.shape[-2:]
        n_states = size - _BLOCK
        rows = np.empty((n_bands, size + n_samples, n_columns))
        rows[:, :n_states] = rows[:, n_states + n_samples :] = 0.0
        rows[:, n_states : n_states + n_samples] = signal
        for start in range(0, n_samples, _BLOCK):
            block = rows[:, start : start + size]
            block[:] = self._matrices @ block
        return rows[:, :n_samples]
