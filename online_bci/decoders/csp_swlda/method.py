"""`csp-swlda`: for each pair of classes, four CSP components, their features and a classifier."""

import numpy as np

from online_bci.arrays import Floats, Ints
from online_bci.decoders.csp import csp_filters
from online_bci.decoders.csp_swlda.classifiers import KINDS, Kind
from online_bci.decoders.csp_swlda.features import FEATURE_NAMES, features
from online_bci.decoders.csp_swlda.stepwise import select_stepwise, spread
from online_bci.decoders.protocol import DecoderSettings, Parameters, part, prefixed
from online_bci.decoders.training import Training
from online_bci.decoders.voting import Ballot
from online_bci.decoders.windowed import WindowDecoder, shaped
from online_bci.dsp.window import Layout, Window

_CSP_PAIRS = 2
_N_FEATURES = 2 * _CSP_PAIRS * len(FEATURE_NAMES)
_PERIOD_A_PAIR_S = 0.01
_SHOWN = 5


def fit(training: Training, settings: DecoderSettings) -> Parameters:
    hops, trials = training.windows()
    epochs, labels = training.epochs(hops), training.labels[trials]
    covariances = epochs.mT @ epochs
    covariances /= np.trace(covariances, axis1=1, axis2=2)[:, None, None]
    parameters: Parameters = {"classifier": np.array(list(KINDS).index(settings.classifier))}
    for index, pair in enumerate(Ballot(len(training.layout.classes)).pairs):
        first, second = (covariances[labels == label].mean(axis=0) for label in pair)
        filters, used = csp_filters(first, second, _CSP_PAIRS), np.isin(labels, pair)
        fitted = _fit_pair(
            (epochs[used] @ filters).mT,
            (labels[used] == pair[1]).astype(np.int64),
            KINDS[settings.classifier],
        )
        parameters |= prefixed({"filters": filters, **fitted}, f"pair{index}.")
    return parameters


def _fit_pair(components: Floats, labels: Ints, kind: Kind) -> Parameters:
    """`components` is trials × components × samples."""
    table = features(components.reshape(-1, components.shape[2])).reshape(len(labels), -1)
    chosen = select_stepwise(table, labels)
    mean, scale = table[:, chosen].mean(axis=0), spread(table[:, chosen])
    classifier = kind.fit((table[:, chosen] - mean) / scale, labels)
    return {"chosen": chosen, "mean": mean, "scale": scale, **classifier}


class _Pair:
    def __init__(self, parameters: Parameters, index: int, layout: Layout) -> None:
        own = part(parameters, f"pair{index}.")
        self.filters = shaped(own, "filters", len(layout.eeg), 2 * _CSP_PAIRS)
        self.chosen = shaped(own, "chosen", range(1, _N_FEATURES + 1))
        self._mean = shaped(own, "mean", len(self.chosen))
        self._scale = shaped(own, "scale", len(self.chosen))
        self._classify = _kind(parameters).load(own, len(self.chosen))

    def log_odds(self, table: Floats) -> float:
        return self._classify((table[self.chosen] - self._mean) / self._scale)


class CspSwlda(WindowDecoder):
    def __init__(self, parameters: Parameters, layout: Layout) -> None:
        self.ballot = Ballot(len(layout.classes))
        self.pairs = [_Pair(parameters, index, layout) for index in range(len(self.ballot.pairs))]
        self._filters = np.hstack([pair.filters for pair in self.pairs]).T
        super().__init__(layout, _PERIOD_A_PAIR_S * len(self.pairs))

    def scores(self, window: Window, learn_s: float) -> Floats:
        tables = features(self._filters @ window.eeg().T).reshape(len(self.pairs), _N_FEATURES)
        log_odds = [pair.log_odds(table) for pair, table in zip(self.pairs, tables, strict=True)]
        return self.ballot.scores(np.array(log_odds))


def load(parameters: Parameters, layout: Layout) -> CspSwlda:
    return CspSwlda(parameters, layout)


def describe(parameters: Parameters, layout: Layout) -> dict[str, str]:
    decoder = load(parameters, layout)
    lines = {"Classifier": f"{_kind(parameters).title} for each pair of classes"}
    for (first, second), pair in zip(decoder.ballot.pairs, decoder.pairs, strict=True):
        scores = channel_scores(pair.filters)
        best = np.argsort(-scores, kind="stable")[:_SHOWN]
        channels = ", ".join(f"{layout.eeg[channel]} {scores[channel]:.0%}" for channel in best)
        component, feature = divmod(int(pair.chosen[0]), len(FEATURE_NAMES))
        lines[f"{layout.classes[first]} / {layout.classes[second]}"] = (
            f"{len(pair.chosen)} of {_N_FEATURES} features, led by "
            f"{FEATURE_NAMES[feature]} of component {component + 1}; channel scores {channels}"
        )
    return lines


def channel_scores(filters: Floats) -> Floats:
    """Each channel's mean share of the filters' L1 norms. A filter's own scale is arbitrary."""
    scores: Floats = (np.abs(filters) / np.abs(filters).sum(axis=0)).mean(axis=1)
    return scores


def _kind(parameters: Parameters) -> Kind:
    return list(KINDS.values())[int(shaped(parameters, "classifier"))]
