"""`ica-cwt-cnn`: a convolutional network on the stacked scalograms of sorted sources."""

import numpy as np

from online_bci.arrays import Floats, Ints
from online_bci.decoders.ica import strongest_channels
from online_bci.decoders.ica_cwt_cnn.network import SIZES, Forward, Singles, Size
from online_bci.decoders.ica_cwt_cnn.scalograms import IMAGE_S, STEP_S, standardise
from online_bci.decoders.ica_cwt_cnn.sources import MAX_A_SIDE, hemispheres, sorted_unmixing
from online_bci.decoders.protocol import DecoderSettings, Parameters
from online_bci.decoders.training import TRIAL_END_S, Training
from online_bci.decoders.windowed import WindowDecoder, shaped
from online_bci.dsp.window import WINDOW_S, Layout, Window

_LAST_END_S = 4.0
_IMAGES_A_WINDOW = round((WINDOW_S - IMAGE_S) / STEP_S) + 1


def fit(training: Training, settings: DecoderSettings) -> Parameters:
    from online_bci.decoders.ica_cwt_cnn.learning import train

    layout, size = training.layout, SIZES[settings.network]
    epochs = training.epochs(training.windows()[0])
    left, right = (
        sorted_unmixing(epochs, channels, layout.rate_hz, settings.ica)
        for channels in hemispheres(layout.eeg)
    )
    unmixing = np.hstack([left, right])
    images, labels = training_images(training, unmixing, size)
    usual = np.median(images.mean(axis=2), axis=0) + np.float32(1e-9)
    for image in images:  # one by one, since the paper's size fills hundreds of MB
        image[:] = standardise(image, usual)
    return {
        "size": np.array(list(SIZES).index(settings.network)),
        "unmixing": unmixing,
        "n_left": np.array(left.shape[1]),
        "channels": np.array(strongest_channels(epochs, unmixing)),
        "usual": usual,
        **train(size, images, labels, len(layout.classes)),
    }


def training_images(training: Training, unmixing: Floats, size: Size) -> tuple[Singles, Ints]:
    """An image every 0.25 s, from 0.5 s after each cue until 4 s or the imagery's end."""
    images: list[Singles] = []
    owners = []
    later_s = np.arange(TRIAL_END_S, _LAST_END_S, STEP_S) + STEP_S
    for ends_s, count in (([TRIAL_END_S], _IMAGES_A_WINDOW), (later_s.tolist(), 1)):
        scalograms = size.scalograms(unmixing.shape[1], training.layout.rate_hz, count)
        hops, trials = training.windows(ends_s)
        images += [scalograms(window.eeg() @ unmixing) for window in training.play(hops)]
        owners.append(np.repeat(trials, count))
    return np.concatenate(images), training.labels[np.concatenate(owners)].astype(np.int64)


class IcaCwtCnn(WindowDecoder):
    def __init__(self, parameters: Parameters, layout: Layout) -> None:
        size = list(SIZES.values())[int(shaped(parameters, "size"))]
        super().__init__(layout, size.period_s)
        possible = range(1, 2 * MAX_A_SIDE + 1)
        self._unmixing = shaped(parameters, "unmixing", len(layout.eeg), possible)
        n_sources = self._unmixing.shape[1]
        self._usual = shaped(parameters, "usual", size.rows(n_sources))
        self._scalograms = size.scalograms(n_sources, layout.rate_hz, size.n_images)
        self._forward = Forward(parameters, size, size.rows(n_sources), len(layout.classes))

    def scores(self, window: Window, learn_s: float) -> Floats:
        images = standardise(self._scalograms(window.eeg() @ self._unmixing), self._usual)
        scores: Floats = self._forward(images).mean(axis=0, dtype=np.float64)
        return scores


def load(parameters: Parameters, layout: Layout) -> IcaCwtCnn:
    return IcaCwtCnn(parameters, layout)


def describe(parameters: Parameters, layout: Layout) -> dict[str, str]:
    n_weights = sum(v.size for k, v in parameters.items() if k.startswith(("weights", "bias")))
    lines = {"Network": f"{list(SIZES)[int(parameters['size'])]}, {n_weights:,} weights"}
    sides = np.split(parameters["channels"], [int(parameters["n_left"])])
    for side, channels in zip(("Left", "Right"), sides, strict=True):
        if len(channels):
            names = ", ".join(layout.eeg[channel] for channel in channels)
            lines[f"{side} sources"] = f"{names} (where each peaks, most like a motor rhythm first)"
    return lines
