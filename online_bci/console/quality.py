"""Judging each electrode from a few seconds of its raw signal, before any model exists."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np
from scipy.signal import welch

from online_bci.arrays import Floats

Quality: TypeAlias = Literal["good", "flat", "noisy", "hum"]

JUDGED_S = 3.0
_PIECE_S = 0.5
# Limits on RMS amplitudes.
_FLAT_UV = 0.2  # 4 to 40 Hz
_NOISY_UV = 50.0  # 4 to 40 Hz
_MUSCLE_UV = 20.0  # 20 to 40 Hz
_HUM_UV = 50.0  # at 50 or 60 Hz
_EYES_ALLOWANCE = 3.0


def band_amplitudes(signal: Floats, rate_hz: float, *bands_hz: tuple[float, float]) -> list[Floats]:
    """Each channel's RMS in each band, as a median over 0.5 s segments so as to ignore blinks."""
    finite = np.nan_to_num(signal - signal[-1], nan=0.0, posinf=0.0, neginf=0.0).clip(-1e12, 1e12)
    piece = min(len(signal), round(_PIECE_S * rate_hz))
    hz, density = welch(finite, rate_hz, nperseg=piece, detrend="linear", average="median", axis=0)
    power = density * rate_hz / piece
    return [np.sqrt(power[(low <= hz) & (hz <= high)].sum(axis=0)) for low, high in bands_hz]


@np.errstate(all="ignore")
def unit_of(signal: Floats, rate_hz: float) -> float:
    """The factor that converts EEG to microvolts, guessed from its amplitude.

    It is for streams whose unit is missing or wrongly declared.
    """
    (amplitudes,) = band_amplitudes(signal, rate_hz, (4, 40))
    alive = amplitudes[amplitudes > 0]
    typical = float(np.median(alive)) if len(alive) else 1.0
    return 1e6 if typical < 3e-4 else 1e3 if typical < 0.1 else 1e-6 if typical > 1e6 else 1.0


@np.errstate(all="ignore")
def judge(signal_uv: Floats, rate_hz: float, is_eog: Sequence[bool]) -> list[Quality]:
    """One verdict for each column of samples × channels."""
    whole, muscle, *hums = band_amplitudes(
        signal_uv, rate_hz, (4, 40), (20, 40), (46, 54), (56, 64)
    )
    hum = np.maximum(*hums)
    latest = signal_uv[-round(_PIECE_S * rate_hz) :]
    flat = ~(np.ptp(latest, axis=0) > 0) | ~np.isfinite(latest).all(axis=0) | (whole < _FLAT_UV)
    noisy = (whole > _NOISY_UV * np.where(is_eog, _EYES_ALLOWANCE, 1)) | (muscle > _MUSCLE_UV)
    humming = (hum > _HUM_UV) & (hum > whole)  # broad noise reaches the mains frequencies too
    return [
        "flat" if is_flat else "hum" if is_humming else "noisy" if is_noisy else "good"
        for is_flat, is_humming, is_noisy in zip(flat, humming, noisy, strict=True)
    ]
