"""IIR filters that advance ten samples at a time, in one matrix product.

With a fixed hop, a filter is a constant linear map from (new samples, state) to (outputs, new
state). A whole bank is then one batched product, many times faster than a `sosfilt` call a band.
"""

import numpy as np

from online_bci.arrays import Floats

HOP = 10  # samples between frames


def hop_matrix(sos: Floats, length: int = HOP) -> Floats:
    """The map of one hop, for second-order sections (sections × 6) in SciPy's convention.

    Found by running the transposed direct form II on every unit input and unit state at once.
    """
    matrix = np.eye(length + 2 * len(sos))
    for index, (b0, b1, b2, _, a1, a2) in enumerate(sos):
        first, second = matrix[length + 2 * index], matrix[length + 2 * index + 1]
        for sample in matrix[:length]:
            output = b0 * sample + first
            first[:] = b1 * sample - a1 * output + second
            second[:] = b2 * sample - a2 * output
            sample[:] = output
    return matrix


class HopFilter:
    """A bank of filters (bands × sections × 6) over `n_columns` signals, with carried state."""

    def __init__(self, bank: Floats, n_columns: int) -> None:
        self._matrices = np.stack([hop_matrix(sos) for sos in bank])
        shape = (*self._matrices.shape[:2], n_columns)
        # Two buffers take turns as input and output, so the state is never copied.
        self._now, self._next = np.zeros(shape), np.zeros(shape)
        self.inlet, self._outlet = self._now[:, :HOP], self._next[:, :HOP]

    @property
    def state(self) -> Floats:
        """A view, which holds until the next hop."""
        return self._now[:, HOP:]

    def restart(self) -> None:
        self._now[:] = 0.0

    def settle(self, level: Floats) -> None:
        """Take the state that a constant input of `level` (one a column) would have left."""
        feedback, drive = self._matrices[:, HOP:, HOP:], self._matrices[:, HOP:, :HOP]
        leak = np.eye(feedback.shape[1]) - feedback
        self._now[:, HOP:] = np.linalg.solve(leak, drive.sum(axis=2, keepdims=True)) * level

    def advance(self) -> Floats:
        """Filter what was written into `inlet`. The result holds until the next write."""
        np.matmul(self._matrices, self._now, self._next)
        self._now, self._next = self._next, self._now
        self.inlet, self._outlet = self._outlet, self.inlet
        return self.inlet

    def __call__(self, hop: Floats) -> Floats:
        """HOP × columns in, bands × HOP × columns out. The result holds until the next call."""
        self.inlet[:] = hop
        return self.advance()
