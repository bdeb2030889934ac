"""`ica-cwt-cnn`: a convolutional network on the stacked scalograms of sorted sources."""

import re
from collections.abc import Sequence

import numpy as np

from online_bci.arrays import Floats, Ints
from online_bci.decoders.cnn import IMAGE_S, SIZES, STEP_S, Forward, Singles, Size, standardise
from online_bci.decoders.protocol import DecoderSettings, Ica, Parameters, WindowDecoder, shaped
from online_bci.decoders.spatial_filters import fast_ica, sobi, strongest_channels
from online_bci.decoders.training import TRIAL_END_S, Training
from online_bci.dsp.window import WINDOW_S, Layout, Window

# Each hemisphere's independent sources, sorted by their likeness to a motor rhythm.

MAX_A_SIDE = 14  # the eight lateral and six midline electrodes of the usual 22

# How far each row of the 10–10 system lies from the central one.
_ROWS = {"C": 0, "T": 0, "FC": 1, "FT": 1, "CP": 1, "TP": 1, "F": 2, "P": 2}
_ROWS |= {"AF": 3, "PO": 3, "FP": 4, "O": 4, "I": 5, "N": 5}
_ELECTRODE = re.compile(f"({'|'.join(_ROWS)})(Z|10|[1-9])")
_SPECTRUM_HZ = (1.0, 40.0)
_RHYTHMS = ((10.5, 2.0, 1.0), (20.0, 4.0, 0.5))  # mu and beta: centre and SD in Hz, and height


def hemispheres(names: Sequence[str]) -> list[list[int]]:
    """The channels of the left and the right side. The midline belongs to both.

    Of named electrodes, a side takes those nearest to the hand area. Channels whose place is
    unknown are all taken: the first half on the left.
    """
    placed: tuple[list[tuple[int, int]], ...] = ([], [])
    unknown = []
    for channel, name in enumerate(names):
        if not (match := _ELECTRODE.fullmatch(name.upper())):
            unknown.append(channel)
            continue
        number = 0 if match[2] == "Z" else int(match[2])
        column = (number + 1) // 2  # 0 on the midline, 2 at C3 and C4
        # Electrodes between the hand area and the midline rank before more lateral ones.
        distance = _ROWS[match[1]] ** 2 + (2 * (column - 2) ** 2 if column > 2 else 2 - column)
        for side in (0, 1) if number == 0 else (1 - number % 2,):
            placed[side].append((distance, channel))
    half = (len(unknown) + 1) // 2
    return [
        sorted([channel for _, channel in sorted(side)[:MAX_A_SIDE]] + others)
        for side, others in zip(placed, (unknown[:half], unknown[half:]), strict=True)
    ]


def sorted_unmixing(epochs: Floats, channels: list[int], rate_hz: float, ica: Ica) -> Floats:
    """All channels × the sources of `channels`, from windows × samples × all channels."""
    if not channels:
        return np.zeros((epochs.shape[2], 0))
    side = epochs[:, :, channels]
    unmixing = fast_ica(side) if ica == "fastica" else sobi(side, rate_hz)
    order = np.argsort(-motor_likeness(side @ unmixing, rate_hz), kind="stable")[:MAX_A_SIDE]
    full = np.zeros((epochs.shape[2], len(order)))
    full[channels] = unmixing[:, order]
    return full


def motor_likeness(sources: Floats, rate_hz: float) -> Floats:
    """The correlation of each source's mean amplitude spectrum with a mu and beta template."""
    n_samples = sources.shape[1]
    hz = np.fft.rfftfreq(n_samples, 1 / rate_hz)
    inside = (hz >= _SPECTRUM_HZ[0]) & (hz <= _SPECTRUM_HZ[1])
    spectra = np.abs(np.fft.rfft(sources.mT * np.hanning(n_samples))).mean(axis=0)
    template = np.sum([top * np.exp(-0.5 * ((hz - at) / sd) ** 2) for at, sd, top in _RHYTHMS], 0)
    likeness: Floats = np.corrcoef(template[inside], spectra[:, inside])[0, 1:]
    return likeness


_LAST_END_S = 4.0
_IMAGES_A_WINDOW = round((WINDOW_S - IMAGE_S) / STEP_S) + 1


def fit(training: Training, settings: DecoderSettings) -> Parameters:
    from online_bci.decoders.cnn_training import train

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
