"""`--decoder riemann`."""

from functools import partial

import numpy as np

from online_bci.decoders.protocol import Decoder, DecoderSettings, Parameters
from online_bci.decoders.riemann import tangent
from online_bci.decoders.riemann.adaptive import AdaptiveDecoder, fit_adaptive
from online_bci.decoders.riemann.ahead import AheadDecoder
from online_bci.decoders.riemann.folded import FoldedClassifier
from online_bci.decoders.training import Training
from online_bci.dsp.window import Layout

THREAD_SAFE = True
_NAMED_CHANNELS = 6


def fit(training: Training, settings: DecoderSettings) -> Parameters:
    return fit_adaptive(training)


def load(parameters: Parameters, layout: Layout) -> Decoder:
    if "whiteners" in parameters:  # a format-1 model
        return AdaptiveDecoder(partial(tangent.scores, parameters), parameters, layout)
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
