"""`csp-swlda`: CSP, time and wavelet features, and stepwise selection.

The method is that of Mohammadi, Daneshmand and Khorzooghi 2021, "Electroencephalography-based
brain-computer interface motor imagery classification", J Med Sign Sens 12:40–47, which reports a
mean kappa of 0.53 on BCI Competition IV 2a. For each pair of classes:

1. CSP gives four components, the first two and the last two.
2. Each component gives 7 time features: mean magnitude, mean, variance, Higuchi's dimension (k up
   to 5 and 10) and permutation entropy (orders 13 and 8).
3. Each also gives 24 wavelet features. A five-level db20 transform makes six sets of coefficients,
   D1 to D5 from fast to slow and the remainder A5. Their magnitudes are summed over each third of a
   set, and over the whole.
4. Stepwise selection by Wilks' lambda picks from the 124 features.
5. A two-class classifier is fitted on those, and the pairs vote (see `svm.Ballot`).

Where the paper is silent, or we depart from it:

- The band is the engine's 0.5 to 41 Hz. The paper keeps everything up to 100 Hz or more, mains hum
  included. At 250 Hz, D1 therefore holds almost nothing.
- Each trial gives one window, from 0.5 to 2.5 s after the cue. The paper's own data have 3 s
  trials. A third of a wavelet set is a place in that window, so where such features are chosen,
  windows at other times score lower.
- Each trial's covariance is divided by its trace, so that one artifact cannot rule CSP. Under four
  independent channels the components repeat, and selection passes over the copies.
- Selection keeps at least one feature, and at most one for five trials. That is 28 for a pair of
  2a's classes, the largest count in the paper's Table 5.
- All pairs use one kind of classifier, LDA by default. Table 5 names the best kind for each pair,
  which is LDA in 49 of 54 cases.
- Features are standardised. LDA has equal priors. The SVM has a radial kernel, C = 1, gamma = 1 /
  features, and classes of equal weight. KNN has 5 neighbours, or fewer if a class has under 3
  trials. The forest has 100 trees, at most 32 deep.
- A tie of three or more classes goes to the most wins among them, and then to the highest
  probability.
- CSP and selection are fitted anew inside each fold.

Live, it computes at most once in 10 ms for each pair of classes, rounded up to whole frames. At 250
Hz that is every frame for two or three classes, and every second frame for four.

`describe` gives each pair's best channel scores. A filter also weights channels in order to cancel
noise, so a high score does not locate a source.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
import pywt

from online_bci.arrays import Floats, Ints
from online_bci.decoders.protocol import (
    Classifier,
    DecoderSettings,
    Parameters,
    WindowDecoder,
    part,
    prefixed,
    shaped,
)
from online_bci.decoders.spatial_filters import csp_filters
from online_bci.decoders.svm import Ballot, Svm, fit_svm
from online_bci.decoders.training import Training
from online_bci.dsp.window import Layout, Window

_HIGUCHI_K_MAX = (5, 10)
_PERMUTATION_ORDERS = (13, 8)
_WAVELET = pywt.Wavelet("db20")
_WAVELET_LEVELS = 5

FEATURE_NAMES = (
    "mean magnitude",
    "mean",
    "variance",
    *(f"Higuchi {k_max}" for k_max in _HIGUCHI_K_MAX),
    *(f"permutation entropy {order}" for order in _PERMUTATION_ORDERS),
    *(
        f"{band} {part}"
        for band in (*(f"D{level + 1}" for level in range(_WAVELET_LEVELS)), f"A{_WAVELET_LEVELS}")
        for part in ("start", "middle", "end", "whole")
    ),
)

F_TO_ENTER = 3.84
F_TO_REMOVE = 2.71
_TOLERANCE = 1e-3  # a feature with less unexplained variance is collinear with those chosen
_TRIALS_A_FEATURE = 5  # caps the features: of over a hundred candidates, many pass by chance

NEIGHBOURS = 5
TREES = 100
_MAX_DEPTH = 32

LogOdds: TypeAlias = Callable[[Floats], float]  # of class 1, for one vector of features

_CSP_PAIRS = 2
_N_FEATURES = 2 * _CSP_PAIRS * len(FEATURE_NAMES)
_PERIOD_A_PAIR_S = 0.01
_CHANNELS_SHOWN = 5


# The 7 time features and 24 wavelet features of a signal, for many signals at once.


def features(signals: Floats) -> Floats:
    """Signals × samples in, signals × FEATURE_NAMES out."""
    signals = np.ascontiguousarray(signals)
    return np.column_stack(
        [
            np.abs(signals).mean(axis=1),
            signals.mean(axis=1),
            signals.var(axis=1),
            *_higuchi_dimensions(signals),
            *_permutation_entropies(signals),
            *_wavelet_sums(signals),
        ]
    )


def _higuchi_dimensions(signals: Floats) -> list[Floats]:
    """The slope of log L(k) against log 1/k, with L(k) from equation 7."""
    steps = np.arange(1, max(_HIGUCHI_K_MAX) + 1)
    lengths = np.stack(
        [
            np.abs(signals[:, k:] - signals[:, :-k]) @ _step_weights(signals.shape[1], k)
            for k in steps.tolist()
        ]
    )
    logs = np.log(lengths + 1e-100)
    abscissae = [np.log(steps[:k_max]).mean() - np.log(steps[:k_max]) for k_max in _HIGUCHI_K_MAX]
    return [x @ logs[: len(x)] / (x @ x) for x in abscissae]


@cache
def _step_weights(n_samples: int, k: int) -> Floats:
    """What each difference over k samples adds to L(k), the mean over the k subsequences."""
    subsequence = np.arange(n_samples - k) % k
    weights: Floats = (n_samples - 1) / (np.bincount(subsequence)[subsequence] * k**3)
    return weights


def _permutation_entropies(signals: Floats) -> list[Floats]:
    """Equations 8 and 9. Motifs are numbered by their Lehmer codes, which need no sorting."""
    n_samples = signals.shape[1]
    smaller_ahead = np.zeros(signals.shape, dtype=np.int64)
    motifs = np.zeros(signals.shape, dtype=np.int64)  # by the sample on which they end
    entropies = {}
    for reach in range(1, max(_PERMUTATION_ORDERS)):
        starts = slice(n_samples - reach)
        smaller_ahead[:, starts] += signals[:, reach:] < signals[:, starts]
        motifs[:, reach:] += math.factorial(reach) * smaller_ahead[:, starts]
        if (order := reach + 1) in _PERMUTATION_ORDERS:
            ordered = np.sort(motifs[:, reach:], axis=1)
            is_new = np.diff(ordered, axis=1, prepend=-1) != 0
            firsts, n_motifs = np.flatnonzero(is_new), ordered.shape[1]
            shares = np.diff(firsts, append=ordered.size) / n_motifs
            nats = np.bincount(firsts // n_motifs, -shares * np.log(shares))
            entropies[order] = nats / math.log(math.factorial(order))
    return [entropies[order] for order in _PERMUTATION_ORDERS]


def _wavelet_sums(signals: Floats) -> list[Floats]:
    """For each set of coefficients, the summed magnitudes of its thirds and of the whole."""
    sets = []
    for _ in range(
        _WAVELET_LEVELS
    ):  # `wavedec` would warn that so long a wavelet reaches the edges
        signals, detail = pywt.dwt(signals, _WAVELET)
        sets.append(detail)
    sums = []
    for coefficients in (*sets, signals):
        starts = np.arange(3) * coefficients.shape[1] // 3
        thirds = np.add.reduceat(np.abs(coefficients), starts, axis=1)
        sums += [thirds, thirds.sum(axis=1)]
    return sums


# Stepwise discriminant analysis of two classes by Wilks' lambda, with SPSS's default limits.


def select_stepwise(features: Floats, labels: Ints) -> Ints:
    """The chosen columns of trials × features, in order of entry; at least one.

    For two classes, Wilks' lambda is the share of the labels' variance that a regression on the
    features leaves unexplained. Sweeping the correlation matrix gives it for every next step.
    """
    n_trials, n_features = features.shape
    columns = np.column_stack([features, labels])
    table = (scaled := (columns - columns.mean(axis=0)) / spread(columns)).T @ scaled / n_trials
    chosen: list[int] = []
    for _ in range(2 * n_features):
        wilks, tolerance = max(table[-1, -1], 1e-12), np.abs(table.diagonal()[:-1])
        change = table[:-1, -1] ** 2 / np.maximum(tolerance, 1e-12)
        freedom = n_trials - len(chosen) - 1
        if len(chosen) > 1:
            weakest = chosen[change[chosen].argmin()]
            if change[weakest] * freedom < F_TO_REMOVE * wilks:
                chosen.remove(weakest)
                _sweep(table, weakest)
                continue
        change[chosen] = change[tolerance < _TOLERANCE] = 0.0
        best = int(change.argmax())
        significant = change[best] * (freedom - 1) > F_TO_ENTER * max(wilks - change[best], 1e-12)
        if not significant or len(chosen) >= n_trials // _TRIALS_A_FEATURE:
            return np.array(chosen or [best])
        chosen.append(best)
        _sweep(table, best)
    return np.array(chosen)


def spread(columns: Floats) -> Floats:
    """Each column's standard deviation, or 1 where it varies by no more than rounding."""
    deviation = columns.std(axis=0)
    return np.where(deviation > 1e-9 * np.abs(columns).max(axis=0), deviation, 1.0)


def _sweep(table: Floats, index: int) -> None:
    """Take a feature into the regression, or out again: this exchange is its own inverse."""
    pivot = table[index, index]
    row, column = table[index] / pivot, table[:, index].copy()
    table -= np.outer(column, row)
    table[index], table[:, index], table[index, index] = row, -column / pivot, 1 / pivot


# The paper's four two-class classifiers: fitted by scikit-learn, run on plain arrays.


class Kind(NamedTuple):
    title: str
    fit: Callable[[Floats, Ints], Parameters]
    load: Callable[[Parameters, int], LogOdds]  # is also told the number of features


def _fit_lda(features: Floats, labels: Ints) -> Parameters:
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

    lda = LinearDiscriminantAnalysis("lsqr", priors=[0.5, 0.5]).fit(features, labels)
    return {"weights": lda.coef_[0], "offset": np.array(lda.intercept_[0])}


def _load_lda(parameters: Parameters, n_features: int) -> LogOdds:
    weights, offset = shaped(parameters, "weights", n_features), shaped(parameters, "offset")
    return lambda features: float(weights @ features + offset)


def _load_svm(parameters: Parameters, n_features: int) -> LogOdds:
    svm = Svm(parameters, n_features)
    return lambda features: float(svm(features)[0])


def _fit_knn(features: Floats, labels: Ints) -> Parameters:
    return {"trials": features, "labels": labels}


def _load_knn(parameters: Parameters, n_features: int) -> LogOdds:
    trials = shaped(parameters, "trials", None, n_features)
    is_second = shaped(parameters, "labels", len(trials)) == 1
    # An odd number, and few enough for the smaller class to be able to win.
    count = min(NEIGHBOURS, 2 * int(min(is_second.sum(), (~is_second).sum())) - 1)

    def log_odds(features: Floats) -> float:
        nearest = np.argsort(((trials - features) ** 2).sum(axis=1), kind="stable")[:count]
        return _odds_of_votes(is_second[nearest].sum(), count)

    return log_odds


def _fit_forest(features: Floats, labels: Ints) -> Parameters:
    """All trees' nodes in one table, in which a leaf is its own child."""
    from sklearn.ensemble import RandomForestClassifier

    forest = RandomForestClassifier(TREES, max_depth=_MAX_DEPTH, random_state=0)
    trees = [estimator.tree_ for estimator in forest.fit(features, labels).estimators_]
    roots = np.cumsum([0] + [tree.node_count for tree in trees[:-1]])
    children = []
    for root, tree in zip(roots, trees, strict=True):
        both = np.column_stack([tree.children_left, tree.children_right])
        children.append(root + np.where(both < 0, np.arange(len(both))[:, None], both))
    return {
        "roots": roots,
        "children": np.concatenate(children),
        "feature": np.concatenate([tree.feature for tree in trees]).clip(0),
        "threshold": np.concatenate([tree.threshold for tree in trees]),
        "share": np.concatenate([tree.value[:, 0, 1] for tree in trees]),
    }


def _load_forest(parameters: Parameters, n_features: int) -> LogOdds:
    roots, children = shaped(parameters, "roots", TREES), shaped(parameters, "children", None, 2)
    feature, threshold, share = (
        shaped(parameters, name, len(children)) for name in ("feature", "threshold", "share")
    )
    # Loading a model tests only one path through each tree, so check every node here.
    for values, top in ((children, len(children) - 1), (feature, n_features - 1), (share, 1)):
        if values.min() < 0 or values.max() > top:
            raise ValueError("a forest is malformed")

    def log_odds(features: Floats) -> float:
        rounded, nodes = features.astype(np.float32), roots  # scikit-learn splits at this precision
        for _ in range(_MAX_DEPTH):
            onward = children[nodes, (rounded[feature[nodes]] > threshold[nodes]).astype(np.intp)]
            if (onward == nodes).all():
                break
            nodes = onward
        return _odds_of_votes(share[nodes].sum(), TREES)

    return log_odds


def _odds_of_votes(votes: float, total: int) -> float:
    """Half a vote more for each side keeps a unanimous result finite."""
    return math.log((votes + 0.5) / (total - votes + 0.5))


KINDS: dict[Classifier, Kind] = {
    "lda": Kind("linear discriminant", _fit_lda, _load_lda),
    "svm": Kind("support vector machine", fit_svm, _load_svm),
    "knn": Kind("nearest neighbours", _fit_knn, _load_knn),
    "forest": Kind("random forest", _fit_forest, _load_forest),
}


# The decoder.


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
        scores = _channel_scores(pair.filters)
        best = np.argsort(-scores, kind="stable")[:_CHANNELS_SHOWN]
        channels = ", ".join(f"{layout.eeg[channel]} {scores[channel]:.0%}" for channel in best)
        component, feature = divmod(int(pair.chosen[0]), len(FEATURE_NAMES))
        lines[f"{layout.classes[first]} / {layout.classes[second]}"] = (
            f"{len(pair.chosen)} of {_N_FEATURES} features, led by "
            f"{FEATURE_NAMES[feature]} of component {component + 1}; channel scores {channels}"
        )
    return lines


def _channel_scores(filters: Floats) -> Floats:
    """Each channel's mean share of the filters' L1 norms. A filter's own scale is arbitrary."""
    scores: Floats = (np.abs(filters) / np.abs(filters).sum(axis=0)).mean(axis=1)
    return scores


def _kind(parameters: Parameters) -> Kind:
    return list(KINDS.values())[int(shaped(parameters, "classifier"))]
