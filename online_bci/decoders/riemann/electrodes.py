"""A spatial prior from the electrodes' names: which channels and pairs should matter most."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from online_bci.arrays import Floats, Ints

MOST_CHANNELS = 64  # the cost of a window grows with the cube of this
_MOTOR = ("c3", "cz", "c4")
_MOTOR_WIDTH_M = 0.04
_ELSEWHERE = 0.6  # the weight of an electrode far from the motor cortex
_PAIR_REACH_M = 0.2
_UNKNOWN_APART_M = 0.1  # about the mean over a cap


@cache
def _standard_places() -> dict[str, Floats]:
    from mne.channels import get_builtin_montages, make_standard_montage

    name = "colin27_1005" if "colin27_1005" in get_builtin_montages() else "standard_1005"
    places = make_standard_montage(name).get_positions()["ch_pos"]
    return {electrode.lower(): place for electrode, place in places.items()}


def electrode_distances_m(first: Sequence[str], second: Sequence[str]) -> Floats:
    """NaN where a name is not of the 10-5 system."""
    known, nowhere = _standard_places(), np.full(3, np.nan)
    a, b = (np.array([known.get(n.lower(), nowhere) for n in names]) for names in (first, second))
    distances: Floats = np.linalg.norm(a[:, None] - b, axis=2)
    return distances


def pair_weights(names: Sequence[str]) -> Floats:
    """Channels × channels: more for electrodes near the motor cortex, and near each other."""
    to_motor_m = np.nan_to_num(electrode_distances_m(names, _MOTOR).min(axis=1), nan=_MOTOR_WIDTH_M)
    motor = _ELSEWHERE + (1 - _ELSEWHERE) * np.exp(-0.5 * (to_motor_m / _MOTOR_WIDTH_M) ** 2)
    apart_m = np.nan_to_num(electrode_distances_m(names, names), nan=_UNKNOWN_APART_M)
    np.fill_diagonal(apart_m, 0.0)
    weights: Floats = np.sqrt(np.outer(motor, motor)) * np.exp(-apart_m / _PAIR_REACH_M)
    return weights


def channels_to_use(names: Sequence[str]) -> Ints:
    """All, up to MOST_CHANNELS; then those nearest the motor cortex, and unnamed ones evenly."""
    if len(names) <= MOST_CHANNELS:
        return np.arange(len(names))
    to_motor_m = electrode_distances_m(names, _MOTOR).min(axis=1)
    unknown = np.flatnonzero(np.isnan(to_motor_m))
    near = np.argsort(to_motor_m)[: min(MOST_CHANNELS, len(names) - len(unknown))]
    spread = np.linspace(0, len(unknown) - 1, MOST_CHANNELS - len(near)).astype(int)
    return np.sort(np.concatenate([near, unknown[spread]]))
