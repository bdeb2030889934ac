"""Banks of IIR filters: ten samples at a time in one matrix product, or over stored signal.

With a fixed hop, a filter is a constant linear map from (new samples, state) to (outputs, new
state). A whole bank is then one batched product, many times faster than a `sosfilt` call a band.
"""

import math

import numpy as np

from online_bci.arrays import Floats

HOP = 10  # samples between frames

_BLOCK = 24  # samples in one product: more cost more arithmetic, and fewer cost more calls
_FORGOTTEN = 1e-6  # the share of any state that is left after `settling_samples`


def _hop_matrix(sos: Floats, length: int = HOP) -> Floats:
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


class Buffer:
    """One hop in a `HopFilter`: rows of probes, of samples and of state, and views of them.

    The views are made once, since slicing an array costs about as much as a small product.
    """

    def __init__(self, n_probes: int, n_state: int, n_bands: int, n_columns: int) -> None:
        rows = np.zeros((n_probes + HOP + n_state, n_bands * n_columns))
        self.whole = rows.reshape(len(rows), n_bands, n_columns).swapaxes(0, 1)
        self.operand = self.whole[:, n_probes:]
        self.samples, self.state = self.operand[:, :HOP], self.operand[:, HOP:]
        # These have two axes, with the bands side by side.
        self.flat_samples = rows[n_probes : n_probes + HOP]
        self.probes_and_samples = rows[: n_probes + HOP]
        self.first_row = rows[0]


class HopFilter:
    """A bank of filters (bands × sections × 6) over `n_columns` signals, with carried state.

    `probes` (any number × HOP) are linear measures of the input, computed in the same product.
    """

    def __init__(self, bank: Floats, n_columns: int, probes: Floats | None = None) -> None:
        self._maps = np.stack([_hop_matrix(sos) for sos in bank])
        n_state = self._maps.shape[1] - HOP
        top = np.pad(np.empty((0, HOP)) if probes is None else probes, ((0, 0), (0, n_state)))
        self._matrices = np.stack([np.vstack([top, each]) for each in self._maps])
        # Two buffers take turns as input and output, so the state is never copied.
        self.now, self._next = (Buffer(len(top), n_state, len(bank), n_columns) for _ in range(2))

    def restart(self) -> None:
        self.now.state[:] = 0.0

    def settle(self, level: Floats) -> None:
        """Take the state that a constant input of `level` (one a column) would have left."""
        feedback, drive = self._maps[:, HOP:, HOP:], self._maps[:, HOP:, :HOP]
        leak = np.eye(feedback.shape[1]) - feedback
        self.now.state[:] = np.linalg.solve(leak, drive.sum(axis=2, keepdims=True)) * level

    def preview(self) -> Buffer:
        """Filter the samples that were written into `now`. The state moves on only at `accept`."""
        np.matmul(self._matrices, self.now.operand, self._next.whole)
        return self._next

    def accept(self) -> None:
        """Make the last preview `now`."""
        self.now, self._next = self._next, self.now

    def __call__(self, hop: Floats) -> Floats:
        """HOP × columns in, bands × HOP × columns out. The result holds until the next call."""
        self.now.samples[...] = hop
        self.preview()
        self.accept()
        return self.now.samples


class BlockFilter:
    """A bank of filters (bands × sections × 6) over a stretch of stored signal.

    It gives what `sosfilt` gives, for all bands and columns at once and about twice as fast.
    """

    def __init__(self, bank: Floats) -> None:
        matrices = np.stack([_hop_matrix(sos, _BLOCK) for sos in bank])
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
