"""The usual amplitudes and covariances of a signal, and the artifact limits set from them."""

import numpy as np
from scipy.signal.windows import tukey

from online_bci.arrays import Bools, Floats
from online_bci.calibration.conditioning import BLOCK_HOPS
from online_bci.dsp.hop_filter import HOP
from online_bci.dsp.window import Layout
from online_bci.engine.artifacts import hop_powers
from online_bci.engine.front_end import FLAT_SHARE, FLAT_UV
from online_bci.engine.model import COVARIANCE_EDGES_HZ

# A window is an artifact when a channel's RMS is past both of these.
_TIMES_MEDIAN = 5.0
_TIMES_95TH_PERCENTILE = 2.0
_BLINK_UV = 50.0  # a blink's RMS over a window; no amplitude limit is set lower, so blinks pass
_SPECTRUM_WINDOWS = 300


def usual_levels(hops: Floats, full: Bools, window_hops: int) -> tuple[Floats, Floats]:
    """Each channel's median RMS over a window, and the threshold under which it counts as flat."""
    ends = np.flatnonzero(full)
    ends = ends[:: max(1, len(ends) // 500)]
    powers = [hop_powers(hops[end + 1 - window_hops : end + 1]).mean(axis=0) for end in ends]
    amplitude_uv, step_uv = np.sqrt(np.median(powers, axis=0))
    return amplitude_uv, np.maximum(FLAT_SHARE * step_uv, FLAT_UV)


def band_covariances(hops: Floats, good: Bools, layout: Layout) -> Floats:
    """Bands × channels × channels, in µV², over a sample of the `good` windows."""
    ends = np.flatnonzero(good)
    length = layout.window_hops * HOP
    taper = tukey(length, 0.25)[:, None]
    band = np.digitize(np.fft.rfftfreq(length, 1 / layout.rate_hz), COVARIANCE_EDGES_HZ) - 1
    total = np.zeros((len(COVARIANCE_EDGES_HZ) - 1, layout.n_channels, layout.n_channels))
    for end in (some := ends[:: max(1, len(ends) // _SPECTRUM_WINDOWS)]):
        window = hops[end + 1 - layout.window_hops : end + 1].reshape(length, -1)
        spectrum = np.fft.rfft(window * taper, axis=0)
        for index, covariance in enumerate(total):
            covariance += (spectrum[band == index].conj().T @ spectrum[band == index]).real
    return total * 2 / (max(len(some), 1) * length * float((taper**2).sum()))


def fit_artifact_gate(hops: Floats, full: Bools, layout: Layout) -> tuple[Floats, Bools]:
    """The gate's limits, and the full windows that pass it."""
    power = _window_powers(hops, layout)
    sample = np.flatnonzero(full)[:: max(1, int(full.sum()) // 10_000)]
    median, high = np.sqrt(np.quantile(power[sample], [0.5, 0.95], axis=0))
    limits_uv = np.maximum(_TIMES_MEDIAN * median, _TIMES_95TH_PERCENTILE * high)
    limits_uv[0] = np.maximum(limits_uv[0], _BLINK_UV)
    return limits_uv, full & (power < limits_uv**2).all(axis=(1, 2))


def passing_gate(hops: Floats, full: Bools, layout: Layout, limits_uv: Floats) -> Bools:
    passing: Bools = full & (_window_powers(hops, layout) < limits_uv**2).all(axis=(1, 2))
    return passing


def _window_powers(hops: Floats, layout: Layout) -> Floats:
    total = np.zeros((len(hops) + layout.window_hops, 2, len(layout.eeg)))
    each = total[layout.window_hops :]
    for start in range(0, len(hops), BLOCK_HOPS):
        part = slice(start, start + BLOCK_HOPS)
        each[part] = hop_powers(hops[part] @ layout.correction)
    np.cumsum(total, axis=0, out=total)
    power = each - total[: len(hops)]
    power /= layout.window_hops
    return power
