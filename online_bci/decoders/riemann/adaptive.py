"""Classifiers of band covariances, wrapped as decoders that adapt to drift."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from online_bci.arrays import Floats
from online_bci.decoders.pieces import Piece
from online_bci.decoders.protocol import Parameters, prefixed
from online_bci.decoders.riemann import band_csp, tangent
from online_bci.decoders.riemann.drift import Drift, fit_drift, spread_of
from online_bci.decoders.riemann.electrodes import channels_to_use
from online_bci.decoders.riemann.examples import examples_from, filter_bank, narrowed
from online_bci.decoders.riemann.folded import CSP
from online_bci.decoders.training import Training
from online_bci.dsp.block_filter import BlockFilter
from online_bci.dsp.hop_filter import HOP
from online_bci.dsp.window import BandWindow, Layout, Window, corrected
from online_bci.frame import REST

_WIDE = 32  # channels
_WIDE_PERIOD_S = 0.08  # between two computations on a wider montage


def fit_adaptive(training: Training, csp_share: float = 0.0) -> Parameters:
    """The tangent-space classifier, with `band_csp` blended in for this share of the scores."""
    layout = training.layout
    bands_hz, bank = filter_bank(layout.rate_hz)
    channels = channels_to_use(layout.eeg)
    names = [layout.eeg[index] for index in channels]
    examples = examples_from(training, bank, channels)
    usual = examples.regular if examples.regular.any() else ~examples.regular
    fitted, scores = tangent.fit(examples, names)
    if csp_share:
        csp, own = band_csp.fit(examples, names)
        gain = csp_share / (1 - csp_share) * spread_of(scores[usual]) / spread_of(own[usual])
        fitted |= prefixed(csp | {name: gain * csp[name] for name in ("weights", "bias")}, CSP)
        scores += gain * own
    rest = layout.classes.index(REST) if REST in layout.classes else None
    drift = fit_drift(scores[usual], None if rest is None else scores[examples.states == rest])
    return fitted | drift | {"bands_hz": bands_hz, "bank": bank, "channels": channels}


class AdaptiveDecoder:
    """`classifier` takes (...) × bands × channels × channels, and gives (...) × classes."""

    def __init__(
        self, classifier: Callable[[Floats], Floats], parameters: Parameters, layout: Layout
    ) -> None:
        channels = parameters["channels"]
        self.every = max(1, round(_WIDE_PERIOD_S / layout.hop_s)) if len(channels) > _WIDE else 1
        self._classifier, self._drift = classifier, Drift(parameters)
        self._bank, self._spatial = parameters["bank"], layout.correction[:, channels]
        narrow, columns = narrowed(layout, channels)
        if layout.refit_eog:
            self._refitted, inlet = np.ix_(columns, channels), np.eye(layout.n_channels)[:, columns]
        else:  # fixed EOG weights commute with the filters
            self._refitted, inlet = (), self._spatial
            narrow = replace(narrow, correction=np.eye(len(channels)))
        # At this scale the window's sums of products are its covariances.
        self._inlet = inlet / math.sqrt(layout.window_hops * HOP)
        self._bands = BandWindow(self._bank, narrow)

    def restart(self) -> None:
        self._bands.restart()

    def prepare(self) -> None:
        self._bands.prepare()
        self._drift.prepare()

    def feed(self, hop: Floats) -> None:
        self._bands.feed(hop.dot(self._inlet))

    def scores(self, window: Window, learn_s: float) -> Floats:
        covariances = self._bands.products()
        if self._refitted:
            covariances = corrected(covariances, window.correction()[self._refitted])
        return self._drift(self._classifier(covariances), learn_s)

    def scores_of_pieces(self, pieces: Iterable[Piece], learn_s: Floats) -> Floats:
        bank = BlockFilter(self._bank)
        raw = [self._classifier(piece.covariances(bank, self._spatial)) for piece in pieces]
        return np.array(list(map(self._drift, np.concatenate(raw), learn_s.tolist())))
