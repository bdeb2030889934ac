"""`--decoder riemann`."""

from functools import partial

import numpy as np

from online_bci.arrays import Floats
from online_bci.decoders.protocol import Decoder, DecoderSettings, Parameters
from online_bci.decoders.riemann.adaptive import AdaptiveDecoder, fit_adaptive
from online_bci.decoders.riemann.classifiers import FoldedClassifier, tangent_scores
from online_bci.decoders.training import Training
from online_bci.dsp.window import Layout, Window

# A decoder that does nearly all its work before the newest hop arrives.

_LOUDEST_HOP = 4.0  # limit of the linear correction: a hop's power over the window's mean hop


class AheadDecoder(AdaptiveDecoder):
    """Hides the cost of scoring in the wait for the next hop. It needs fixed EOG weights.

    The next window is scored in advance, with the last hop standing in for the one to come. When
    that arrives, a first-order correction for the difference takes one matrix product. A hop with
    too much power for that approximation is scored in full.
    """

    def __init__(self, parameters: Parameters, layout: Layout) -> None:
        self._folded = FoldedClassifier(parameters)
        super().__init__(self._folded, parameters, layout)
        self._window_hops, self._unscored = layout.window_hops, 0
        self._now: tuple[Floats, Floats] | None = None
        self._next: tuple[Floats, Floats] | None = None

    def prepare(self) -> None:
        self._drift.prepare()
        if self._next is None and self._unscored + 1 >= self.every:
            self._next = self._linearised(ago=0)

    def feed(self, hop: Floats) -> None:
        super().feed(hop)
        self._now, self._next = self._next, None
        self._unscored += 1

    def rehearse(self, hop: Floats, window: Window) -> Floats | None:
        products = self._bands.rehearse(hop.dot(self._inlet))
        if self._next is None:
            return None
        intercepts, slopes = self._next
        return self._drift(intercepts + slopes.dot(products.ravel())[:-1], 0.0)

    def scores(self, window: Window, learn_s: float) -> Floats:
        self._unscored = 0
        intercepts, slopes = self._now or self._linearised(ago=1)
        gains = slopes.dot(self._bands.hop_products(0, 1).ravel())
        if gains[-1] * self._window_hops > _LOUDEST_HOP:
            return super().scores(window, learn_s)
        return self._drift(intercepts + gains[:-1], learn_s)

    def _linearised(self, ago: int) -> tuple[Floats, Floats]:
        """Intercepts and slopes of the scores in a new hop's products, from the hops before it."""
        last = self._bands.hop_products(ago, 1)
        guess = self._bands.hop_products(ago, self._window_hops - 1) + last
        scores, slopes = self._folded.with_slopes(guess)
        return scores - slopes[:-1].dot(last.ravel()), slopes


THREAD_SAFE = True
_NAMED_CHANNELS = 6


def fit(training: Training, settings: DecoderSettings) -> Parameters:
    return fit_adaptive(training)


def load(parameters: Parameters, layout: Layout) -> Decoder:
    if "whiteners" in parameters:  # a format-1 model
        return AdaptiveDecoder(partial(tangent_scores, parameters), parameters, layout)
    if layout.refit_eog:
        return AdaptiveDecoder(FoldedClassifier(parameters), parameters, layout)
    return AheadDecoder(parameters, layout)


def describe(parameters: Parameters, layout: Layout) -> dict[str, str]:
    squares = parameters["weights"] ** 2
    shares = squares / (squares.sum() or 1.0)
    bands = zip(parameters["bands_hz"].tolist(), shares.sum(axis=(0, 2, 3)), strict=True)
    by_channel = shares.sum(axis=(0, 1, 2))
    names = [layout.eeg[index] for index in parameters["channels"]]
    lines = {
        "Weight by band": ", ".join(f"{low:g}-{high:g} Hz {s:.0%}" for (low, high), s in bands),
        "Heaviest channels": ", ".join(
            f"{names[i]} {by_channel[i]:.0%}" for i in np.argsort(-by_channel)[:_NAMED_CHANNELS]
        ),
    }
    if len(names) < len(layout.eeg):
        lines["Channels decoded"] = f"{len(names)} of {len(layout.eeg)}; choose with --channels"
    return lines
