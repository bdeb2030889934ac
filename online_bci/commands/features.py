"""The intent detector's features: three bands of the newest second, a few times a second."""

from typing import NamedTuple

import numpy as np

from online_bci.arrays import Floats
from online_bci.decoders.protocol import Parameters
from online_bci.decoders.riemann import geometry
from online_bci.dsp.window import Layout

BANDS_HZ = ((7.0, 13.0), (12.0, 20.0), (18.0, 32.0))
SPAN_S = 1.0
_LEAD_S = 0.5  # extra signal, for the filters' transients to die away
_PERIOD_S = 0.16
_ENOUGH_HZ = 100.0  # decimate to no less than this; the front filter prevents aliasing
_KEPT_ENERGY = 0.97
_SOFTNESS = 1.0
_STRIP = 64


class Look(NamedTuple):
    """The features of one window, or of many along leading axes."""

    log_powers: Floats  # bands × EEG channels
    shape: Floats  # the log band covariances as one vector, independent of the amplifier's gain


def hops_between_looks(layout: Layout) -> int:
    return max(1, round(_PERIOD_S / layout.hop_s))


def running_mean(rows: Floats, gain: float) -> Floats:
    """mean += gain × (row − mean) along the first axis, starting from 0, in the rows' dtype."""
    from scipy.signal import lfilter

    top, bottom = np.array([[gain, 0], [1, gain - 1]], dtype=rows.dtype)
    means: Floats = lfilter(top, bottom, rows, axis=0)
    return means


def in_strips(rows: Floats) -> list[Floats]:
    """Views of a few columns each, so that work on all looks at once needs little memory."""
    return np.array_split(rows, -(-rows.shape[1] // _STRIP), axis=1)


def design_band_rows(layout: Layout) -> Floats:
    """Bands × rows × samples: projections whose squares sum to a band's power in the last second.

    They are a low-rank approximation (by SVD) of a Butterworth filter run over the window. So the
    detector keeps no filter state, and costs nothing between two looks.
    """
    from scipy.signal import sosfilt

    from online_bci.dsp.design import butterworth_bank

    rate_hz = layout.rate_hz / _stride(layout)
    impulses = np.eye(round((_LEAD_S + SPAN_S) * rate_hz))
    kept = round(SPAN_S * rate_hz)
    bank = butterworth_bank(BANDS_HZ, rate_hz, 2)
    responses = np.stack([sosfilt(sos, impulses, axis=0)[-kept:] for sos in bank])
    _, gains, rows = np.linalg.svd(responses, full_matrices=False)
    energy = np.cumsum(gains**2, axis=1)
    n_rows = int((energy < _KEPT_ENERGY * energy[:, -1:]).sum(axis=1).max()) + 1
    result: Floats = (gains[..., None] * rows)[:, :n_rows].astype(np.float32) / kept**0.5
    return result


def band_signals(windows: Floats, band_rows: Floats, layout: Layout) -> Floats:
    """(...) × samples × channels in, (...) × bands × rows × corrected EEG channels out."""
    stride = _stride(layout)
    first = windows.shape[-2] - 1 - stride * (band_rows.shape[2] - 1)
    samples = windows[..., first::stride, :].astype(np.float32)
    rows = band_rows.reshape(-1, band_rows.shape[2]) @ samples
    if layout.n_channels > len(layout.eeg):
        rows = rows @ layout.correction.astype(np.float32)
    result: Floats = rows.reshape(*rows.shape[:-2], *band_rows.shape[:2], -1)
    return result


def covariances_of(signals: Floats, parameters: Parameters) -> Floats:
    used = signals.take(parameters["channels"], axis=-1)
    result: Floats = (used.mT @ used).astype(np.float64)
    return result


def look_at(signals: Floats, parameters: Parameters) -> Look:
    """The features of `signals`, which come from `band_signals`."""
    logs = geometry.soft_logs(
        covariances_of(signals, parameters), parameters["whiteners"], _SOFTNESS
    )
    diagonals = np.einsum("...ii->...i", logs)
    # Remove the overall level: a weaker signal must not look like the ERD of imagery.
    diagonals -= diagonals.mean(axis=(-2, -1), keepdims=True)
    shape = geometry.to_vectors(logs).reshape(*logs.shape[:-3], -1)
    return Look(np.log(np.einsum("...rc,...rc->...c", signals, signals) + 1e-20), shape)


def _stride(layout: Layout) -> int:
    return max(1, int(layout.rate_hz / _ENOUGH_HZ))
