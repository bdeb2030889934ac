"""`fbcsp`: filter-bank common spatial patterns.

The method is that of Ang, Chin, Wang, Guan and Zhang 2012, "Filter bank common spatial pattern
algorithm on BCI Competition IV Datasets 2a and 2b", Frontiers in Neuroscience 6:39. Sections and
equations are numbered as there. It is trained on one window a trial, from 0.5 to 2.5 s after the
cue.

1. Nine causal Chebyshev II filters split 4 to 40 Hz into bands of 4 Hz.
2. CSP finds two pairs of spatial filters in each band, or one pair under four independent channels.
3. The features are the logarithms of each filter's share of its band's variance.
4. MIBIF picks the four with most mutual information, and each brings its CSP partner.
5. A naive Bayes classifier with Parzen windows (NBPW) decides, in the log domain.

More than two classes are decided by one of three rules. With `ovr`, each class stands against the
others, and the highest posterior wins. With `pw`, each pair votes, and a draw goes to the earlier
class. With `dc`, one class is split off at a time, in the order of how well each is told from the
others on held-out trials. The top probability is always the class that the rule picks.

Where the paper is silent, or we depart from it:

- The filters are those of `dsp.design.chebyshev_bank`. Of seven designs, that one decoded best on
  the development data.
- In CSP each trial weighs the same whatever its power. It is solved in the signal's own rank, so an
  average reference works.
- One channel has no shares, so its variance is held against a constant.
- The Parzen densities are stored as tables.
- NBPW is far too sure, so its probabilities are calibrated, as every decoder's are.
- Selection is repeated inside every cross-validation fold.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import get_args

import numpy as np

from online_bci.arrays import Bools, Floats, Ints
from online_bci.decoders.protocol import Decoder, DecoderSettings, Multiclass, Parameters, Selector
from online_bci.decoders.spatial_filters import csp_filters, whitener
from online_bci.decoders.training import Piece, Training
from online_bci.dsp.filters import HOP, BlockFilter, HopFilter
from online_bci.dsp.window import BandWindow, Layout, Window

_MIBIF_K = 4
_EXACT_TRIALS = 400  # past this, densities are interpolated, so that the cost stays linear
_INNER_KNOTS = 256
_TAIL_KNOTS = 32
_LOWEST_FEATURE = -20.0  # features are logarithms of a share of variance, so they lie below 0

_MAD_TO_SD = 1.4826

_WINNERS_LEAD = (
    0.01  # by which the rule's winner is put ahead, where the soft scores favour another
)

THREAD_SAFE = True
BANDS_HZ = tuple((float(low), low + 4.0) for low in range(4, 40, 4))


# Parzen densities, and what the paper builds on them: MIBIF and the NBPW classifier.
#
# Labels here are booleans: True for the first class of a contrast.


def bandwidth(values: Floats) -> float:
    """Equation 21."""
    return float((4 / (3 * len(values))) ** 0.2 * max(values.std(ddof=1), 1e-6))


def log_density(values: Floats, at: Floats) -> Floats:
    """The log of equation 19, with a Gaussian kernel of unit area, that never underflows."""
    width = bandwidth(values)
    exponents = -0.5 * ((at[:, None] - values) / width) ** 2
    top = exponents.max(axis=1)
    mean = np.exp(np.maximum(exponents - top[:, None], -60.0)).mean(axis=1)
    result: Floats = top + np.log(mean / (width * np.sqrt(2 * np.pi)))
    return result


def _log_ratio(feature: Floats, labels: Bools, at: Floats) -> Floats:
    """log p(x | first class) − log p(x | second class): one feature's term in naive Bayes."""
    return log_density(feature[labels], at) - log_density(feature[~labels], at)


def _log_prior_odds(labels: Bools) -> float:
    return float(np.log(labels.sum() / (~labels).sum()))


def _tabulate(feature: Floats, labels: Bools) -> tuple[Floats, Floats]:
    """`_log_ratio` at knots that are dense near the training values and span all possible ones.

    With a table, neither the model's size nor the cost of a hop grows with the trials.
    """
    margin = 2 * bandwidth(feature)
    low, high = max(feature.min() - margin, _LOWEST_FEATURE), min(feature.max() + margin, 0.0)
    outward = np.linspace(0, 1, _TAIL_KNOTS + 1)[1:] ** 2
    knots = np.concatenate(
        [
            (low + (_LOWEST_FEATURE - low) * outward)[::-1],
            np.linspace(low, max(low, high), _INNER_KNOTS),
            max(low, high) * (1 - outward),
        ]
    )
    return knots, _log_ratio(feature, labels, knots)


def mutual_information(feature: Floats, labels: Bools) -> float:
    """Equations 7 to 11, in bits, with the conditional entropy as a mean over the trials."""
    if len(feature) <= _EXACT_TRIALS:
        ratio = _log_ratio(feature, labels, feature)
    else:
        ratio = np.interp(feature, *_tabulate(feature, labels))
    prior = _log_prior_odds(labels)
    return float(_entropy(np.array(prior)) - _entropy(ratio + prior).mean())


def _select_mibif(features: Floats, labels: Bools) -> Ints:
    """The _MIBIF_K columns of trials × features that tell most about the class (equation 12)."""
    information = np.array([mutual_information(column, labels) for column in features.T])
    return np.argsort(-information, kind="stable")[:_MIBIF_K]


def _entropy(log_odds: Floats) -> Floats:
    surprise_a, surprise_b = np.logaddexp(0, -log_odds), np.logaddexp(0, log_odds)
    nats = np.exp(-surprise_a) * surprise_a + np.exp(-surprise_b) * surprise_b
    bits: Floats = nats / np.log(2)
    return bits


# Mutual information-based rough set reduction, MIRSR (section 2.3.2).
#
# The paper cites SPSEC for the membership functions and RSPOP for the reduction, and describes
# neither. Steps 1 and 4 here are equivalents, which may choose other features than the authors'
# code would.
#
# 1. Each feature gets two Gaussian terms, at the two classes' medians. They share one width, from
#    the median absolute deviation.
# 2. The strongest term classifies each trial, which gives the feature's mutual information.
# 3. The best k stay, with k = 2 log₂ of the number of features, rounded: 10 of 36.
# 4. Backward elimination, from the least informative feature, drops those that add nothing to the
#    others. The most informative always stays, and each that stays brings its CSP partner.


def select_mirsr(features: Floats, labels: Ints) -> Ints:
    """The chosen columns of trials × features, most informative first. `labels` are 0 or 1."""
    grades = memberships(features, labels)
    terms = grades.argmax(axis=2)
    information = np.array([discrete_information(column, labels) for column in terms.T])
    # The information comes from counts and often ties; the mean grade in the true class breaks
    # ties.
    clarity = grades[np.arange(len(labels)), :, labels].mean(axis=0)
    n_best = max(1, round(2 * math.log2(features.shape[1])))
    best = np.lexsort((-clarity, -information))[:n_best]
    return best[_reduct(grades[:, best], labels)]


def memberships(features: Floats, labels: Ints) -> Floats:
    """Step 1. Grades in two fuzzy terms, one a class, that sum to 1: trials × features × 2.

    Each term is a Gaussian at its class's median. They share a width, so they cross only once.
    """
    centres = np.stack([np.median(features[labels == label], axis=0) for label in (0, 1)])
    width = _MAD_TO_SD * np.median(np.abs(features - centres[labels]), axis=0)
    width = np.maximum(width, 1e-3 * features.std(axis=0) + 1e-100)
    distances = ((features[:, None] - centres) / width) ** 2
    second = 0.5 + 0.5 * np.tanh((distances[:, 0] - distances[:, 1]) / 4)
    return np.stack([1 - second, second], axis=2)


def discrete_information(terms: Ints, labels: Ints) -> float:
    """Step 2, equations 13 to 15, in bits, from how often each term meets each class."""
    joint = np.bincount(2 * terms + labels, minlength=4).reshape(2, 2) / len(labels)
    independent = np.outer(joint.sum(axis=1), joint.sum(axis=0))
    seen = joint > 0
    return float(joint[seen] @ np.log2(joint[seen] / independent[seen]))


def _reduct(grades: Floats, labels: Ints) -> list[int]:
    """Step 4. The features that remain when the dispensable ones are dropped, last first.

    A feature is dispensable if the others discern the same trials as before, or if the fuzzy
    rules get no fewer trials right without it.
    """
    kept = list(range(grades.shape[1]))
    right = _right_by_rules(grades, labels)
    for feature in reversed(kept[1:]):
        rest = [other for other in kept if other != feature]
        without = _right_by_rules(grades[:, rest], labels)
        if without >= right or _n_discerned(grades[:, rest]) == _n_discerned(grades[:, kept]):
            kept, right = rest, without
    return kept


def _n_discerned(grades: Floats) -> int:
    """How many classes the indiscernibility relation has: distinct rows of strongest terms."""
    return len(np.unique(grades.argmax(axis=2), axis=0))


def _right_by_rules(grades: Floats, labels: Ints) -> int:
    """Leave-one-out count of the trials that the outer-product rule base classifies correctly.

    There is a rule for every combination of terms, weighted by how strongly each class's trials
    fire it. Summed over rules, that is a product over features, so no rule need be listed.
    """
    overlap = np.ones((len(labels), len(labels)))
    for feature in grades.transpose(1, 0, 2):
        overlap *= feature @ feature.T
    np.fill_diagonal(overlap, 0.0)
    members = np.eye(2)[labels]
    others = np.maximum(members.sum(axis=0) - members, 1)
    return int(((overlap @ members / others).argmax(axis=1) == labels).sum())


# Many classes from two-class contrasts (equations 23 to 25).
#
# A contrast is a row with +1 for the classes on one side, −1 for the other and 0 for the rest.


def contrasts_for(rule: Multiclass, order: Ints) -> Ints:
    """Contrasts × classes. `order` lists the classes as divide-and-conquer splits them off."""
    unit = np.eye(len(order), dtype=np.int64)
    if len(order) == 2 or rule == "pw":
        return np.array([a - b for a, b in combinations(unit, 2)])
    if rule == "ovr":
        return 2 * unit - 1
    return np.array(
        [unit[order[i]] - unit[order[i + 1 :]].sum(axis=0) for i in range(len(order) - 1)]
    )


def class_scores(rule: Multiclass, contrasts: Ints, log_odds: Floats) -> Floats:
    """A score a class from each contrast's log odds. The highest is the paper's decision."""
    if len(contrasts) == 1:
        halves: Floats = log_odds[0] * contrasts[0] / 2
        return halves
    if rule == "ovr":
        return log_odds
    signed = log_odds[:, None] * contrasts
    scores: Floats = -(np.logaddexp(0, -signed) * (contrasts != 0)).sum(axis=0)
    # A draw in the vote goes to the earlier class; the tree's path is the one that never lost.
    winner = (
        (signed > 0).sum(axis=0).argmax() if rule == "pw" else (signed < 0).sum(axis=0).argmin()
    )
    scores[winner] = max(scores[winner], np.delete(scores, winner).max() + _WINNERS_LEAD)
    return scores


# FBCSP's inference half, in as few NumPy calls a hop as it can be.


def variances(filters: Floats, covariances: Floats) -> Floats:
    """diag(WᵀΣW): (...) × sets × components, for filters of sets × channels × components."""
    result: Floats = ((covariances @ filters) * filters).sum(axis=-2)
    return result


def shares(filters: Floats, covariances: Floats, floor: float) -> Floats:
    """Equation 3 before its logarithm: each component's share of its band's variance."""
    power = variances(filters, covariances)
    result: Floats = np.maximum(power / (power.sum(axis=-1, keepdims=True) + floor), 1e-300)
    return result


class Classifier:
    """NBPW over the chosen features of every contrast.

    The parameters hold one set of CSP filters for each (contrast, band) in use: `contrast`,
    `band`, `filters`, `patterns` and which components are `chosen`. Each chosen feature has a
    row of `knots` and `log_ratios`.
    """

    def __init__(self, parameters: Parameters) -> None:
        self._filters, self._band = parameters["filters"], parameters["band"]
        self._contrasts = parameters["contrasts"]
        self._rule: Multiclass = get_args(Multiclass)[int(parameters["rule"])]
        n_sets, width = parameters["chosen"].shape
        sets, components = np.nonzero(parameters["chosen"])
        # Shares lie between 0 and 1. Shifting feature j by 2j lays all the tables end to end,
        # so one interpolation serves them all; the shift is added in the numerator.
        shift = 2.0 * np.arange(len(sets))[:, None]
        self._totals = np.repeat(np.eye(n_sets), width, axis=1)[sets]
        self._totals = np.column_stack([self._totals, np.full(len(sets), parameters["floor"])])
        self._parts = np.eye(n_sets * width + 1)[sets * width + components] + shift * self._totals
        self._knots = (np.exp(parameters["knots"]) + shift).ravel()
        self._sums = np.eye(len(self._contrasts))[:, parameters["contrast"][sets]]
        prior_each = (parameters["log_prior_odds"] / self._sums.sum(axis=1)) @ self._sums
        self._terms = (parameters["log_ratios"] + prior_each[:, None]).ravel()
        self._power = np.ones(n_sets * width + 1)  # the last entry stays 1, for the floor
        self.variances = self._power[:-1]  # write here, then call `decide`

    def decide(self) -> Floats:
        shifted = self._parts.dot(self._power) / self._totals.dot(self._power)
        log_odds = self._sums.dot(np.interp(shifted, self._knots, self._terms))
        return class_scores(self._rule, self._contrasts, log_odds)

    def decide_each(self, powers: Floats) -> Floats:
        """`decide` for windows × `variances`."""
        powers = np.column_stack([powers, np.ones(len(powers))])
        shifted = (powers @ self._parts.T) / (powers @ self._totals.T)
        log_odds = np.interp(shifted, self._knots, self._terms) @ self._sums.T
        return np.array([class_scores(self._rule, self._contrasts, each) for each in log_odds])

    def scores(self, covariances: Floats) -> Floats:
        """The classes' scores for one window's bands × channels × channels."""
        self.variances[:] = variances(self._filters, covariances[self._band]).ravel()
        return self.decide()


class FoldedDecoder:
    """With fixed EOG weights all is linear up to the squaring, so the order can be changed.

    Regression and CSP become one matrix, only the components in use are filtered, and the window
    is a ring of each hop's power.
    """

    every = 1

    def __init__(self, parameters: Parameters, layout: Layout) -> None:
        self._classifier = Classifier(parameters)
        self._spatial = layout.correction @ parameters["filters"]
        n_sets, _, width = self._spatial.shape
        self._bank = parameters["bank"][parameters["band"]]
        self._filter = HopFilter(self._bank, width)
        self._flat_spatial = np.hstack(list(self._spatial))
        self._ring = np.zeros((layout.window_hops, n_sets * width))
        self._mean = np.full(layout.window_hops, 1 / (layout.window_hops * HOP))
        self._ones = np.ones(HOP)
        self._oldest = 0

    def restart(self) -> None:
        self._filter.restart()

    def feed(self, hop: Floats) -> None:
        self._power(hop, self._ring[self._oldest])
        self._filter.accept()
        self._oldest = (self._oldest + 1) % len(self._ring)

    def scores(self, window: Window, learn_s: float) -> Floats:
        self._mean.dot(self._ring, self._classifier.variances)
        return self._classifier.decide()

    def rehearse(self, hop: Floats, window: Window) -> Floats:
        self._power(hop, None)
        return self.scores(window, 0.0)

    def scores_of_pieces(self, pieces: Iterable[Piece], learn_s: Floats) -> Floats:
        bank = BlockFilter(self._bank)
        powers = np.concatenate([piece.variances(bank, self._spatial) for piece in pieces])
        return self._classifier.decide_each(powers.reshape(len(powers), -1))

    def _power(self, hop: Floats, out: Floats | None) -> None:
        hop.dot(self._flat_spatial, self._filter.now.flat_samples)
        components = self._filter.preview().flat_samples
        self._ones.dot(components * components, out)


class RefittingDecoder:
    """The plain order, for EOG weights that are refitted on each window."""

    every = 1

    def __init__(self, parameters: Parameters, layout: Layout) -> None:
        used, band = np.unique(parameters["band"], return_inverse=True)
        self._classifier = Classifier(parameters | {"band": band})
        self._bands = BandWindow(parameters["bank"][used], layout)

    def restart(self) -> None:
        self._bands.restart()

    def feed(self, hop: Floats) -> None:
        self._bands.feed(hop)

    def prepare(self) -> None:
        self._bands.prepare()

    def scores(self, window: Window, learn_s: float) -> Floats:
        return self._classifier.scores(self._bands.covariances(window.correction()))


# FBCSP's fitting half: from band covariances to CSP filters and NBPW tables.


def fit_fbcsp(
    covariances: Floats,
    labels: Ints,
    multiclass: Multiclass = "ovr",
    selector: Selector | None = "mibif",
    held_out: Iterable[Bools] = (),
) -> Parameters:
    """Fit on trials × bands × channels × channels and labels 0, 1, ...; see `Classifier`.

    With no `selector` every feature is kept. `held_out` are the folds by which
    divide-and-conquer ranks the classes.
    """
    order = np.arange(labels.max() + 1)
    if multiclass == "dc" and len(order) > 2:
        order = _easiest_first(covariances, labels, selector, held_out)
    contrasts = contrasts_for(multiclass, order)
    rank = min(whitener(band).shape[1] for band in covariances.mean(axis=0))
    # A single component's share of the variance is always 1, so add a constant to the denominator.
    floor = float(rank < 2)
    fitted = [
        _fit_contrast(covariances, sides[labels], 2 if rank >= 4 else 1, floor, selector)
        for sides in contrasts
    ]
    return {name: np.concatenate([part[name] for part in fitted]) for name in fitted[0]} | {
        "contrast": np.repeat(np.arange(len(fitted)), [len(part["band"]) for part in fitted]),
        "contrasts": contrasts,
        "rule": np.array(get_args(Multiclass).index(multiclass)),
        "floor": np.array(floor),
    }


def _fit_contrast(
    covariances: Floats, sides: Ints, n_pairs: int, floor: float, selector: Selector | None
) -> Parameters:
    # Each trial weighs the same whatever its power, so that one artifact cannot steer the filters.
    power = np.einsum("tbii->tb", covariances)
    weights = np.median(power, axis=0) / power
    first, second = (
        np.einsum("tb,tbij->bij", weights * (sides == side)[:, None], covariances)
        / (sides == side).sum()
        for side in (1, -1)
    )
    filters = np.stack([csp_filters(a, b, n_pairs) for a, b in zip(first, second, strict=True)])
    labels = sides[sides != 0] > 0
    features = np.log(shares(filters, covariances, floor))[sides != 0]
    chosen = _choose(features, labels, selector)
    tables = np.array([_tabulate(column, labels) for column in features[:, chosen].T])
    used = np.flatnonzero(chosen.any(axis=1))
    return {
        "band": used,
        "filters": filters[used],
        "patterns": ((first + second) @ filters)[used],
        "chosen": chosen[used],
        "knots": tables[:, 0],
        "log_ratios": tables[:, 1],
        "log_prior_odds": np.array([_log_prior_odds(labels)]),
    }


def _choose(features: Floats, labels: Bools, selector: Selector | None) -> Bools:
    """Bands × components: the features selected, each with its CSP partner."""
    columns = features.reshape(len(features), -1)
    chosen = np.full(columns.shape[1], selector is None)
    if selector == "mibif":
        chosen[_select_mibif(columns, labels)] = True
    elif selector == "mirsr":
        chosen[select_mirsr(columns, labels.astype(np.int64))] = True
    by_band: Bools = chosen.reshape(features.shape[1:])
    return by_band | by_band[:, ::-1]


def _easiest_first(
    covariances: Floats, labels: Ints, selector: Selector | None, held_out: Iterable[Bools]
) -> Ints:
    """The classes ranked by how well each is told from all the others on held-out trials."""
    classes = np.arange(labels.max() + 1)
    correct = np.zeros(len(classes))
    for held in held_out:
        classifier = Classifier(fit_fbcsp(covariances[~held], labels[~held], "ovr", selector))
        for trial, label in zip(covariances[held], labels[held], strict=True):
            correct += (classifier.scores(trial) > 0) == (classes == label)
    return np.argsort(-correct, kind="stable")


# The decoder.


@dataclass(frozen=True, eq=False)
class Component:
    """A feature in use."""

    contrast: str  # the classes that it tells apart
    band_hz: tuple[float, float]
    pattern: Floats  # how its source shows on each EEG channel


def fit(training: Training, settings: DecoderSettings) -> Parameters:
    return fit_bands(training, BANDS_HZ, settings.multiclass, settings.selector)


def fit_bands(
    training: Training,
    bands_hz: Sequence[tuple[float, float]],
    multiclass: Multiclass,
    selector: Selector | None,
) -> Parameters:
    from online_bci.dsp.design import bands_below_nyquist, chebyshev_bank

    bands_hz = bands_below_nyquist(bands_hz, training.layout.rate_hz)
    bank = chebyshev_bank(bands_hz, training.layout.rate_hz)
    hops, trials = training.windows()
    held_out = (held[trials] for held in training.inner_folds())
    covariances, labels = training.covariances(bank, hops), training.labels[trials]
    fitted = fit_fbcsp(covariances, labels, multiclass, selector, held_out)
    return fitted | {"bank": bank, "bands_hz": np.array(bands_hz)}


def load(parameters: Parameters, layout: Layout) -> Decoder:
    return (RefittingDecoder if layout.refit_eog else FoldedDecoder)(parameters, layout)


def components(parameters: Parameters, layout: Layout) -> list[Component]:
    names = [_contrast_name(sides, layout.classes) for sides in parameters["contrasts"].tolist()]
    return [
        Component(
            names[parameters["contrast"][index]],
            tuple(parameters["bands_hz"][parameters["band"][index]].tolist()),
            parameters["patterns"][index, :, component],
        )
        for index, component in np.argwhere(parameters["chosen"])
    ]


def describe(parameters: Parameters, layout: Layout) -> dict[str, str]:
    bands: dict[str, dict[str, None]] = {}
    for component in components(parameters, layout):
        low, high = component.band_hz
        bands.setdefault(component.contrast, {})[f"{low:g}-{high:g}"] = None
    return {f"Bands, {contrast}": ", ".join(used) + " Hz" for contrast, used in bands.items()}


def _contrast_name(sides: list[int], classes: Sequence[str]) -> str:
    others = [name for name, side in zip(classes, sides, strict=True) if side < 0]
    against = "the others" if 1 < len(others) == len(classes) - 1 else " and ".join(others)
    return f"{classes[sides.index(1)]} against {against}"
