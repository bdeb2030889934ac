"""`ica-cwt-cnn`: a convolutional network on the stacked scalograms of sorted sources.

The method is that of Ortiz-Echeverri and others 2019, "A new approach for motor imagery
classification based on sorted blind source separation, continuous wavelet transform, and
convolutional neural network", Sensors 19(20):4541.

1. FastICA, or SOBI, separates each hemisphere's electrodes into sources.
2. Each side's sources are sorted by how well their spectrum correlates with a mu and beta template.
3. Every 0.25 s, the last second of each source becomes a Morse-wavelet scalogram. These are stacked
   into one image, left above right.
4. A network classifies the image. It has two convolutions with rectifiers and max-pooling, a dense
   layer with dropout, and one output a class. PyTorch trains it on the CPU, from a fixed seed.

The size `paper` is that paper's Table 1, with 32 million weights (130 MB), and decides on the
newest image. The size `small` has under 60,000, and decides by the mean logits of the window's five
images. The daemon runs either in NumPy.

Where the paper is silent, or we depart from it:

- The paper's 94.66 % takes the best validation value in each fold. Here the network trains for a
  fixed 20 epochs, and the last one counts. One trial's images never span two folds.
- Sources are found once, on the calibration trials. The paper separates and sorts each whole trial
  anew, which needs the trial's end before its first image.
- The paper takes FC, C and CP 1 to 6, which `--channels` can name. Here a side takes up to 14
  electrodes around C3 or C4, and the midline belongs to both, since feet show there. Of channels
  whose names give no place, a side keeps its first 14 sources after sorting.
- The band is the engine's 0.5 to 41 Hz, where the paper has 0.5 to 90 Hz.
- SOBI uses lags of 8 to 200 ms, after ordinary whitening. The paper's whitening is robust to noise.
- The template (`_RHYTHMS`) and the wavelets' eight logarithmically spaced frequencies are ours.
- A pixel is the logarithm of 1 + the magnitude over its row's usual level, so that slow waves and
  artifacts do not rule. In training, classes weigh the same.
- The paper also tries other kernels, and prefers 7 × 5 and 1 × 1 for one person. `paper` keeps
  those of the table.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from online_bci.arrays import Floats, Ints
from online_bci.decoders.protocol import (
    DecoderSettings,
    Ica,
    Network,
    Parameters,
    WindowDecoder,
    shaped,
)
from online_bci.decoders.spatial_filters import fast_ica, sobi, strongest_channels
from online_bci.decoders.training import TRIAL_END_S, Training
from online_bci.dsp.window import WINDOW_S, Layout, Window

MAX_A_SIDE = 14  # the eight lateral and six midline electrodes of the usual 22

# How far each row of the 10–10 system lies from the central one.
_ROWS = {"C": 0, "T": 0, "FC": 1, "FT": 1, "CP": 1, "TP": 1, "F": 2, "P": 2}
_ROWS |= {"AF": 3, "PO": 3, "FP": 4, "O": 4, "I": 5, "N": 5}
_ELECTRODE = re.compile(f"({'|'.join(_ROWS)})(Z|10|[1-9])")
_SPECTRUM_HZ = (1.0, 40.0)
_RHYTHMS = ((10.5, 2.0, 1.0), (20.0, 4.0, 0.5))  # mu and beta: centre and SD in Hz, and height

_IMAGE_S = 1.0
_STEP_S = 0.25
_LAST_END_S = 4.0  # of the last image after a cue
_IMAGES_A_WINDOW = round((WINDOW_S - _IMAGE_S) / _STEP_S) + 1
_N_FREQUENCIES = 8  # rows a source; the paper's 128 rows give each of its 18 sources seven
_WAVELET_RANGE_HZ = (36.0, 4.0)
_GAMMA, _BETA = 3.0, 20.0  # MATLAB's default Morse wavelet

Singles: TypeAlias = NDArray[np.float32]

_EPOCHS = 20
_BATCH = 32
_DROPOUT = 0.4


# Each hemisphere's independent sources, sorted by their likeness to a motor rhythm.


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
    order = np.argsort(-_motor_likeness(side @ unmixing, rate_hz), kind="stable")[:MAX_A_SIDE]
    full = np.zeros((epochs.shape[2], len(order)))
    full[channels] = unmixing[:, order]
    return full


def _motor_likeness(sources: Floats, rate_hz: float) -> Floats:
    """The correlation of each source's mean amplitude spectrum with a mu and beta template."""
    n_samples = sources.shape[1]
    hz = np.fft.rfftfreq(n_samples, 1 / rate_hz)
    inside = (hz >= _SPECTRUM_HZ[0]) & (hz <= _SPECTRUM_HZ[1])
    spectra = np.abs(np.fft.rfft(sources.mT * np.hanning(n_samples))).mean(axis=0)
    template = np.sum([top * np.exp(-0.5 * ((hz - at) / sd) ** 2) for at, sd, top in _RHYTHMS], 0)
    likeness: Floats = np.corrcoef(template[inside], spectra[:, inside])[0, 1:]
    return likeness


# Stacked Morse-wavelet scalograms of one-second windows: the images that the network sees.


class Scalograms:
    """Makes `n_images` of `height` × `width` from the end of a window, 0.25 s apart."""

    def __init__(
        self, n_sources: int, rate_hz: float, height: int | None, width: int, n_images: int
    ) -> None:
        n_samples = round(_IMAGE_S * rate_hz)
        ages = np.floor(np.arange(n_images)[::-1] * _STEP_S * rate_hz).astype(np.int64)
        self._samples = np.arange(-n_samples, 0) - ages[:, None]
        wavelets = _morse_transform(n_samples, rate_hz, width)
        self._wavelets = np.hstack([wavelets.real, wavelets.imag]).astype(np.float32)
        self._rows = n_sources * _N_FREQUENCIES
        self._resize = None if height is None else _area_weights(height, self._rows)

    def __call__(self, sources: Floats) -> Singles:
        """Samples × sources in, images × rows × columns of magnitudes out, oldest image first."""
        pieces = sources[self._samples].mT.astype(np.float32).reshape(-1, self._samples.shape[1])
        real, imaginary = np.split(pieces @ self._wavelets, 2, axis=1)
        magnitudes: Singles = np.sqrt(real**2 + imaginary**2)
        images = magnitudes.reshape(len(self._samples), self._rows, -1)
        return images if self._resize is None else self._resize @ images


def frequencies_hz(rate_hz: float) -> Floats:
    """The wavelets' peaks, from the top row down."""
    return np.geomspace(
        min(_WAVELET_RANGE_HZ[0], 0.4 * rate_hz), _WAVELET_RANGE_HZ[1], _N_FREQUENCIES
    )


def _morse_transform(n_samples: int, rate_hz: float, width: int) -> NDArray[np.complex128]:
    """The continuous wavelet transform as a matrix: samples × (frequencies × `width` times).

    The signal is mirrored at its ends. A sine at a wavelet's peak gives its own amplitude.
    """
    mirrored = np.hstack([np.eye(n_samples), np.eye(n_samples)[::-1]])
    hz = np.fft.rfftfreq(2 * n_samples, 1 / rate_hz)
    ratio = hz / frequencies_hz(rate_hz)[:, None]
    gains = 2 * ratio**_BETA * np.exp(_BETA / _GAMMA * (1 - ratio**_GAMMA))
    times_s = ((np.arange(width) + 0.5) * n_samples / width - 0.5) / rate_hz
    waves = np.exp(2j * np.pi * np.outer(hz, times_s)) / (2 * n_samples)
    spectra = np.fft.rfft(mirrored)
    return np.hstack([(spectra * gain) @ waves for gain in gains])


def _standardise(images: Singles, usual: Singles) -> Singles:
    """0 where a row has its `usual` magnitude. The logarithm compresses artifacts."""
    levels: Singles = 4 * np.log(0.5 + 0.5 * images / usual[:, None])
    return levels


def _area_weights(new: int, old: int) -> Singles:
    """New × old: each new row is the mean of what it covers, so shrinking skips nothing."""
    edges = np.linspace(0, old, new + 1)
    covered = np.clip(edges[:, None] - np.arange(old), 0, 1)
    return (np.diff(covered, axis=0) * new / old).astype(np.float32)


# The network of the paper's Table 1 in two sizes, and its forward pass in NumPy.
#
# PyTorch trains it. Serving does without: that import alone takes seconds and hundreds of MB.


@dataclass(frozen=True)
class Convolution:
    """Followed by a rectifier and max-pooling. Sizes are (rows, columns)."""

    filters: int
    kernel: tuple[int, int]
    stride: tuple[int, int]
    pool: tuple[int, int]


@dataclass(frozen=True)
class Size:
    height: int | None  # None leaves the stack of scalograms as high as it is
    width: int
    convolutions: tuple[Convolution, ...]
    hidden: int
    learning_rate: float
    n_images: int  # a decision averages over so many of the window's newest images
    period_s: float  # between decisions

    def scalograms(self, n_sources: int, rate_hz: float, n_images: int) -> Scalograms:
        return Scalograms(n_sources, rate_hz, self.height, self.width, n_images)

    def rows(self, n_sources: int) -> int:
        return self.height or n_sources * _N_FREQUENCIES

    def shapes(self, rows: int, n_classes: int) -> list[tuple[int, ...]]:
        """Each layer's weights, as PyTorch lays them out."""
        shapes: list[tuple[int, ...]] = []
        depth, extent = 1, np.array([rows, self.width])
        for layer in self.convolutions:
            shapes.append((layer.filters, depth, *layer.kernel))
            depth = layer.filters
            extent = ((extent - layer.kernel) // layer.stride + 1) // layer.pool
        return [*shapes, (self.hidden, depth * int(extent.prod())), (n_classes, self.hidden)]


SIZES: dict[Network, Size] = {
    # Pooling only over time: with so few filters, pooled rows would no longer tell sources apart.
    "small": Size(
        height=None,
        width=16,
        convolutions=(
            Convolution(8, kernel=(3, 1), stride=(2, 1), pool=(1, 4)),
            Convolution(8, kernel=(1, 2), stride=(1, 1), pool=(1, 3)),
        ),
        hidden=64,
        learning_rate=1e-3,
        n_images=5,
        period_s=0.08,
    ),
    # Table 1 prints the first stride as (2, 2), but its output shapes need (2, 1).
    "paper": Size(
        height=128,
        width=256,
        convolutions=(
            Convolution(250, kernel=(3, 1), stride=(2, 1), pool=(4, 4)),
            Convolution(150, kernel=(1, 2), stride=(1, 1), pool=(3, 3)),
        ),
        hidden=2048,
        learning_rate=1e-4,
        n_images=1,
        period_s=0.25,
    ),
}


class Forward:
    """The trained network, from images × rows × columns to images × classes of logits."""

    def __init__(self, parameters: Parameters, size: Size, rows: int, n_classes: int) -> None:
        self._convolutions = size.convolutions
        self._layers = [
            (
                shaped(parameters, f"weights{index}", *shape).reshape(shape[0], -1).T,
                shaped(parameters, f"bias{index}", shape[0]),
            )
            for index, shape in enumerate(size.shapes(rows, n_classes))
        ]

    def __call__(self, images: Singles) -> Singles:
        maps = images[..., None]  # images × rows × columns × depth
        for layer, (weights, bias) in zip(self._convolutions, self._layers, strict=False):
            patches = np.lib.stride_tricks.sliding_window_view(maps, layer.kernel, axis=(1, 2))
            patches = patches[:, :: layer.stride[0], :: layer.stride[1]]
            maps = (patches.reshape(-1, len(weights)) @ weights).reshape(*patches.shape[:3], -1)
            # Bias and rectifier commute with the maximum, and cost less after it.
            maps = np.maximum(_pool(maps, *layer.pool) + bias, 0)
        (weights, bias), (last_weights, last_bias) = self._layers[-2:]
        hidden = np.maximum(maps.transpose(0, 3, 1, 2).reshape(len(maps), -1) @ weights + bias, 0)
        logits: Singles = hidden @ last_weights + last_bias
        return logits


def _pool(maps: Singles, down: int, across: int) -> Singles:
    rows, columns = maps.shape[1] // down, maps.shape[2] // across
    whole = maps[:, : rows * down, : columns * across]
    pooled: Singles = whole.reshape(len(maps), rows, down, columns, across, -1).max(axis=(2, 4))
    return pooled


# Training the network in PyTorch, for a fixed number of epochs with no early stopping.


def build(size: Size, rows: int, n_classes: int) -> Any:
    """The untrained network, which takes images × 1 × rows × columns."""
    from torch import nn

    *convolutions, (hidden, flat), _ = size.shapes(rows, n_classes)
    layers = []
    for layer, (_, depth, *_) in zip(size.convolutions, convolutions, strict=True):
        convolution = nn.Conv2d(depth, layer.filters, layer.kernel, layer.stride)
        # The rectifier gives the same after pooling as before it, for less work.
        layers += [convolution, nn.MaxPool2d(layer.pool), nn.ReLU()]
    layers += [nn.Flatten(), nn.Linear(flat, hidden), nn.ReLU(), nn.Dropout(_DROPOUT)]
    return nn.Sequential(*layers, nn.Linear(hidden, n_classes))


def export(network: Any) -> Parameters:
    """The weights, as `Forward` reads them."""
    from torch import nn

    layers = [layer for layer in network if isinstance(layer, nn.Conv2d | nn.Linear)]
    return {
        f"{name}{index}": tensor.detach().contiguous().numpy()
        for index, layer in enumerate(layers)
        for name, tensor in (("weights", layer.weight), ("bias", layer.bias))
    }


def train(size: Size, images: Singles, labels: Ints, n_classes: int) -> Parameters:
    """Fit on images × rows × columns. The caller's random state is left as it was."""
    import torch

    inputs, targets = torch.from_numpy(images)[:, None], torch.from_numpy(labels)
    balance = torch.from_numpy(1 / np.bincount(labels, minlength=n_classes)).float()
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.default_generator.manual_seed(0)
        network = build(size, images.shape[1], n_classes).to(memory_format=torch.channels_last)
        optimiser = torch.optim.Adam(network.parameters(), size.learning_rate)
        for _ in range(_EPOCHS):
            for batch in torch.randperm(len(inputs)).split(_BATCH):
                optimiser.zero_grad()
                logits = network(inputs[batch])
                torch.nn.functional.cross_entropy(logits, targets[batch], balance).backward()
                optimiser.step()
    return export(network)


# The decoder.


def fit(training: Training, settings: DecoderSettings) -> Parameters:
    layout, size = training.layout, SIZES[settings.network]
    epochs = training.epochs(training.windows()[0])
    left, right = (
        sorted_unmixing(epochs, channels, layout.rate_hz, settings.ica)
        for channels in hemispheres(layout.eeg)
    )
    unmixing = np.hstack([left, right])
    images, labels = _training_images(training, unmixing, size)
    usual = np.median(images.mean(axis=2), axis=0) + np.float32(1e-9)
    for image in images:  # one by one, since the paper's size fills hundreds of MB
        image[:] = _standardise(image, usual)
    return {
        "size": np.array(list(SIZES).index(settings.network)),
        "unmixing": unmixing,
        "n_left": np.array(left.shape[1]),
        "channels": np.array(strongest_channels(epochs, unmixing)),
        "usual": usual,
        **train(size, images, labels, len(layout.classes)),
    }


def _training_images(training: Training, unmixing: Floats, size: Size) -> tuple[Singles, Ints]:
    """An image every 0.25 s, from 0.5 s after each cue until 4 s or the imagery's end."""
    images: list[Singles] = []
    owners = []
    later_s = np.arange(TRIAL_END_S, _LAST_END_S, _STEP_S) + _STEP_S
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
        images = _standardise(self._scalograms(window.eeg() @ self._unmixing), self._usual)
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
