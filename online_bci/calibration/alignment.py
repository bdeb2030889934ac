"""Carrying the signal of earlier sittings over to the newest, as if today's cap had recorded it.

A cap that is put on anew changes how much of each rhythm each electrode gets. In each band, the
linear map that takes an earlier sitting's covariance to today's with the least change (optimal
transport between Gaussians) undoes most of that, and needs no labels. All that is then fitted on
the memory holds for today: the decoder, the intent detector, the guards and the artifact limits.

Only stored signal is mapped. The engine takes today's signal as it comes.
"""

from dataclasses import replace

import numpy as np
from scipy import fft

from online_bci.arrays import Bools, Floats
from online_bci.calibration.memory import Memory
from online_bci.decoders.riemann import geometry
from online_bci.dsp.filters import HOP
from online_bci.dsp.window import window_hops

_CENTRES_HZ = (2.0, 5.5, 10.0, 16.0, 24.0, 35.0)  # each has a map; between them the maps blend
_HIGHEST_HZ = 45.0
_MOST_WINDOWS = 200
_CALM_SHARE = 0.75  # of the windows count, so that artifacts do not shape the map
_RIDGE = 0.01  # on correlations, for signal that is short or lacks full rank
_FEWEST_S = 10.0


def aligned(memory: Memory, correction: Floats) -> Memory:
    """`memory`, with each sitting before the newest that has trials mapped onto that one.

    `correction` takes the EOG out first, so that the map leaves the eyes' share as it was.
    """
    memory = memory.levelled()
    newest = memory.newest_with_trials
    earlier = np.unique(memory.sittings[memory.sittings < newest]).tolist()
    if (
        not earlier
        or (today := _covariances(memory, memory.sittings == newest, correction)) is None
    ):
        return memory
    hops = memory.hops.copy()
    for sitting in earlier:
        own = memory.sittings == sitting
        if (then := _covariances(memory, own, correction)) is not None:
            first, last = np.flatnonzero(own)[[0, -1]]
            samples = hops[first : last + 1].reshape(-1, len(memory.channels))
            changes = transport(then, today) - np.eye(len(memory.eeg))
            samples[:, : len(memory.eeg)] += _mapped(samples @ correction, changes, memory.rate_hz)
    return replace(memory, hops=hops)


def transport(old: Floats, new: Floats) -> Floats:
    """Matrices T, such that rows with the covariances `old` have those of `new` when times T."""
    old_size, new_size = (np.sqrt(np.einsum("...ii->...i", each)) + 1e-12 for each in (old, new))
    source, target = (
        each / size[..., :, None] / size[..., None, :] + _RIDGE * np.eye(each.shape[-1])
        for each, size in ((old, old_size), (new, new_size))
    )
    root, inverse = geometry.power(source, 0.5), geometry.power(source, -0.5)
    least_change = inverse @ geometry.power(root @ target @ root, 0.5) @ inverse
    result: Floats = least_change / old_size[..., :, None] * new_size[..., None, :]
    return result


def _covariances(memory: Memory, sitting: Bools, correction: Floats) -> Floats | None:
    """Bands × EEG × EEG of a sitting; None if it has too little good signal.

    Trials and their pauses are compared with their like, since not every sitting has true rest.
    """
    length = window_hops(memory.rate_hz)
    for among in (memory.blocks < 0, ~memory.in_block("eyes_closed")):
        ends = np.flatnonzero(sitting & among & memory.full)
        if len(ends) * HOP / memory.rate_hz >= _FEWEST_S:
            break
    else:
        return None
    ends = ends[:: max(length // 3, len(ends) // _MOST_WINDOWS)]
    windows = memory.hops[ends[:, None] + np.arange(1 - length, 1)]
    windows = windows.reshape(len(ends), length * HOP, -1) @ correction
    spectra = fft.rfft(windows * np.hanning(length * HOP)[:, None], axis=1)
    hertz = fft.rfftfreq(length * HOP, 1 / memory.rate_hz)
    bands = []
    for weights in _band_weights(hertz) * ((hertz > 0) & (hertz < _HIGHEST_HZ)):
        rows = spectra[:, weights > 0] * np.sqrt(weights[weights > 0, None])
        each = (rows.conj().mT @ rows).real
        powers = np.einsum("wii->wi", each) + 1e-20
        wildness = (powers / np.median(powers, axis=0)).max(axis=1)
        bands.append(each[wildness <= np.quantile(wildness, _CALM_SHARE)].mean(axis=0))
    return np.array(bands)


def _mapped(samples: Floats, matrices: Floats, rate_hz: float) -> Floats:
    """`samples` times a matrix that changes smoothly with frequency."""
    length = fft.next_fast_len(len(samples) + round(rate_hz), real=True)
    spectrum = fft.rfft(np.ascontiguousarray(samples.T, np.float32), length)
    mapped = np.zeros_like(spectrum)
    weights = _band_weights(fft.rfftfreq(length, 1 / rate_hz)).astype(np.float32)
    for own, matrix in zip(weights, matrices.astype(np.complex64), strict=True):
        band = slice(own.nonzero()[0][0], own.nonzero()[0][-1] + 1)
        mapped[:, band] += own[band] * (matrix.T @ spectrum[:, band])
    result: Floats = fft.irfft(mapped, length)[:, : len(samples)].T
    return result


def _band_weights(hertz: Floats) -> Floats:
    """Bands × frequencies: triangles that sum to 1."""
    return np.array([np.interp(hertz, _CENTRES_HZ, row) for row in np.eye(len(_CENTRES_HZ))])
