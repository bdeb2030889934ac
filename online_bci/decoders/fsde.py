"""`fsde`: five-stage decoding of EEG (Wang et al. 2012).

The filtered waveforms of a few independent sources go by PCA into a radial SVM. Fitting needs
SciPy, which serving does not load, and so has a module of its own.
"""

import numpy as np

from online_bci.arrays import Floats, Ints
from online_bci.decoders.protocol import DecoderSettings, Parameters, WindowDecoder, part, shaped
from online_bci.decoders.svm import Ballot, Svm
from online_bci.decoders.training import Training
from online_bci.dsp.filters import HOP
from online_bci.dsp.window import Layout, Window

_PRODUCTS_A_SECOND = 1e8  # budget of multiplications, which sets `every`; they are memory-bound


def fit(training: Training, settings: DecoderSettings) -> Parameters:
    from online_bci.decoders.fsde_fitting import fit_stages

    return fit_stages(training)


class Fsde(WindowDecoder):
    def __init__(self, parameters: Parameters, layout: Layout) -> None:
        n_eeg, n_samples = len(layout.eeg), layout.window_hops * HOP
        self._unmixing = shaped(parameters, "unmixing", n_eeg, range(1, n_eeg + 1))
        n_sources = self._unmixing.shape[1]
        self._low, self._high = shaped(parameters, "limits", 2, n_sources)
        self._mean = shaped(parameters, "mean", n_sources, n_samples)
        self._scale = shaped(parameters, "scale", n_sources, n_samples)
        self._projections = [
            shaped(parameters, f"projection{index}", n_samples, None) for index in range(n_sources)
        ]
        n_features = sum(projection.shape[1] for projection in self._projections)
        self._ballot = Ballot(len(layout.classes))
        self._svm = Svm(part(parameters, "svm."), n_features, len(self._ballot.pairs))
        products = n_features * (n_samples + len(parameters["svm.vectors"]))
        super().__init__(layout, products / _PRODUCTS_A_SECOND)

    def scores(self, window: Window, learn_s: float) -> Floats:
        winsorised = np.clip(window.eeg() @ self._unmixing, self._low, self._high)
        normalised = (winsorised.T - self._mean) / self._scale
        features = [row @ axes for row, axes in zip(normalised, self._projections, strict=True)]
        return self._ballot.scores(self._svm(np.concatenate(features)))


def load(parameters: Parameters, layout: Layout) -> Fsde:
    return Fsde(parameters, layout)


def describe(parameters: Parameters, layout: Layout) -> dict[str, str]:
    channels = [layout.eeg[channel] for channel in parameters["channels"]]
    lines = {"Channels": f"{', '.join(channels)} (where the chosen sources peak, best first)"}
    for rank, (channel, passed, erds) in enumerate(
        zip(channels, parameters["passed"], parameters["erds"], strict=True), start=1
    ):
        changes = ", ".join(f"{c} {v:+.0f} %" for c, v in zip(layout.classes, erds, strict=True))
        bands = band_names(parameters["centres_hz"][passed])
        lines[f"Bands {rank}, {channel}"] = f"{bands} Hz; ERD/ERS {changes}"
    return lines


def band_names(centres_hz: Ints) -> str:
    """Runs of neighbouring 2 Hz bands by their edges: 2, 10 and 11 give "1–3, 9–12"."""
    runs = np.split(centres_hz, np.flatnonzero(np.diff(centres_hz) > 1) + 1)
    return ", ".join(f"{run[0] - 1}–{run[-1] + 1}" for run in runs)
