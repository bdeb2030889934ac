"""What a decoder is fitted on: trials on a tape of signal, read through the live filters."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from itertools import chain, pairwise
from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np

from online_bci.arrays import Bools, Floats, Ints
from online_bci.dsp.filters import HOP, BlockFilter
from online_bci.dsp.window import Layout, Window, corrected, window_correction

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_THREADS = 2  # each holds a fit's arrays, so more would cost memory and save little time

_LONGEST_WINDOWS = 16  # a piece is at most this many window lengths long, which bounds the memory

TRIAL_END_S = 2.5  # the standard window covers 0.5 to 2.5 s after the cue
SCORED_ENDS_S = (2.5, 3.0, 3.5, 4.0)  # the windows that lie inside a usual trial
_LEAD_WINDOWS = 3  # a lead-in of this many windows lets the filters' transients die away


@dataclass(frozen=True, eq=False)
class Tape:
    """The calibration recordings end to end, as the engine's front end passes them on.

    A window is named by the index of its last hop.
    """

    hops: Floats  # hops × HOP × channels
    age: Ints  # good hops in a row up to and including each hop; 0 on bad signal
    ok: Bools  # whether the window that ends at each hop is full and free of artifacts
    # For results that are the same in every fold.
    cache: dict[object, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Piece:
    """A run of unbroken signal that holds some windows, and the signal that leads up to them.

    Filtering a tape in such pieces is much quicker than playing it hop by hop.
    """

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

    def epochs(self, bank: BlockFilter, spatial: Floats | None = None) -> Floats:
        """Windows × columns × samples, behind a bank of one filter."""
        (band,) = self._filtered(bank, spatial)
        return np.stack([band[start : start + self.length].T for start in self.starts])

    def _filtered(self, bank: BlockFilter, spatial: Floats | None) -> Floats:
        start = max(self.first - bank.settling_samples, 0)
        signal = self.signal[start:] if spatial is None else self.signal[start:] @ spatial
        return bank(signal)[:, self.first - start :]


class Listener(Protocol):
    def restart(self) -> None: ...

    def feed(self, hop: Floats) -> None: ...


class Scorer(Listener, Protocol):
    """What playing a tape needs of a `protocol.Decoder`."""

    def scores(self, window: Window, learn_s: float) -> Floats: ...


@runtime_checkable
class PieceDecoder(Protocol):
    """A decoder's optional short cut for calibration, used when the EOG weights are fixed."""

    def scores_of_pieces(self, pieces: Iterable[Piece], learn_s: Floats) -> Floats:
        """Windows × classes: what `scores` would give for the pieces' windows, in turn."""


@dataclass(frozen=True, eq=False)
class Training:
    """Trials in order of time. Each has a full window at TRIAL_END_S."""

    layout: Layout
    tape: Tape
    cues: Ints  # samples on the tape
    labels: Ints  # indices into layout.classes
    durations_s: Floats  # how long each imagery lasts
    spans: Ints  # trials × 2: the hops that each trial owns, from its cue up to the next trial's
    folds: Ints  # whole runs or contiguous blocks
    weights: Floats | None = None  # each trial's relative weight; None for equal weights

    def subset(self, keep: Bools | Ints) -> "Training":
        return replace(
            self,
            cues=self.cues[keep],
            labels=self.labels[keep],
            durations_s=self.durations_s[keep],
            spans=self.spans[keep],
            folds=self.folds[keep],
            weights=None if self.weights is None else self.weights[keep],
        )

    def inner_folds(self) -> Iterator[Bools]:
        """Masks of held-out trials, for a method that must choose among its own candidates.

        A fold is passed over if the rest would have under two trials of some class.
        """
        for fold in np.unique(self.folds):
            held: Bools = self.folds == fold
            if np.bincount(self.labels[~held], minlength=len(self.layout.classes)).min() >= 2:
                yield held

    def windows(self, ends_s: Sequence[float] = (TRIAL_END_S,)) -> tuple[Ints, Ints]:
        """The full windows that end `ends_s` after a cue and inside its imagery.

        Returns their hops in order of time, and the trial that each belongs to.
        """
        ends = np.sort(ends_s)
        hops = hop_at(self.cues[:, None], ends, self.layout.rate_hz)
        inside = ends <= np.maximum(self.durations_s, TRIAL_END_S)[:, None] + 1e-9
        inside &= hops < self.spans[:, 1:]
        inside[inside] = self.tape.age[hops[inside]] >= self.layout.window_hops
        return hops[inside], np.nonzero(inside)[0]

    def owned_hops(self, stride: int = 1) -> Ints:
        """Every `stride`th full window in these trials' spans, pauses included."""
        hops = np.concatenate([np.arange(start, stop) for start, stop in self.spans])
        since_full = self.tape.age[hops] - self.layout.window_hops
        owned: Ints = hops[(since_full >= 0) & (since_full % stride == 0)]
        return owned

    def play(self, hops: Ints, *listeners: Listener) -> Iterator[Window]:
        """Feed the tape to `listeners` as the engine would, pausing at each of `hops` (rising)."""
        window = Window(self.layout)
        position = -1
        for stop in hops.tolist():
            start = stop + 1 - min(self.tape.age[stop], _LEAD_WINDOWS * self.layout.window_hops)
            if position < start or position <= stop + 1 - self.tape.age[stop]:
                position = start
                for listener in listeners:
                    listener.restart()
            for hop in self.tape.hops[position : stop + 1]:
                window.feed(hop)
                for listener in listeners:
                    listener.feed(hop)
            position = stop + 1
            yield window

    def epochs(self, hops: Ints) -> Floats:
        """Corrected EEG: windows × samples × EEG channels."""
        return np.stack([window.eeg() for window in self.play(hops)])

    def band_epochs(self, bank: Floats, hops: Ints) -> Floats:
        """Corrected EEG behind a bank of one filter: windows × EEG channels × samples."""
        band = BlockFilter(bank)
        epochs = chain.from_iterable(piece.epochs(band) for piece in self.pieces(hops))
        pairs = zip(hops.tolist(), epochs, strict=True)
        return np.stack([self._correction(hop).T @ epoch for hop, epoch in pairs])

    def pieces(self, hops: Ints) -> Iterator[Piece]:
        """The tape around the full windows that end at `hops` (rising), EOG included."""
        window_hops = self.layout.window_hops
        samples = self.tape.hops.reshape(-1, self.tape.hops.shape[2])
        unbroken_from = hops + 1 - self.tape.age[hops]
        apart = (np.diff(hops) > 2 * window_hops) | (np.diff(unbroken_from) != 0)
        too_long = np.diff(hops // (_LONGEST_WINDOWS * window_hops)) != 0
        for group in np.split(np.arange(len(hops)), np.flatnonzero(apart | too_long) + 1):
            if len(group):
                stops, length = (hops[group] + 1) * HOP, window_hops * HOP
                origin = unbroken_from[group[0]] * HOP
                first = int(stops[0] - length - origin)
                yield Piece(samples[origin : stops[-1]], first, stops - stops[0], length)

    def covariances(self, bank: Floats, hops: Ints, dtype: type = np.float64) -> Floats:
        """Covariances of the corrected EEG, filtered by `bank`: windows × bands × EEG × EEG."""
        known, name = self.tape.cache, ("moments", bank.tobytes(), bank.shape)
        missing = np.array(sorted({h for h in hops.tolist() if (name, h) not in known}), np.int64)
        # The cache holds covariances from before EOG regression, whose weights differ between
        # folds.
        filters = BlockFilter(bank)
        found = in_threads(lambda piece: piece.covariances(filters), self.pieces(missing))
        keys = [(name, hop) for hop in missing.tolist()]
        known.update(zip(keys, chain.from_iterable(found), strict=True))
        n_eeg = len(self.layout.eeg)
        covariances: Floats = np.empty((len(hops), len(bank), n_eeg, n_eeg), dtype)
        for covariance, hop in zip(covariances, hops.tolist(), strict=True):
            covariance[:] = corrected(known[name, hop], self._correction(hop))
        return covariances

    def _correction(self, hop: int) -> Floats:
        if not self.layout.refit_eog:
            return self.layout.correction
        return window_correction(
            self.tape.hops[hop + 1 - self.layout.window_hops : hop + 1], self.layout
        )

    def learning_s(self, hops: Ints) -> Floats:
        """Seconds to adapt by at each of `hops` (rising): since the one before, or 0 if not ok."""
        elapsed = np.minimum(np.diff(hops, prepend=hops[:1] - 1), self.layout.window_hops)
        return elapsed * self.layout.hop_s * self.tape.ok[hops]

    def decode(self, decoder: Scorer, hops: Ints, *, adapt: bool = True) -> Floats:
        """Run a fitted decoder over the tape: its scores at `hops` (rising), windows × classes."""
        learn_s = self.learning_s(hops) * adapt
        if isinstance(decoder, PieceDecoder) and not self.layout.refit_eog:
            return decoder.scores_of_pieces(self.pieces(hops), learn_s)
        windows = self.play(hops, decoder)
        return np.array(
            [decoder.scores(w, s).tolist() for w, s in zip(windows, learn_s.tolist(), strict=True)]
        )


def hop_at(cues: Ints, after_s: Floats | float, rate_hz: float) -> Ints:
    """The newest hop that is complete `after_s` after each cue."""
    hops: Ints = (cues + np.rint(np.multiply(after_s, rate_hz)).astype(np.int64)) // HOP - 1
    return hops


def in_threads(work: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
    """`map` on two cores, for work that is mostly NumPy's and SciPy's. The order is kept."""
    pool = ThreadPoolExecutor(_THREADS)
    try:
        yield from pool.map(work, items)
    finally:
        pool.shutdown(cancel_futures=True)
