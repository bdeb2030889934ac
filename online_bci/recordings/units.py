"""Units of voltage: as files and amplifiers spell them, and as the signal's size shows them."""

import math
import re

import numpy as np

from online_bci.arrays import Floats
from online_bci.engine.signal_check import band_amplitudes

PLAUSIBLE_EEG_UV = (0.1, 500.0)
PLAUSIBLE_EOG_UV = (0.03, 2000.0)
_BAND_HZ = (6.0, 35.0)  # clear of offsets, drift and mains hum
_USUAL_UV = 7.0  # the RMS of scalp EEG in that band
_WINDOWS = 48

_PREFIXES = {
    "": 1e6,
    "m": 1e3,
    "milli": 1e3,
    "u": 1.0,
    "μ": 1.0,  # casefold() turns the micro sign into this Greek mu
    "âμ": 1.0,  # its UTF-8 bytes read as Latin-1
    "mu": 1.0,
    "mc": 1.0,
    "micro": 1.0,
    "mikro": 1.0,
    "n": 1e-3,
    "nano": 1e-3,
}
# MNE-LSL gives the power of ten of a volt, as a number or by its name in the FIF format.
_POWERS = {"0": 1e6, "-3": 1e3, "-6": 1.0, "-9": 1e-3}


def microvolts_per(unit: str) -> float | None:
    """The microvolts in one `unit`, or None if it is no unit of voltage."""
    text = unit.strip().casefold()
    if power := re.fullmatch(r"(-?[0-9])(?:\.0*)?(?: \(fiff_unitm_\w+\))?", text):
        return _POWERS.get(power[1])
    volts = re.fullmatch(r"(.*?)v(?:olts?)?", re.sub(r"[\s_()\[\]-]", "", text))
    return _PREFIXES.get(volts[1]) if volts else None


def amplitudes(signal: Floats, rate_hz: float) -> Floats:
    """Each channel's RMS in the EEG's band; 0 for one that is flat or missing.

    It is a median over windows of up to 1 s, spread through the samples × channels.
    """
    length = min(round(rate_hz), len(signal))
    count = min(_WINDOWS, math.ceil(len(signal) / length))
    rows = []
    for start in np.linspace(0, len(signal) - length, count).astype(int):
        window = signal[start : start + length]
        window = window[~np.isnan(window).all(axis=1)]  # a lost packet is NaN in every channel
        if 2 * len(window) > length:
            rows.append(band_amplitudes(window, rate_hz, _BAND_HZ)[0])
    return np.array([typical(column) for column in np.reshape(rows, (-1, signal.shape[1])).T])


def typical(sizes: Floats) -> float:
    """The median of some amplitudes, ignoring flat and missing ones; 0 if none is left."""
    live = sizes[np.isfinite(sizes) & (sizes > 0)]
    return float(np.median(live)) if len(live) else 0.0


def unit_factor(
    sizes: Floats, plausible_uv: tuple[float, float] = PLAUSIBLE_EEG_UV, usual_uv: float = _USUAL_UV
) -> float:
    """The power of 1000 that makes microvolts of `amplitudes`: 1 if they are plausible as such."""
    size = typical(sizes)
    if size == 0 or plausible_uv[0] <= size <= plausible_uv[1]:
        return 1.0
    thousands = round((math.log10(usual_uv) - math.log10(size)) / 3)
    return 1e3**thousands if abs(thousands) <= 4 else 1.0
