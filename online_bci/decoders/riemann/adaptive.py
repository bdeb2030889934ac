"""`--decoder riemann`: classifiers of band covariances, as decoders that adapt to drift."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from online_bci.arrays import Floats, Ints
from online_bci.decoders.protocol import Decoder, DecoderSettings, Parameters, prefixed, shaped
from online_bci.decoders.riemann.classifiers import (
    CSP,
    FoldedClassifier,
    fit_csp,
    fit_tangent,
    tangent_scores,
)
from online_bci.decoders.riemann.discriminant import channels_to_use
from online_bci.decoders.riemann.examples import examples_from, filter_bank, narrowed, on_channels
from online_bci.decoders.training import SCORED_ENDS_S, Piece, Training
from online_bci.dsp.filters import HOP, BlockFilter
from online_bci.dsp.window import BandWindow, Layout, Window, corrected
from online_bci.frame import REST

_TIME_CONSTANT_S = 60.0  # a class that is held for 30 s keeps 61 % of its margin
_LARGEST_STEP = 4.0  # times the scores' usual spread

_WIDE = 32  # channels
_WIDE_PERIOD_S = 0.08  # between two computations on a wider montage

# For `Handover`.
_RECENT_S = 150.0  # adaptation has all but forgotten what came earlier
_HALF_LIFE_TRIALS = 10.0
# A few trials estimate the lean (class bias) roughly, so only this share is removed.
_LEAN_SHARE = 0.5

_LOUDEST_HOP = 4.0  # limit of the linear correction: a hop's power over the window's mean hop

THREAD_SAFE = True
_NAMED_CHANNELS = 6


def fit(training: Training, settings: DecoderSettings) -> Parameters:
    return fit_adaptive(training)


def fit_adaptive(training: Training, csp_share: float = 0.0) -> Parameters:
    """The tangent-space classifier, with CSP blended in for this share of the scores."""
    layout = training.layout
    bands_hz, bank = filter_bank(layout.rate_hz)
    channels = channels_to_use(layout.eeg)
    names = [layout.eeg[index] for index in channels]
    examples = examples_from(training, bank, channels)
    usual = examples.regular if examples.regular.any() else ~examples.regular
    fitted, scores = fit_tangent(examples, names)
    if csp_share:
        csp, own = fit_csp(examples, names)
        gain = csp_share / (1 - csp_share) * _spread_of(scores[usual]) / _spread_of(own[usual])
        fitted |= prefixed(csp | {name: gain * csp[name] for name in ("weights", "bias")}, CSP)
        scores += gain * own
    rest = layout.classes.index(REST) if REST in layout.classes else None
    drift = fit_drift(scores[usual], None if rest is None else scores[examples.states == rest])
    return fitted | drift | {"bands_hz": bands_hz, "bank": bank, "channels": channels}


def load(parameters: Parameters, layout: Layout) -> Decoder:
    if "whiteners" in parameters:  # a format-1 model
        return AdaptiveDecoder(partial(tangent_scores, parameters), parameters, layout)
    if layout.refit_eog:
        return AdaptiveDecoder(FoldedClassifier(parameters), parameters, layout)
    return AheadDecoder(parameters, layout)


def describe(parameters: Parameters, layout: Layout) -> dict[str, str]:
    squares = parameters["weights"] ** 2
    shares = squares / (squares.sum() or 1.0)
    bands = zip(parameters["bands_hz"].tolist(), shares.sum(axis=(0, 2, 3)), strict=True)
    by_channel = shares.sum(axis=(0, 1, 2))
    names = [layout.eeg[index] for index in parameters["channels"]]
    lines = {
        "Weight by band": ", ".join(f"{low:g}-{high:g} Hz {s:.0%}" for (low, high), s in bands),
        "Heaviest channels": ", ".join(
            f"{names[i]} {by_channel[i]:.0%}" for i in np.argsort(-by_channel)[:_NAMED_CHANNELS]
        ),
    }
    if len(names) < len(layout.eeg):
        lines["Channels decoded"] = f"{len(names)} of {len(layout.eeg)}; choose with --channels"
    return lines


def fit_drift(usual: Floats, resting: Floats | None) -> Parameters:
    """`usual` has scores from all through the calibration; `resting`, from any rest trials."""
    centre = usual.mean(axis=0)
    to_rest = np.zeros_like(centre) if resting is None else resting.mean(axis=0) - centre
    return {"centre": centre, "to_rest": to_rest, "spread": np.array(_spread_of(usual))}


def _spread_of(scores: Floats) -> float:
    return math.sqrt(scores.var(axis=0).sum()) or 1.0


class Drift:
    """Subtracts the drift from scores, and scales them to a spread of about 1.

    It learns without labels, and must not cancel sustained imagery or rest. The classifiers are
    linear, so a drift of their features is a shift of their scores: the running mean of the scores,
    minus that mean at calibration.
    """

    def __init__(self, parameters: Parameters) -> None:
        self._spread = float(parameters["spread"])
        self._centre = parameters["centre"] / self._spread
        self._to_rest = parameters["to_rest"] / self._spread
        self._rest_share = self._to_rest / (self._to_rest.dot(self._to_rest) or 1.0)
        # Only a decoder that takes over from another has these two; see `Handover`.
        self._shift, self._lean = (
            shaped(parameters, name, len(self._centre)) if name in parameters else 0 * self._centre
            for name in ("shift", "lean")
        )
        self._offset = self._offset_now()
        self._pending: tuple[Floats, float] | None = None  # scores not yet learned from

    @property
    def shift(self) -> Floats:
        """How far the scores' running mean has moved since calibration."""
        self.prepare()
        return self._shift

    def __call__(self, scores: Floats, learn_s: float) -> Floats:
        self.prepare()
        scores = scores / self._spread
        if learn_s:
            self._pending = scores, learn_s
        return scores - self._offset

    def prepare(self) -> None:
        """Update the running mean with the last scores. Deferred until their frame has left."""
        if self._pending is None:
            return
        (scores, learn_s), self._pending = self._pending, None
        step = scores - self._centre - self._shift
        if math.isfinite(size := math.sqrt(step.dot(step))):
            gain = -math.expm1(-learn_s / _TIME_CONSTANT_S)
            self._shift = self._shift + gain / max(size / _LARGEST_STEP, 1.0) * step
        self._offset = self._offset_now()

    def _offset_now(self) -> Floats:
        # Resting more than at calibration moves the mean towards that of rest. This component is
        # not drift: subtracting it would turn a long rest into commands.
        resting = min(max(self._shift.dot(self._rest_share), 0.0), 1.0)
        offset: Floats = self._shift - resting * self._to_rest + self._lean
        return offset


class AdaptiveDecoder:
    """`classifier` takes (...) × bands × channels × channels, and gives (...) × classes."""

    def __init__(
        self, classifier: Callable[[Floats], Floats], parameters: Parameters, layout: Layout
    ) -> None:
        channels = parameters["channels"]
        self.every = max(1, round(_WIDE_PERIOD_S / layout.hop_s)) if len(channels) > _WIDE else 1
        self._classifier, self._drift = classifier, Drift(parameters)
        self._bank, self._spatial = parameters["bank"], layout.correction[:, channels]
        narrow, columns = narrowed(layout, channels)
        if layout.refit_eog:
            self._refitted, inlet = np.ix_(columns, channels), np.eye(layout.n_channels)[:, columns]
        else:  # fixed EOG weights commute with the filters
            self._refitted, inlet = (), self._spatial
            narrow = replace(narrow, correction=np.eye(len(channels)))
        # At this scale the window's sums of products are its covariances.
        self._inlet = inlet / math.sqrt(layout.window_hops * HOP)
        self._bands = BandWindow(self._bank, narrow)

    def restart(self) -> None:
        self._bands.restart()

    def prepare(self) -> None:
        self._bands.prepare()
        self._drift.prepare()

    def feed(self, hop: Floats) -> None:
        self._bands.feed(hop.dot(self._inlet))

    def scores(self, window: Window, learn_s: float) -> Floats:
        covariances = self._bands.products()
        if self._refitted:
            covariances = corrected(covariances, window.correction()[self._refitted])
        return self._drift(self._classifier(covariances), learn_s)

    def scores_of_pieces(self, pieces: Iterable[Piece], learn_s: Floats) -> Floats:
        bank = BlockFilter(self._bank)
        raw = [self._classifier(piece.covariances(bank, self._spatial)) for piece in pieces]
        return np.array(list(map(self._drift, np.concatenate(raw), learn_s.tolist())))


class AheadDecoder(AdaptiveDecoder):
    """Hides the cost of scoring in the wait for the next hop. It needs fixed EOG weights.

    The next window is scored in advance, with the last hop standing in for the one to come. When
    that arrives, a first-order correction for the difference takes one matrix product. A hop with
    too much power for that approximation is scored in full.
    """

    def __init__(self, parameters: Parameters, layout: Layout) -> None:
        self._folded = FoldedClassifier(parameters)
        super().__init__(self._folded, parameters, layout)
        self._window_hops, self._unscored = layout.window_hops, 0
        self._now: tuple[Floats, Floats] | None = None
        self._next: tuple[Floats, Floats] | None = None

    def prepare(self) -> None:
        self._drift.prepare()
        if self._next is None and self._unscored + 1 >= self.every:
            self._next = self._linearised(ago=0)

    def feed(self, hop: Floats) -> None:
        super().feed(hop)
        self._now, self._next = self._next, None
        self._unscored += 1

    def rehearse(self, hop: Floats, window: Window) -> Floats | None:
        products = self._bands.rehearse(hop.dot(self._inlet))
        if self._next is None:
            return None
        intercepts, slopes = self._next
        return self._drift(intercepts + slopes.dot(products.ravel())[:-1], 0.0)

    def scores(self, window: Window, learn_s: float) -> Floats:
        self._unscored = 0
        intercepts, slopes = self._now or self._linearised(ago=1)
        gains = slopes.dot(self._bands.hop_products(0, 1).ravel())
        if gains[-1] * self._window_hops > _LOUDEST_HOP:
            return super().scores(window, learn_s)
        return self._drift(intercepts + gains[:-1], learn_s)

    def _linearised(self, ago: int) -> tuple[Floats, Floats]:
        """Intercepts and slopes of the scores in a new hop's products, from the hops before it."""
        last = self._bands.hop_products(ago, 1)
        guess = self._bands.hop_products(ago, self._window_hops - 1) + last
        scores, slopes = self._folded.with_slopes(guess)
        return scores - slopes[:-1].dot(last.ravel()), slopes


class Handover:
    """Lets a refitted `riemann` or `auto` decoder take over in the middle of a sitting.

    It follows one sitting, in which the trials' classes become known after they are decoded. Each
    method takes the sitting's trials so far, and none of an earlier day.
    """

    def __init__(self) -> None:
        self._scores: list[Floats] = []
        self._labels: list[int] = []

    def note(self, parameters: Parameters, sitting: Training) -> None:
        """Score the newest trial with the decoder that was running, and was not fitted on it."""
        own, _ = sitting.subset(np.array([-1])).windows(SCORED_ENDS_S)
        if len(own := own[sitting.tape.ok[own]]):
            hops = np.union1d(_recent_windows(sitting), own)
            _, scores = _replayed(parameters, sitting, hops)
            self._scores.append(scores[np.isin(hops, own)].mean(axis=0))
            self._labels.append(int(sitting.labels[-1]))

    def continued(self, parameters: Parameters, sitting: Training) -> Parameters:
        """`parameters` plus the drift as if they had run all along, and the noted class bias."""
        drift, _ = _replayed(parameters, sitting, _recent_windows(sitting))
        lean = np.zeros(len(sitting.layout.classes))
        if self._scores:
            weights = 0.5 ** (np.arange(len(self._scores))[::-1] / _HALF_LIFE_TRIALS)
            by_class = np.eye(len(lean))[:, self._labels] * weights
            # The classes count alike, and one that has few recent trials is drawn towards 0.
            means = by_class @ self._scores / (by_class.sum(axis=1, keepdims=True) + 1)
            lean = _LEAN_SHARE * means.mean(axis=0)
        return parameters | {"shift": drift.shift, "lean": lean}


def _recent_windows(sitting: Training) -> Ints:
    hop_s = sitting.layout.hop_s
    hops = sitting.owned_hops(round(1 / hop_s))
    recent: Ints = hops[hops > sitting.spans[-1, 1] - _RECENT_S / hop_s]
    return recent


def _replayed(parameters: Parameters, sitting: Training, hops: Ints) -> tuple[Drift, Floats]:
    """Adaptation from a fresh start over these windows, and their scores."""
    drift = Drift({k: v for k, v in parameters.items() if k not in ("shift", "lean")})
    covariances = on_channels(sitting, parameters["channels"]).covariances(parameters["bank"], hops)
    raw = list(FoldedClassifier(parameters)(covariances)) if len(hops) else []
    return drift, np.array(list(map(drift, raw, sitting.learning_s(hops).tolist())))
