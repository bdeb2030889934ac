"""FBCSP's inference half, in as few NumPy calls a hop as it can be."""

from collections.abc import Iterable
from typing import get_args

import numpy as np

from online_bci.arrays import Floats
from online_bci.decoders.fbcsp.multiclass import class_scores
from online_bci.decoders.pieces import Piece
from online_bci.decoders.protocol import Multiclass, Parameters
from online_bci.dsp.block_filter import BlockFilter
from online_bci.dsp.hop_filter import HOP, HopFilter
from online_bci.dsp.window import BandWindow, Layout, Window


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
