"""Classifiers of band covariances, made into decoders that adapt."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from online_bci.arrays import Floats
from online_bci.decoders.protocol import Parameters
from online_bci.decoders.riemann.drift import Drift, fit_drift
from online_bci.decoders.riemann.electrodes import channels_to_use
from online_bci.decoders.riemann.examples import Examples, examples_from, filter_bank, narrowed
from online_bci.decoders.training import Training
from online_bci.dsp.window import BandWindow, Layout, Window
from online_bci.frame import REST

_WIDE = 32  # channels
_WIDE_PERIOD_S = 0.08  # between two computations on a wider montage


class Classifier(Protocol):
    """A module, such as `tangent`."""

    def fit(self, examples: Examples, names: Sequence[str]) -> tuple[Parameters, Floats]: ...

    def scores(self, parameters: Parameters, covariances: Floats) -> Floats: ...


def fit_adaptive(classifier: Classifier, training: Training) -> Parameters:
    layout = training.layout
    bands_hz, bank = filter_bank(layout.rate_hz)
    channels = channels_to_use(layout.eeg)
    examples = examples_from(training, bank, channels)
    fitted, scores = classifier.fit(examples, [layout.eeg[index] for index in channels])
    rest = layout.classes.index(REST) if REST in layout.classes else None
    drift = fit_drift(
        scores[examples.regular] if examples.regular.any() else scores,
        None if rest is None else scores[examples.states == rest],
    )
    return fitted | drift | {"bands_hz": bands_hz, "bank": bank, "channels": channels}


class AdaptiveDecoder:
    def __init__(self, classifier: Classifier, parameters: Parameters, layout: Layout) -> None:
        channels = parameters["channels"]
        narrow, columns = narrowed(layout, channels)
        whole = len(channels) == len(layout.eeg)
        self.every = max(1, round(_WIDE_PERIOD_S / layout.hop_s)) if len(channels) > _WIDE else 1
        self._columns = slice(None) if whole else columns
        self._part = ... if whole else np.ix_(columns, channels)
        self._bands = BandWindow(parameters["bank"], narrow)
        self._classifier, self._parameters = classifier, parameters
        self._drift = Drift(parameters)

    def restart(self) -> None:
        self._bands.restart()

    def feed(self, hop: Floats) -> None:
        self._bands.feed(hop[:, self._columns])

    def scores(self, window: Window, learn_s: float) -> Floats:
        covariances = self._bands.covariances(window.correction()[self._part])
        return self._drift(self._classifier.scores(self._parameters, covariances), learn_s)
