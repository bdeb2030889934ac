"""Filter design, for calibration. The model stores the coefficients, so serving needs no SciPy."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import signal

from online_bci.arrays import Floats

_HIGH_PASS_HZ = 0.5
LOW_PASS_HZ = 41.0
HUM_HZ = 48.5  # all from here up is stopped: both mains frequencies and their harmonics
_SLOPE_HZ = 4.0
_DRIFT_HZ = 2.0
_PASS_THROUGH = np.array([1.0, 0.0, 0.0, 1.0, 0.0, 0.0])


def front_filter(rate_hz: float) -> Floats:
    """Sections that remove offset, drift and hum, which a 20 dB filter bank would let through."""
    sections = [signal.butter(2, _HIGH_PASS_HZ, "highpass", fs=rate_hz, output="sos")]
    if rate_hz / 2 > HUM_HZ:
        sections.append(
            signal.iirdesign(LOW_PASS_HZ, HUM_HZ, 0.5, 66, ftype="ellip", fs=rate_hz, output="sos")
        )
    return np.concatenate(sections)


def chebyshev_bank(bands_hz: Sequence[tuple[float, float]], rate_hz: float) -> Floats:
    """Chebyshev II band-passes, 2 dB down at each band's edges and 20 dB down 4 Hz outside.

    `cheby2` takes stop-band edges: handing it the band itself gives a filter far too narrow,
    with twice the delay. Gentle slopes delay less, and decode better from few trials. Returns
    bands × sections × 6.
    """
    return _stack_bank([_chebyshev(low, high, rate_hz) for low, high in bands_hz])


@cache  # every fold asks for the same filters
def _chebyshev(low_hz: float, high_hz: float, rate_hz: float) -> Floats:
    stops_hz = [max(low_hz - _SLOPE_HZ, 1.0), min(high_hz + _SLOPE_HZ, 0.495 * rate_hz)]
    sos: Floats = signal.iirdesign(
        [low_hz, high_hz], stops_hz, 2, 20, ftype="cheby2", fs=rate_hz, output="sos"
    )
    if len(sos) % 2 == 0:  # an even order has no zero at 0 Hz, and would let drift through
        sos = np.vstack([sos, signal.butter(2, _DRIFT_HZ, "high", fs=rate_hz, output="sos")])
    return sos


def butterworth_bank(bands_hz: Sequence[tuple[float, float]], rate_hz: float, order: int) -> Floats:
    """Butterworth band-passes, as bands × sections × 6."""
    return _stack_bank(
        [signal.butter(order, band, "bandpass", fs=rate_hz, output="sos") for band in bands_hz]
    )


def _stack_bank(filters: Sequence[Floats]) -> Floats:
    """Filters of any orders as one array, the shorter padded with sections that do nothing."""
    longest = max(len(sos) for sos in filters)
    return np.stack([np.vstack([sos, *[_PASS_THROUGH] * (longest - len(sos))]) for sos in filters])


def bands_below_nyquist(
    bands_hz: Sequence[tuple[float, float]], rate_hz: float
) -> list[tuple[float, float]]:
    """The bands that a signal at this rate can hold, with room for their upper slopes."""
    return [(low, high) for low, high in bands_hz if high + 2 < rate_hz / 2]
