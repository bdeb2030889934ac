"""What a decoder is fitted on: trials on a tape of signal, read through the live filters."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, Protocol

import numpy as np

from online_bci.arrays import Bools, Floats, Ints
from online_bci.decoders.pieces import Piece, pieces_of
from online_bci.decoders.protocol import Decoder, PieceDecoder
from online_bci.decoders.threads import in_threads
from online_bci.dsp.block_filter import BlockFilter
from online_bci.dsp.hop_filter import HOP
from online_bci.dsp.window import Layout, Window, corrected, window_correction

TRIAL_END_S = 2.5  # the standard window covers 0.5 to 2.5 s after the cue
SCORED_ENDS_S = (2.5, 3.0, 3.5, 4.0)  # the windows that lie inside a usual trial
_LEAD_WINDOWS = 3  # a lead-in of this many windows lets the filters' transients die away


class Listener(Protocol):
    def restart(self) -> None: ...

    def feed(self, hop: Floats) -> None: ...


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

    def pieces(self, hops: Ints) -> Iterator[Piece]:
        """The tape around the full windows that end at `hops` (rising), EOG included."""
        return pieces_of(self.tape.hops, self.tape.age, self.layout.window_hops, hops)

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

    def decode(self, decoder: Decoder, hops: Ints, *, adapt: bool = True) -> Floats:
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
