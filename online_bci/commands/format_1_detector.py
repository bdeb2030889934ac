"""The intent detector of format-1 models, kept so that they decode as they always did."""

import numpy as np

from online_bci.arrays import Floats
from online_bci.decoders.protocol import Parameters
from online_bci.dsp.hop_filter import HOP
from online_bci.dsp.window import Layout, Window

_PERIOD_S = 0.2
_BANDS_HZ = ((8.0, 13.0), (13.0, 30.0))
_STEP_HZ = 0.5
_ENOUGH_HZ = 80.0  # decimate to no less than this; the front filter prevents aliasing
_RAMP = 0.125  # of the window, at each end


class Spectrum:
    """The mu and beta part of a window's Fourier transform, as real rows of sines and cosines."""

    def __init__(self, layout: Layout) -> None:
        self._skip = max(1, int(layout.rate_hz / _ENOUGH_HZ))
        time_s = np.arange(0, layout.window_hops * HOP, self._skip) / layout.rate_hz
        ramp = np.minimum(np.minimum(time_s, time_s[::-1]) / (_RAMP * time_s[-1]), 1.0)
        hertz = np.arange(_BANDS_HZ[0][0], _BANDS_HZ[-1][1], _STEP_HZ).repeat(2)
        phases = 2 * np.pi * np.outer(hertz, time_s)
        phases[1::2] += np.pi / 2
        self._waves = np.sin(phases) * np.sin(np.pi / 2 * ramp) ** 2
        self.bands = np.array([(low <= hertz) & (hertz < high) for low, high in _BANDS_HZ])

    def __call__(self, window: Window) -> Floats:
        """Rows × EEG channels. `bands` marks the rows of each band."""
        rows: Floats = self._waves.dot(window.samples()[:: self._skip]).dot(window.correction())
        return rows


def log_powers(spectra: Floats, filters: Floats, rows: Floats) -> Floats:
    """(...) × features. `filters` is EEG × features; `rows` (rows × features) masks the bands."""
    sources = spectra @ filters
    power = (sources * sources * rows).sum(axis=-2)
    # The floor keeps the log finite for a filter in the null space of rank-deficient signal.
    logs: Floats = np.log(power + 1e-6 * power.mean(axis=-1, keepdims=True) + 1e-30)
    return logs


class Format1Detector:
    def __init__(self, parameters: Parameters, layout: Layout) -> None:
        self.every = max(1, round(_PERIOD_S / layout.hop_s))  # hops between two looks
        self._spectrum, self._parameters = Spectrum(layout), parameters
        self._rows = self._spectrum.bands[parameters["band"]].T.astype(np.float64)

    def __call__(self, window: Window) -> Floats:
        """Each class's distance from idle for this window, in standard deviations."""
        fitted = self._parameters
        features = log_powers(self._spectrum(window), fitted["filters"], self._rows)
        distances: Floats = fitted["weights"].dot(features) + fitted["bias"]
        return distances
