"""Does today's signal look like the one that a model was fitted on?"""

from dataclasses import dataclass

import numpy as np
from scipy.signal import sosfilt, sosfilt_zi

from online_bci.arrays import Floats
from online_bci.calibration.preparation import band_covariances
from online_bci.dsp.filters import HOP
from online_bci.dsp.resampler import held
from online_bci.engine.filling import MOTOR_BANDS
from online_bci.engine.model import Model

ENOUGH_S = 5.0
# As ratios of amplitude. A few seconds of one person's EEG vary by up to about 2.
_GAIN_LIMIT, _SIZE_LIMIT, _RESIDUAL_LIMIT = 2.5, 2.5, 3.0
_FLAT = 0.02


@dataclass(frozen=True)
class Likeness:
    gain: float  # today's amplitude over the model's, as a median over electrodes
    differing: dict[str, str]  # electrodes, and how each differs

    @property
    def alike(self) -> bool:
        return not self.differing and 1 / _GAIN_LIMIT < self.gain < _GAIN_LIMIT

    def __str__(self) -> str:
        if self.alike:
            return "Today's signal looks like the model's."
        found = [f"{name} {how}" for name, how in self.differing.items()]
        if self.gain and not 1 / _GAIN_LIMIT < self.gain < _GAIN_LIMIT:
            found.insert(0, f"the whole cap {_times(self.gain)} (check reference and gain)")
        return f"Today's signal differs from the model's: {'; '.join(found)}."


def likeness(model: Model, samples: Floats) -> Likeness | None:
    """Compare `samples` with the signal that `model` was fitted on.

    Give at least ENOUGH_S of samples × `model.channels`, as the engine takes them. Returns None if
    there are too few, or the model is of format 1.
    """
    layout, n_eeg = model.layout, len(model.eeg)
    samples = samples[np.isfinite(samples).any(axis=1)]
    if model.band_covariances is None or len(samples) < 1.5 * layout.window_hops * HOP:
        return None
    samples = np.where(np.isfinite(samples), samples, np.nan)[: len(samples) // HOP * HOP]
    samples = held(samples, np.nan_to_num(samples[0]))
    state = sosfilt_zi(model.front_filter)[..., None] * samples[0]
    filtered, _ = sosfilt(model.front_filter, samples, axis=0, zi=state)
    hops = filtered.reshape(-1, HOP, layout.n_channels)
    settled = np.arange(len(hops)) >= 1.25 * layout.window_hops
    today, usual = (
        each[MOTOR_BANDS, :n_eeg, :n_eeg].sum(axis=0)
        for each in (band_covariances(hops, settled, layout), model.band_covariances)
    )
    sizes = np.sqrt(np.diag(today) / np.diag(usual))
    live = sizes > _FLAT * min(float(np.median(sizes)), 1.0) + 1e-6
    gain = float(np.median(sizes[live])) if live.any() else 0.0
    found = dict.fromkeys(np.flatnonzero(~live).tolist(), "is flat")
    for index in np.flatnonzero(live).tolist():
        if not 1 / _SIZE_LIMIT < sizes[index] / gain < _SIZE_LIMIT:
            found[index] = f"{_times(sizes[index] / gain)}, relative to the rest"
    others = [index for index in range(n_eeg) if index not in found]
    found |= dict.fromkeys(_out_of_place(today, usual, others), "does not follow its neighbours")
    return Likeness(gain, {model.eeg[index]: found[index] for index in sorted(found)})


def _out_of_place(today: Floats, usual: Floats, among: list[int]) -> list[int]:
    """Electrodes that the others predict far worse than they did, as after swapping two leads."""
    found: list[int] = []
    while len(among) > max(3, 2 * len(found)):
        own = np.ix_(among, among)
        precision = np.linalg.inv(usual[own] + 1e-3 * np.diag(np.diag(usual[own])))
        now, then = (np.diag(precision @ each[own] @ precision) for each in (today, usual))
        errors = np.sqrt(now / then)
        if errors.max() < _RESIDUAL_LIMIT * np.quantile(errors, 0.25):
            break
        found.append(among[errors.argmax()])  # one at a time: it raises its neighbours' errors too
        among = [index for index in among if index not in found]
    return found


def _times(ratio: float) -> str:
    return f"is {ratio:.1f} times as large" if ratio > 1 else f"is {1 / ratio:.1f} times smaller"
