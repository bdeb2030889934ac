"""Does today's signal look like the one that a model was fitted on?"""

from dataclasses import dataclass

import numpy as np

from online_bci.arrays import Bools, Floats
from online_bci.dsp.filters import HOP, HopFilter
from online_bci.dsp.window import Layout
from online_bci.engine.filling import MOTOR_BANDS
from online_bci.engine.model import COVARIANCE_EDGES_HZ, Model
from online_bci.engine.signal_check import FAULTS, FLAT_SHARE, CapCheck, Fault, bridged

ENOUGH_S = 5.0
# As ratios of amplitude. A few seconds of one person's EEG vary by up to about 2.
_GAIN_LIMIT, _SIZE_LIMIT, _RESIDUAL_LIMIT = 2.5, 2.5, 3.0
_SPECTRUM_WINDOWS = 300
_TAPERED = 0.125  # of a window, at either end


@dataclass(frozen=True)
class SignalMatch:
    gain: float  # today's amplitude over the model's, as a median over electrodes
    differing: dict[str, str]  # electrodes, and how each differs
    fault: Fault | None = None  # nobody is behind the signal, so nothing was compared

    @property
    def alike(self) -> bool:
        return not (self.fault or self.differing) and 1 / _GAIN_LIMIT < self.gain < _GAIN_LIMIT

    def __str__(self) -> str:
        if self.fault:
            return f"Today's signal cannot be used: {FAULTS[self.fault]}."
        if self.alike:
            return "Today's signal looks like the model's."
        found = [f"{name} {how}" for name, how in self.differing.items()]
        if self.gain and not 1 / _GAIN_LIMIT < self.gain < _GAIN_LIMIT:
            found.insert(0, f"the whole cap {_times(self.gain)} (check reference and gain)")
        return f"Today's signal differs from the model's: {'; '.join(found)}."


def signal_match(model: Model, samples: Floats) -> SignalMatch | None:
    """Compare `samples` with the signal that `model` was fitted on.

    Give at least ENOUGH_S of samples × `model.channels`, as the engine takes them. Returns None if
    there are too few, or if the model is of format 1 and a person is behind them.
    """
    layout, n_eeg = model.layout, len(model.eeg)
    samples = samples[np.isfinite(samples).any(axis=1)]
    if len(samples) < 1.5 * layout.window_hops * HOP:
        return None
    if fault := CapCheck.of(model).look(samples):
        return SignalMatch(0.0, {}, fault)
    if model.band_covariances is None:
        return None
    samples = bridged(samples)[: len(samples) // HOP * HOP]
    front = HopFilter(model.front_filter[None], layout.n_channels)
    front.settle(samples[0])
    hops = np.array([front(hop)[0].copy() for hop in samples.reshape(-1, HOP, layout.n_channels)])
    settled = np.arange(len(hops)) >= 1.25 * layout.window_hops
    today, usual = (
        each[MOTOR_BANDS, :n_eeg, :n_eeg].sum(axis=0)
        for each in (band_covariances(hops, settled, layout), model.band_covariances)
    )
    sizes = np.sqrt(np.diag(today) / np.diag(usual))
    live = sizes > FLAT_SHARE * min(float(np.median(sizes)), 1.0) + 1e-6
    gain = float(np.median(sizes[live])) if live.any() else 0.0
    found = dict.fromkeys(np.flatnonzero(~live).tolist(), "is flat")
    for index in np.flatnonzero(live).tolist():
        if not 1 / _SIZE_LIMIT < sizes[index] / gain < _SIZE_LIMIT:
            found[index] = f"{_times(sizes[index] / gain)}, relative to the rest"
    others = [index for index in range(n_eeg) if index not in found]
    found |= dict.fromkeys(_out_of_place(today, usual, others), "does not follow its neighbours")
    return SignalMatch(gain, {model.eeg[index]: found[index] for index in sorted(found)})


def band_covariances(hops: Floats, good: Bools, layout: Layout) -> Floats:
    """Bands × channels × channels, in µV², over a sample of the `good` windows."""
    ends = np.flatnonzero(good)
    length = layout.window_hops * HOP
    from_edge = 0.5 - np.abs(np.linspace(-0.5, 0.5, length))[:, None]
    taper = np.sin(np.pi / 2 * np.minimum(from_edge / _TAPERED, 1)) ** 2
    band = np.digitize(np.fft.rfftfreq(length, 1 / layout.rate_hz), COVARIANCE_EDGES_HZ) - 1
    used = (band >= 0) & (band < len(COVARIANCE_EDGES_HZ) - 1)
    some = ends[:: max(1, len(ends) // _SPECTRUM_WINDOWS)]
    parts = np.empty((used.sum(), len(some), 2, layout.n_channels))  # real and imaginary
    for index, end in enumerate(some):
        window = hops[end + 1 - layout.window_hops : end + 1].reshape(length, -1)
        spectrum = np.fft.rfft(window * taper, axis=0)[used]
        parts[:, index, 0], parts[:, index, 1] = spectrum.real, spectrum.imag
    bands = np.split(parts, np.flatnonzero(np.diff(band[used])) + 1)
    rows = [each.reshape(-1, layout.n_channels) for each in bands]
    total: Floats = np.array([each.T @ each for each in rows])
    total *= 2 / (max(len(some), 1) * length * float((taper**2).sum()))
    return total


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
