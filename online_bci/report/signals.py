"""What the report shows of the signal itself. None of it feeds a model or a score.

It is the signal behind the front filter, less trials that are rejected or have bad signal. An
ERD/ERS map is a geometric mean over trials of three-taper spectra of 1 s windows, after the fixed
EOG correction. Its baseline is pooled over the classes; in a file of trials joined end to end, that
is the trial before. Scalp maps need 10-05 names for at least three channels, and half of them.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import sosfilt
from scipy.signal.windows import dpss

from online_bci.arrays import Floats
from online_bci.calibration.memory import block_hops, condition
from online_bci.calibration.trials import UNKNOWN, cue_table_of
from online_bci.decoders.fbcsp import Component, components, fit_fbcsp
from online_bci.decoders.training import TRIAL_END_S
from online_bci.dsp.design import butterworth_bank
from online_bci.dsp.filters import HOP
from online_bci.dsp.window import Window
from online_bci.engine.model import Model
from online_bci.recordings.recording import Recording

_SPECTRUM_S = 1.0  # the window length of each spectrum in an ERD/ERS map
_BEFORE_S = 2.0
_LONGEST_S = 6.0
_MAP_HZ = (4.0, 36.0)
_MOTOR = ("C3", "Cz", "C4")
_EYES_S = 10.0


@dataclass(frozen=True, eq=False)
class PowerMaps:
    classes: dict[str, int]  # with the number of trials averaged
    channels: tuple[str, ...]
    times_s: Floats
    frequencies_hz: Floats
    change: Floats  # classes × channels × frequencies × times: ratio to pre-cue power


@dataclass(frozen=True, eq=False)
class EyeExample:
    eog_name: str
    eeg_name: str
    times_s: Floats
    eog: Floats
    before: Floats
    after: Floats


class Signals:
    """The recordings after the model's front-end filter, and the data to plot from them."""

    def __init__(self, model: Model, recordings: Sequence[Recording]) -> None:
        self._model, rate_hz = model, model.rate_hz
        self._hops, self._age, n_hops = condition(
            recordings, model.channels, rate_hz, model.front_filter
        )
        self._eye_block = block_hops("eye_movements", recordings, n_hops, rate_hz)
        trials = cue_table_of(recordings, n_hops, model.classes, rate_hz)
        trials = trials.subset((trials.labels != UNKNOWN) & ~trials.rejected)
        self._trials = trials
        self.band_hz = (8.0, min(30.0, 0.4 * rate_hz))
        (band,) = butterworth_bank([self.band_hz], rate_hz, 4)
        settling = round(0.5 * rate_hz)
        found = [
            (label, sosfilt(band, eeg, axis=0)[settling:])
            for label, eeg in self._epochs(0.0, TRIAL_END_S)
        ]
        self._labels = np.array([label for label, _ in found], dtype=np.int64)
        self._covariances = np.array([eeg.T @ eeg / len(eeg) for _, eeg in found])

    def csp_components(self) -> list[Component]:
        """Patterns for a decoder that has none: CSP in one band, each class against the others."""
        counts = np.bincount(self._labels, minlength=len(self._model.classes))
        present = np.flatnonzero(counts >= 2)
        if len(present) < 2:
            return []
        keep = np.isin(self._labels, present)
        labels = np.searchsorted(present, self._labels[keep])
        fitted = fit_fbcsp(self._covariances[keep, None], labels, "ovr", None)
        layout = replace(self._model.layout, classes=tuple(self._model.classes[i] for i in present))
        return components(fitted | {"bands_hz": np.array([self.band_hz])}, layout)

    def power_maps(self) -> PowerMaps | None:
        """Multitaper power around the cue, averaged in logs so that no single trial dominates."""
        if not len(self._labels):
            return None
        model, columns = self._model, self._columns_to_map()
        length = round(_SPECTRUM_S * model.rate_hz)
        step, tapers = max(1, length // 10), dpss(length, 2, 3)
        frequencies_hz = np.linspace(0, model.rate_hz / 2, length + 1)
        shown = (frequencies_hz >= _MAP_HZ[0]) & (frequencies_hz <= _MAP_HZ[1])
        last_s = float(np.clip(np.median(self._trials.durations_s), TRIAL_END_S, _LONGEST_S))
        sums: dict[int, Floats] = {}
        counts = np.zeros(len(model.classes), dtype=np.int64)
        for label, eeg in self._epochs(-_BEFORE_S, last_s + _SPECTRUM_S / 2):
            pieces = sliding_window_view(eeg[:, columns].T, length, axis=1)[:, ::step, None]
            spectra = np.fft.rfft(pieces * tapers, 2 * length)[..., shown]
            power = np.square(np.abs(spectra)).mean(axis=2).swapaxes(1, 2)
            sums[label] = sums.get(label, 0.0) + np.log(power + 1e-12)
            counts[label] += 1
        if not sums:
            return None
        labels = sorted(sums)
        means = np.array([sums[label] / counts[label] for label in labels])
        times_s = (np.arange(means.shape[-1]) * step + length / 2) / model.rate_hz - _BEFORE_S
        before_cue = means[..., times_s <= -_SPECTRUM_S / 2].mean(axis=-1, keepdims=True)
        return PowerMaps(
            {model.classes[label]: int(counts[label]) for label in labels},
            tuple(model.eeg[column] for column in columns),
            times_s,
            frequencies_hz[shown],
            np.exp(means - np.average(before_cue, axis=0, weights=counts[labels])),
        )

    def eye_example(self) -> EyeExample | None:
        """A stretch with much eye movement, if possible not from the EOG calibration block."""
        model, layout, n_eeg = self._model, self._model.layout, len(self._model.eeg)
        length = round(_EYES_S / layout.hop_s)
        ends = np.flatnonzero(self._age >= length + layout.window_hops)
        if not model.eog or not len(ends):
            return None
        outside = ends[~self._eye_block[ends] & ~self._eye_block[ends - length]]
        ends = outside if len(outside) else ends
        eyes = self._hops[..., n_eeg:]
        total = np.cumsum(np.einsum("hsc,hsc->h", eyes, eyes))
        # The 90th percentile of EOG power: the maximum is likelier body movement or a loose lead.
        end = ends[np.argsort(total[ends] - total[ends - length])[int(0.9 * len(ends))]] + 1
        window, corrected = Window(layout), []
        for hop in self._hops[end - length - layout.window_hops : end]:
            window.feed(hop)
            corrected.append(window.eeg()[-HOP:])
        after = np.concatenate(corrected[-length:])
        before = self._hops[end - length : end].reshape(-1, layout.n_channels)
        eeg = int((before[:, :n_eeg] - after).var(axis=0).argmax())
        eog = n_eeg + int(before[:, n_eeg:].var(axis=0).argmax())
        times_s = np.arange(len(after)) / model.rate_hz
        names = model.channels[eog], model.channels[eeg]
        return EyeExample(*names, times_s, before[:, eog], before[:, eeg], after[:, eeg])

    def _epochs(self, start_s: float, stop_s: float) -> Iterator[tuple[int, Floats]]:
        """Each trial's label and corrected EEG, where the signal is good throughout."""
        model = self._model
        length = round((stop_s - start_s) / model.layout.hop_s)
        for label, last in zip(self._trials.labels, self._trials.hops(stop_s), strict=True):
            if last >= 0 and self._age[last] >= length:
                epoch = self._hops[last + 1 - length : last + 1].reshape(length * HOP, -1)
                yield int(label), epoch @ model.correction

    def _columns_to_map(self) -> list[int]:
        """The motor electrodes; in their absence, those whose power depends most on the class."""
        power = np.log(np.einsum("tcc->tc", self._covariances) + 1e-12)
        means = np.array([power[self._labels == k].mean(axis=0) for k in np.unique(self._labels)])
        ranked = np.argsort(-means.var(axis=0) / (power.var(axis=0) + 1e-12)).tolist()
        motor = [self._model.eeg.index(name) for name in _MOTOR if name in self._model.eeg]
        return list(dict.fromkeys(motor + ranked))[: len(_MOTOR)]


def scalp_positions(names: Iterable[str]) -> dict[str, tuple[float, float]]:
    """10-05 positions of the known `names`: +x is right, +y the nose, the head's radius 1."""
    known = _ten_five()
    return {name: known[name.casefold()] for name in names if name.casefold() in known}


@cache
def _ten_five() -> dict[str, tuple[float, float]]:
    from mne.channels import get_builtin_montages, make_standard_montage

    system = "spherical_1005" if "spherical_1005" in get_builtin_montages() else "standard_1005"
    places = make_standard_montage(system).get_positions()["ch_pos"]
    centre = np.mean([places[name] for name in ("T9", "T10")], axis=0)
    x, y, z = (np.array(list(places.values())) - centre).T
    radius, angle = np.arctan2(np.hypot(x, y), z) / (np.pi / 2), np.arctan2(y, x)
    flat = zip((radius * np.cos(angle)).tolist(), (radius * np.sin(angle)).tolist(), strict=True)
    return dict(zip(map(str.casefold, places), flat, strict=True))
