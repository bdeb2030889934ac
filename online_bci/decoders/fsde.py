"""`fsde`: five-stage decoding of EEG.

The method is that of Wang, Miao and Blohm 2012, "Multi-class motor imagery EEG decoding for
brain-computer interfaces", which reports a mean kappa of 0.57 on BCI Competition IV 2a. Fitting
needs SciPy, which serving does not load, and so lies in `fsde_fitting`.

1. After the EOG regression, FastICA separates the signal into sources, the paper's "channels".
2. Each source is winsorised at its 5th and 95th percentiles. Each of the window's samples is then
   z-scored over trials.
3. For each source and class, ERD/ERS is followed over time in 2 Hz bands, from 1–3 to 39–41 Hz. Its
   sample entropy is taken in a sliding window. A band is significant if paired t-tests tell every
   two classes apart (p < 0.05).
4. Each significant band is tried as the top one: a fifth-order Butterworth low-pass above it, and a
   notch on every other band below it that is not significant. The most accurate filter is kept.
5. Sources are ranked by that accuracy, and the most accurate leading set is kept.
6. For each, PCA over the window and over its four quarters keeps the axes with eigenvalues over 1.
7. A radial SVM classifies, and its pairs vote (see `svm.Ballot`).

It is locked to the cue. Its features are projections of the waveform itself, from 0.5 to 2.5 s
after the cue, so it finds best what keeps its phase from trial to trial: evoked responses, slow
potentials, and eye movements that the regression missed. A rhythm that only changes in power
reaches the SVM weakly. Running free, a window that is off by half a wave's period shows that wave
upside down, and may get the wrong class with confidence.

Where the paper is silent, or we depart from it:

- ICA, percentiles, means and deviations come from the calibration trials and are then fixed. Taking
  them from the session being decoded would not be causal.
- FastICA is symmetric, with log-cosh, at most 100 iterations, and as many sources as the rank.
- Band power is cut from each segment's spectrum, averaged over a class's trials and sampled at 30
  Hz. It is taken before the z-scores, which exist only for the 2 s window.
- The reference interval is the 2 s before the cue, unless they belong to a held-out trial. A class
  with no such interval takes its own mean power. The reference changes the percentages shown, but
  not the entropies.
- The sliding window is 2 s wide, or 1 s if imagery lasts under 3.5 s. It starts 0.5 to 1.5 s after
  the cue in 11 steps, which are the t-test's pairs. The windows overlap, so the test is a screen
  and its p-values mean little.
- The whole range, 1–41 Hz with no notch, is always a candidate, as in the paper's Figure 5. With
  four classes few bands pass all six tests, and this one is often chosen.
- Notches are 1 Hz wide. All filters run forwards from rest over each window.
- Accuracy in steps 4 and 5 is that of a least-squares SVM with a radial kernel on the filtered
  waveform, cross-validated over runs or blocks of the training trials. Ties go to the smaller
  squared error.
- The final SVM has C = 1, gamma = 1 / the features' total variance, and classes of equal weight.
- All seven steps are fitted anew inside each fold. The paper's Table 3 selects channels by the same
  cross-validation that it reports for the first session.

Live, it computes on every frame, or as often as 10⁸ multiplications a second allow.

`describe` names a source after the electrode where it is largest, so a name can occur twice. Bands
that touch, as in "2–4, 4–6", have a notch between them.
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
