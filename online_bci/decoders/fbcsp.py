"""`--decoder fbcsp`: filter-bank common spatial patterns (Ang et al. 2012)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import get_args

import numpy as np

from online_bci.arrays import Bools, Floats, Ints
from online_bci.decoders.feature_selection import log_prior_odds, select_mibif, tabulate
from online_bci.decoders.protocol import Decoder, DecoderSettings, Multiclass, Parameters, Selector
from online_bci.decoders.spatial_filters import csp_filters, whitener
from online_bci.decoders.training import Piece, Training
from online_bci.dsp.filters import HOP, BlockFilter, HopFilter
from online_bci.dsp.window import BandWindow, Layout, Window

# Many classes from two-class contrasts (Ang et al. 2012, equations 23 to 25).
#
# A contrast is a row with +1 for the classes on one side, −1 for the other and 0 for the rest.

_LEAD = 0.01  # by which the rule's winner is put ahead, where the soft scores favour another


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
    scores[winner] = max(scores[winner], np.delete(scores, winner).max() + _LEAD)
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
    tables = np.array([tabulate(column, labels) for column in features[:, chosen].T])
    used = np.flatnonzero(chosen.any(axis=1))
    return {
        "band": used,
        "filters": filters[used],
        "patterns": ((first + second) @ filters)[used],
        "chosen": chosen[used],
        "knots": tables[:, 0],
        "log_ratios": tables[:, 1],
        "log_prior_odds": np.array([log_prior_odds(labels)]),
    }


def _choose(features: Floats, labels: Bools, selector: Selector | None) -> Bools:
    """Bands × components: the features selected, each with its CSP partner."""
    columns = features.reshape(len(features), -1)
    chosen = np.full(columns.shape[1], selector is None)
    if selector == "mibif":
        chosen[select_mibif(columns, labels)] = True
    elif selector == "mirsr":
        from online_bci.decoders.feature_selection import select_mirsr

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


# `--decoder fbcsp`.

THREAD_SAFE = True
BANDS_HZ = tuple((float(low), low + 4.0) for low in range(4, 40, 4))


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
