"""Filling in a lost electrode from the others."""

from collections.abc import Sequence

import numpy as np

from online_bci.arrays import Floats
from online_bci.dsp.filters import HOP
from online_bci.engine.model import COVARIANCE_EDGES_HZ, Model
from online_bci.errors import UserError, printable

MOTOR_BANDS = slice(1, 4)  # of the band covariances: 7 to 30 Hz, where the decoders look
_RIDGE = 1e-3


class Filler:
    """Puts a least-squares prediction from the other channels in place of `columns`.

    A prediction is smaller than the real signal, and a drop in power is what imagery looks like.
    So the part that cannot be predicted is added as steady tones, which have its spectrum and
    the same power in every window.
    """

    def __init__(self, model: Model, columns: Sequence[int]) -> None:
        covariances = model.band_covariances
        assert covariances is not None
        self._lost = lost = np.array(columns)
        self._kept = kept = np.setdiff1d(np.arange(len(model.channels)), lost)
        bands = covariances[MOTOR_BANDS]
        fitted = (bands / np.einsum("bii->b", bands)[:, None, None]).sum(axis=0)
        among = fitted[np.ix_(kept, kept)]
        among += _RIDGE * np.diag(np.diag(among))
        self._weights = np.linalg.solve(among, fitted[np.ix_(kept, lost)])

        errors = np.zeros((len(model.channels), len(lost)))
        errors[kept], errors[lost] = -self._weights, np.eye(len(lost))
        unpredicted = ((covariances @ errors) * errors).sum(axis=1)  # bands × lost, in µV²
        self._tones, self._next = _tones(unpredicted.clip(0), model), 0

    def __call__(self, hop: Floats) -> Floats:
        filled = hop.copy()
        filled[:, self._lost] = hop.take(self._kept, axis=1).dot(self._weights)
        filled[:, self._lost] += self._tones[self._next]
        self._next = (self._next + 1) % len(self._tones)
        return filled


def _tones(powers: Floats, model: Model) -> Floats:
    """One window of signal with these bands × channels powers, as hops × HOP × channels."""
    length = model.layout.window_hops * HOP
    band = np.digitize(np.fft.rfftfreq(length, 1 / model.rate_hz), COVARIANCE_EDGES_HZ) - 1
    phases = np.random.default_rng(0).random((len(band), powers.shape[1]))
    sizes = np.zeros_like(phases)
    for index, power in enumerate(powers):
        sizes[band == index] = length * np.sqrt(power / 2 / max((band == index).sum(), 1))
    tones = np.fft.irfft(sizes * np.exp(2j * np.pi * phases), length, axis=0)
    return tones.reshape(-1, HOP, powers.shape[1])


def most_filled(model: Model) -> int:
    return (len(model.channels) - 1) // 2


def columns_to_drop(model: Model, names: Sequence[str], tolerate_bad: int) -> list[int]:
    """The columns of the channels in `names`, once it is clear that the model can do without."""
    if (names or tolerate_bad) and model.band_covariances is None:
        raise UserError(
            "this model is from an earlier release, and cannot fill a channel in; calibrate again "
            "to use --drop-channels or --tolerate-bad"
        )
    known = [name.casefold() for name in model.channels]
    if unknown := [name for name in names if name.casefold() not in known]:
        raise UserError(
            f"--drop-channels: the model has no channel {printable(unknown[0])}; "
            f"it has {printable(', '.join(model.channels))}"
        )
    columns = sorted({known.index(name.casefold()) for name in names})
    if tolerate_bad < 0:
        raise UserError(f"--tolerate-bad is {tolerate_bad}; give a number of channels, from 0 up")
    if (asked := len(columns) + tolerate_bad) > most_filled(model):
        raise UserError(
            f"--drop-channels and --tolerate-bad would fill in {asked} of this model's channels, "
            f"and at most {most_filled(model)} of {len(known)} can be; ask for fewer, or calibrate "
            "without the bad ones"
        )
    return columns
