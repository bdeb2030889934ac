"""Filtering a tape in long pieces, which is much quicker than playing it hop by hop."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from online_bci.arrays import Floats, Ints
from online_bci.dsp.block_filter import BlockFilter
from online_bci.dsp.hop_filter import HOP

_LONGEST_WINDOWS = 16  # a piece is at most this many window lengths long, which bounds the memory


@dataclass(frozen=True, eq=False)
class Piece:
    """A run of unbroken signal that holds some windows, and the signal that leads up to them."""

    signal: Floats  # samples × channels, from the last break to the last window's end
    first: int  # the sample at which the first window starts
    starts: Ints  # of the windows, in samples after `first`
    length: int  # of a window, in samples

    def covariances(self, bank: BlockFilter, spatial: Floats | None = None) -> Floats:
        """Windows × bands × columns × columns, after `spatial`: (bands ×) channels × columns."""
        bands, stops = self._filtered(bank, spatial), self.starts + self.length
        # Windows overlap, so compute the products once per segment between window edges.
        edges = np.union1d(self.starts, stops)
        shape = len(bands), bands.shape[2], bands.shape[2]
        products, sums = np.empty((len(edges) - 1, *shape)), np.empty((len(stops), *shape))
        for product, (start, stop) in zip(products, pairwise(edges.tolist()), strict=True):
            np.matmul(bands[:, start:stop].mT, bands[:, start:stop], product)
        firsts, lasts = np.searchsorted(edges, [self.starts, stops]).tolist()
        for total, first, last in zip(sums, firsts, lasts, strict=True):
            np.add.reduce(products[first:last], out=total)
        sums /= self.length
        return sums

    def variances(self, bank: BlockFilter, spatial: Floats | None = None) -> Floats:
        """The diagonals of `covariances`: windows × bands × columns."""
        squares = self._filtered(bank, spatial) ** 2
        hops = np.ones(HOP) @ squares.reshape(len(squares), -1, HOP, squares.shape[2])
        inside = self.starts[:, None] // HOP + np.arange(self.length // HOP)
        result: Floats = hops.swapaxes(0, 1)[inside].sum(axis=1) / self.length
        return result

    def _filtered(self, bank: BlockFilter, spatial: Floats | None) -> Floats:
        start = max(self.first - bank.settling_samples, 0)
        signal = self.signal[start:] if spatial is None else self.signal[start:] @ spatial
        return bank(signal)[:, self.first - start :]


def pieces_of(signal: Floats, age: Ints, window_hops: int, ends: Ints) -> Iterator[Piece]:
    """Cut a tape's hops × HOP × channels around the full windows that end at `ends` (rising)."""
    samples, unbroken_from = signal.reshape(-1, signal.shape[2]), ends + 1 - age[ends]
    apart = (np.diff(ends) > 2 * window_hops) | (np.diff(unbroken_from) != 0)
    too_long = np.diff(ends // (_LONGEST_WINDOWS * window_hops)) != 0
    for group in np.split(np.arange(len(ends)), np.flatnonzero(apart | too_long) + 1):
        if len(group):
            stops, length = (ends[group] + 1) * HOP, window_hops * HOP
            origin = unbroken_from[group[0]] * HOP
            first = int(stops[0] - length - origin)
            yield Piece(samples[origin : stops[-1]], first, stops - stops[0], length)
