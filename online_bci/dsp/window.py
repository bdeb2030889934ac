"""The ring buffer of the last two seconds, its band-filtered rings, and EOG regression."""

import math
from dataclasses import dataclass

import numpy as np

from online_bci.arrays import Floats
from online_bci.dsp.filters import HOP, HopFilter

WINDOW_S = 2.0


def window_hops(rate_hz: float) -> int:
    return math.ceil(WINDOW_S * rate_hz / HOP)


@dataclass(frozen=True, eq=False)
class Layout:
    """What a decoder must know of its signal, whose columns are the EEG and then the EOG."""

    rate_hz: float
    eeg: tuple[str, ...]
    classes: tuple[str, ...]
    correction: Floats  # channels × EEG: the EOG regression fitted at calibration
    refit_eog: bool = False  # regress on each window, in place of `correction`

    @property
    def n_channels(self) -> int:
        return len(self.correction)

    @property
    def hop_s(self) -> float:
        return HOP / self.rate_hz

    @property
    def window_hops(self) -> int:
        return window_hops(self.rate_hz)


class Window:
    """The last two seconds of EEG and EOG, free of offset and hum but not yet corrected."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._ring = np.zeros((layout.window_hops, HOP, layout.n_channels))
        self._oldest = 0

    def feed(self, hop: Floats) -> None:
        self._ring[self._oldest] = hop
        self._oldest = (self._oldest + 1) % len(self._ring)

    def correction(self) -> Floats:
        """The channels × EEG matrix that removes the eyes from this window."""
        if not self._layout.refit_eog:
            return self._layout.correction
        return window_correction(self._ring, self._layout)

    def samples(self) -> Floats:
        """Samples × channels, oldest first."""
        ordered = np.concatenate([self._ring[self._oldest :], self._ring[: self._oldest]])
        return ordered.reshape(-1, self._layout.n_channels)

    def eeg(self) -> Floats:
        """The corrected EEG, oldest sample first: samples × EEG channels."""
        return self.samples() @ self.correction()


class BandWindow:
    """The same two seconds behind each filter of a bank that runs without a break.

    A covariance is the newest hop's share plus that of the older ones, which `prepare` can compute
    before the newest arrives.
    """

    def __init__(self, bank: Floats, layout: Layout) -> None:
        self._filter = HopFilter(bank, layout.n_channels)
        self._length = layout.window_hops * HOP
        # Twice the window, so that it is always one slice and is seldom moved back to the start.
        self._bands = np.zeros((len(bank), 2 * self._length, layout.n_channels))
        self._stop = self._length
        self._older: Floats | None = None
        self._next_older: Floats | None = None

    def restart(self) -> None:
        self._filter.restart()

    def feed(self, hop: Floats) -> None:
        self._make_room()
        self._bands[:, self._stop : self._stop + HOP] = self._filter(hop)
        self._stop += HOP
        self._older, self._next_older = self._next_older, None

    def prepare(self) -> None:
        """Do now what the next window's covariances need of the hops so far."""
        if self._next_older is None:
            self._make_room()
            self._next_older = self.hop_products(0, self._length // HOP - 1)

    def rehearse(self, hop: Floats) -> Floats:
        """The products that `feed` would add for this hop, with no effect on later hops."""
        self._filter.now.samples[...] = hop
        samples = self._filter.preview().samples
        return samples.mT @ samples

    def samples(self) -> Floats:
        """Bands × samples × channels, oldest first. The result holds until the next hop."""
        return self._bands[:, self._stop - self._length : self._stop]

    def products(self) -> Floats:
        """`moments` times the window's samples."""
        if self._older is None:
            self._older = self.hop_products(1, self._length // HOP - 1)
        total = self.hop_products(0, 1)
        total += self._older
        return total

    def moments(self) -> Floats:
        """Bands × channels × channels covariances, EOG included."""
        return self.products() / self._length

    def covariances(self, correction: Floats) -> Floats:
        """Bands × EEG × EEG covariances of the corrected signal."""
        return corrected(self.moments(), correction)

    def hop_products(self, ago: int, n_hops: int) -> Floats:
        """The share of `products` from `n_hops` hops, the last of which came `ago` hops ago."""
        samples = self._bands[:, self._stop - (ago + n_hops) * HOP : self._stop - ago * HOP]
        return samples.mT @ samples

    def _make_room(self) -> None:
        if self._stop == 2 * self._length:
            self._bands[:, : self._length] = self._bands[:, self._length :]
            self._stop = self._length


def eog_correction(moments: Floats, n_eeg: int) -> Floats:
    """The channels × EEG matrix that turns a signal into its corrected EEG, Y = X − UK.

    `moments` is the covariance, at any scale, of the EEG columns and the EOG columns after them.
    From it, K = ⟨UᵀU⟩⁻¹⟨UᵀX⟩ (Wang et al. 2012, equations 2 and 4). The pseudo-inverse lets EOG
    channels be copies or sums of each other.
    """
    if len(moments) == n_eeg:
        return np.eye(n_eeg)
    inverse = np.linalg.pinv(moments[n_eeg:, n_eeg:], rcond=1e-9, hermitian=True)
    return np.vstack([np.eye(n_eeg), -inverse @ moments[n_eeg:, :n_eeg]])


def window_correction(hops: Floats, layout: Layout) -> Floats:
    """The EOG regression fitted on one window's hops × HOP × channels, in any order."""
    samples = hops.reshape(-1, layout.n_channels)
    centred = samples - samples.mean(axis=0)
    return eog_correction(centred.T @ centred, len(layout.eeg))


def corrected(moments: Floats, correction: Floats) -> Floats:
    """Covariances after EOG regression, which is linear and so commutes with the filters."""
    if correction.shape[0] == correction.shape[1]:
        return moments
    return correction.T @ moments @ correction
