"""Stacked scalograms, and the network that reads them, with its forward pass in NumPy."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from online_bci.arrays import Floats
from online_bci.decoders.protocol import Network, Parameters, shaped

# Stacked Morse-wavelet scalograms of one-second windows: the images that the network sees.

IMAGE_S = 1.0
STEP_S = 0.25
N_FREQUENCIES = 8  # rows a source; the paper's 128 rows give each of its 18 sources seven
_RANGE_HZ = (36.0, 4.0)
_GAMMA, _BETA = 3.0, 20.0  # MATLAB's default Morse wavelet


class Scalograms:
    """Makes `n_images` of `height` × `width` from the end of a window, 0.25 s apart."""

    def __init__(
        self, n_sources: int, rate_hz: float, height: int | None, width: int, n_images: int
    ) -> None:
        n_samples = round(IMAGE_S * rate_hz)
        ages = np.floor(np.arange(n_images)[::-1] * STEP_S * rate_hz).astype(np.int64)
        self._samples = np.arange(-n_samples, 0) - ages[:, None]
        wavelets = morse_transform(n_samples, rate_hz, width)
        self._wavelets = np.hstack([wavelets.real, wavelets.imag]).astype(np.float32)
        self._rows = n_sources * N_FREQUENCIES
        self._resize = None if height is None else _area_weights(height, self._rows)

    def __call__(self, sources: Floats) -> NDArray[np.float32]:
        """Samples × sources in, images × rows × columns of magnitudes out, oldest image first."""
        pieces = sources[self._samples].mT.astype(np.float32).reshape(-1, self._samples.shape[1])
        real, imaginary = np.split(pieces @ self._wavelets, 2, axis=1)
        magnitudes: NDArray[np.float32] = np.sqrt(real**2 + imaginary**2)
        images = magnitudes.reshape(len(self._samples), self._rows, -1)
        return images if self._resize is None else self._resize @ images


def frequencies_hz(rate_hz: float) -> Floats:
    """The wavelets' peaks, from the top row down."""
    return np.geomspace(min(_RANGE_HZ[0], 0.4 * rate_hz), _RANGE_HZ[1], N_FREQUENCIES)


def morse_transform(n_samples: int, rate_hz: float, width: int) -> NDArray[np.complex128]:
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


def standardise(images: NDArray[np.float32], usual: NDArray[np.float32]) -> NDArray[np.float32]:
    """0 where a row has its `usual` magnitude. The logarithm compresses artifacts."""
    levels: NDArray[np.float32] = 4 * np.log(0.5 + 0.5 * images / usual[:, None])
    return levels


def _area_weights(new: int, old: int) -> NDArray[np.float32]:
    """New × old: each new row is the mean of what it covers, so shrinking skips nothing."""
    edges = np.linspace(0, old, new + 1)
    covered = np.clip(edges[:, None] - np.arange(old), 0, 1)
    return (np.diff(covered, axis=0) * new / old).astype(np.float32)


# The network of the paper's Table 1 in two sizes, and its forward pass in NumPy.
#
# PyTorch trains it. Serving does without: that import alone takes seconds and hundreds of MB.

Singles: TypeAlias = NDArray[np.float32]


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
        return self.height or n_sources * N_FREQUENCIES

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
