"""Stacked Morse-wavelet scalograms of one-second windows: the images that the network sees."""

import numpy as np
from numpy.typing import NDArray

from online_bci.arrays import Floats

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
