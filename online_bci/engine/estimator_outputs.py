"""A few outputs of a user's estimator, by which to tell that it still computes what it did.

They are for a made-up signal, so they hold no EEG. It has the person's covariance in each band,
since on plain noise most estimators are certain, and would stay so after any edit.
"""

import numpy as np

from online_bci.arrays import Floats
from online_bci.dsp.filters import HOP
from online_bci.dsp.window import Window
from online_bci.engine.model import COVARIANCE_EDGES_HZ, Model

N_WINDOWS = 4
_ROUNDING = 2e-3  # of a score, in single precision and on another processor


@np.errstate(all="ignore")
def outputs_of(model: Model) -> Floats:
    """Windows × classes: the decoder's scores."""
    layout = model.layout
    decoder, window, rows = model.new_decoder(), Window(layout), []
    for hops in _signal(model).reshape(N_WINDOWS, layout.window_hops, HOP, -1):
        for hop in hops:
            window.feed(hop)
            decoder.feed(hop)
        rows.append(decoder.scores(window, 0.0))
    return np.array(rows)


def same_outputs(first: Floats, second: Floats) -> bool:
    return bool(np.allclose(first, second, rtol=_ROUNDING, atol=_ROUNDING))


def _signal(model: Model) -> Floats:
    """Samples × channels. Saved outputs are compared on it, so it must never change."""
    n_samples, n_channels = N_WINDOWS * model.layout.window_hops * HOP, len(model.channels)
    count = np.arange(n_samples * n_channels, dtype=np.float64).reshape(n_channels, -1).T
    noise = np.sqrt(2) * np.sin(count**2)  # white, and free of any library's random numbers
    if model.band_covariances is None:
        return np.asarray(noise * model.amplitude_uv)
    spectrum, edges_hz = np.fft.rfft(noise, axis=0), COVARIANCE_EDGES_HZ
    bands = np.searchsorted(edges_hz[1:-1], np.fft.rfftfreq(n_samples, 1 / model.rate_hz))
    for band, width_hz in enumerate(np.diff(edges_hz)):
        powers, axes = np.linalg.eigh(model.band_covariances[band] * model.rate_hz / 2 / width_hz)
        spectrum[bands == band] @= axes * np.sqrt(np.maximum(powers, 0)) @ axes.T
    return np.fft.irfft(spectrum, n_samples, axis=0)
