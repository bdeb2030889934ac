"""Fitting the intent detector: a linear discriminant of each movement against all idle time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from online_bci.arrays import Bools, Floats, Ints
from online_bci.decoders.protocol import Parameters
from online_bci.decoders.riemann import geometry
from online_bci.decoders.riemann.discriminant import class_means, discriminant, pair_weights
from online_bci.decoders.training import Training, hop_at, in_threads
from online_bci.dsp.filters import HOP
from online_bci.engine import intent
from online_bci.engine.intent import Accumulator, Look, QuietSpell, decoder_odds, movements_of
from online_bci.engine.novelty import fit_guards

SMOOTHING_S = 1.0

_UNUSED = -1
_MOST_CHANNELS = 24
_FIRST_END_S, _LINGER_S = 1.1, 0.5  # imagery starts and stops some time after it is told to
_FEWEST_IDLE_S = 12.0
_EXAMPLE_STRIDE, _MOST_EXAMPLES = 3, 2400
_EXAMPLE_MEMORY_S = 0.6  # examples are smoothed, so that noise counts as it will in the evidence
_FOLD_MARGIN_S = 3.0  # a look and its smoothing reach this far back
_REST_STRETCH_S = 10.0
_FEWEST_EXAMPLES = 10  # of true rest and of pauses, for the two to be told apart
# True rest must score under the pauses by this range of shares of imagery's lead over them.
_REST_MARGINS = (0.3, 0.7)
_QUIET_COST, _QUIET_MEMORY_S = 0.3, 60.0  # standard deviations, after a long spell with no imagery
_QUIET_COST_FOR_A_DAY = 0.5
_REST_NOISE = 0.4  # standard deviations by which the median of half a minute strays
_BUSY_SWING = 0.03  # the share of busy time moves by this much within a calibration
_LEAST_BUSY_GAP = 0.1  # a weak detector cannot tell such a spell from a calibration
_REFERENCE_LOOKS = 150
_RIDGE = 0.012
# Weights of the decoder's log odds against rest and against other movements; the detector's is 1.
_REST_WEIGHT, _CLASS_WEIGHT = 0.3, 0.6
_LEAST_ODDS = 0.3  # floor on the spread of those odds, so that a weak decoder is not amplified
_IDLE_SPREAD = 1.3  # standard deviations from the median to the 90th percentile
_BATCH = 64


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The looks over the whole tape, each scored by a detector fitted without its fold."""

    hops: Ints
    passed: Bools  # the signal was good, unbroken since the previous look, and like calibration's
    idle: Bools
    at_rest: Bools  # idle in a block of true rest
    penalties: Floats  # what the guards take off the evidence
    scores: Floats  # looks × movements
    probabilities: Floats  # looks × movements: the decoder's
    step_s: float

    def distances(
        self, kept: Sequence[int] | None = None, *, for_a_day: bool = False
    ) -> tuple[Floats, Parameters]:
        """The `kept` movements' leads, standardised on idle time; and the constants of that.

        A model `for_a_day` will mostly meet rest, so it starts as after a quiet spell.
        """
        columns = slice(None) if kept is None else list(kept)
        leads, busy = self._leads(columns)
        # Spread is taken from the upper tail: bursts of idle rhythm stretch the lower one.
        centre, high = np.quantile(leads[self.idle].max(axis=1), [0.5, 0.9])
        spread = max(high - centre, 1e-3) / _IDLE_SPREAD
        usual = busy[self.passed].mean()
        gap = max(usual - busy[self.idle].mean(), _LEAST_BUSY_GAP)
        if self.at_rest.any():
            # Rest is too short to move the count of false commands by much, so it moves the centre.
            centre = max(centre, np.median(leads[self.at_rest].max(axis=1)) - _REST_NOISE * spread)
        cost = _QUIET_COST_FOR_A_DAY if for_a_day else _QUIET_COST
        first = usual - (gap + _BUSY_SWING) * for_a_day
        quiet = np.array([usual - _BUSY_SWING, cost / gap, cost, first, _QUIET_MEMORY_S])
        penalties = self.penalties.copy()
        spell = QuietSpell(quiet, self.step_s)
        penalties[self.passed] += [*map(spell.step, busy[self.passed].tolist())]
        constants = {"idle_level": np.array([centre, spread]), "quiet": quiet}
        return (leads - centre) / spread - penalties[:, None], constants

    def _leads(self, columns: slice | list[int]) -> tuple[Floats, Floats]:
        """The leads, and `Accumulator.busy`, at each look."""
        scores, probabilities = self.scores[:, columns], self.probabilities[:, columns]
        accumulator = Accumulator(scores.shape[1], SMOOTHING_S, self.step_s)
        leads, busy = np.zeros_like(scores), np.zeros(len(scores))
        rows = zip(self.passed.tolist(), scores.tolist(), probabilities.tolist(), strict=True)
        for index, (passed, *look) in enumerate(rows):
            if passed:
                leads[index], busy[index] = accumulator.step(*look), accumulator.busy
            else:
                accumulator.clear()
        return leads, busy


def fit_intent(
    training: Training,
    probabilities: Floats,
    idle: Bools,
    at_rest: Bools,
    eyes_closed: Bools,
    hop_folds: Ints,
    kept: Parameters | None = None,
) -> tuple[Parameters, HeldOut] | None:
    """The detector but for `HeldOut.distances`, and held-out scores; None with little idle time.

    The arrays have a row for each hop: the decoder's out-of-fold output, whether the window holds
    no imagery, whether it is true rest, whether it lies in a block with closed eyes, and its fold.
    With `kept`, an earlier detector, its weights stay and all else is fitted. If it has none, the
    evidence comes from the decoder alone.
    """
    layout, tape, movements = training.layout, training.tape, movements_of(training.layout.classes)
    every, since_full = intent.hops_between_looks(layout), tape.age - layout.window_hops
    hops, step_s = np.flatnonzero(tape.ok & (since_full % every == 0)), every * layout.hop_s
    states = _states(training, idle)[hops]
    if (states == len(movements)).sum() * step_s < _FEWEST_IDLE_S:
        return None
    seen = ~eyes_closed[hops]
    fitted, looks = _looks(training, hops, seen)
    limits, familiar, penalties = fit_guards(
        looks, seen, np.where(states < len(movements), states, -1), at_rest[hops], step_s
    )
    states[~(familiar & seen)] = _UNUSED

    rest = at_rest[hops] & (states == len(movements))
    if kept is None:
        folds = _rest_shared_out(hop_folds[hops], rest, step_s)
        found = _discriminants(training, hops, looks.shape, states, rest, folds, fitted["channels"])
    else:
        nothing = np.zeros((len(movements), looks.shape.shape[1]))
        weights = kept["weights"] if "band_rows" in kept else nothing
        found = weights, np.zeros(len(movements)), looks.shape @ weights.T
    if found is None:
        return None
    weights, bias, scores = found
    # Standardise the detector's and the decoder's scores, mix them, and standardise the mix.
    resting, held_out = states == len(movements), probabilities[hops]
    odds = decoder_odds(held_out, movements)
    own = 1 / np.maximum(scores[resting].std(axis=0), 1e-9)
    theirs = np.vstack(
        [np.full(len(movements), _REST_WEIGHT), _CLASS_WEIGHT * np.eye(len(movements))]
    )
    theirs /= np.where(
        odds.any(axis=0), np.maximum(odds[resting].std(axis=0), _LEAST_ODDS), np.inf
    )[:, None]
    mixed = own * scores + odds @ theirs
    centre, spread = mixed[resting].mean(axis=0), np.maximum(mixed[resting].std(axis=0), 1e-9)
    fitted |= limits | {
        # Copies are in C order, as loaded arrays are, so a saved model rounds in the same way.
        "weights": (weights * (own / spread)[:, None]).copy(),
        "odds_weights": (theirs / spread).T.copy(),
        "bias": (own * bias - centre) / spread,
    }
    passed = familiar & (np.diff(hops, prepend=hops[0] - every) == every)
    standard = (mixed - centre) / spread
    return fitted, HeldOut(
        hops, passed, resting, rest, penalties, standard, held_out[:, movements], step_s
    )


def _states(training: Training, idle: Bools) -> Ints:
    """For each hop: its movement's index, the number of movements if it is idle, or _UNUSED."""
    rate_hz, movements = training.layout.rate_hz, movements_of(training.layout.classes)
    states = np.where(idle, len(movements), _UNUSED)
    starts = hop_at(training.cues, _FIRST_END_S, rate_hz)
    stops = hop_at(training.cues, training.durations_s + _LINGER_S, rate_hz) + 1
    for start, stop, end, label in zip(
        starts, stops, training.spans[:, 1], training.labels.tolist(), strict=True
    ):
        if label in movements:
            states[start : min(stop, end)] = movements.index(label)
    return states


def _rest_shared_out(folds: Ints, at_rest: Bools, step_s: float) -> Ints:
    """`folds`, with true rest cut into stretches that go to the folds in turn.

    In one fold it would be scored by a detector that knew no rest, unlike the final one.
    """
    numbers = np.unique(folds)
    stretch = (np.cumsum(at_rest) * step_s / _REST_STRETCH_S).astype(np.int64)
    return np.where(at_rest, numbers[stretch % len(numbers)], folds)


def _looks(training: Training, hops: Ints, seen: Bools) -> tuple[Parameters, Look]:
    """The features' parameters, which are fitted without labels; and the looks at `hops`."""
    layout = training.layout
    samples = training.tape.hops.reshape(-1, layout.n_channels)
    windows = sliding_window_view(samples, layout.window_hops * HOP, axis=0)[::HOP].mT
    fitted: Parameters = {
        "band_rows": intent.design_band_rows(layout),
        "channels": _channels(layout.eeg),
    }

    def signals(some: Ints) -> Floats:
        return intent.band_signals(
            windows[some + 1 - layout.window_hops], fitted["band_rows"], layout
        )

    typical = hops[seen][:: max(1, int(seen.sum()) // _REFERENCE_LOOKS)]
    covariances = geometry.loaded(intent.covariances_of(signals(typical), fitted))
    fitted["whiteners"] = geometry.power(
        geometry.log_euclidean_mean(covariances, np.ones(len(typical))), -0.5
    )

    parts = intent.look_at(signals(hops[:1]), fitted)
    looks = Look._make(np.empty((len(hops), *part.shape[1:]), np.float32) for part in parts)

    def fill(start: int) -> None:
        batch = slice(start, start + _BATCH)
        looks.log_powers[batch], looks.shape[batch] = intent.look_at(signals(hops[batch]), fitted)

    list(in_threads(fill, range(0, len(hops), _BATCH)))
    return fitted, looks


def _channels(names: Sequence[str]) -> Ints:
    """The channels nearest the motor cortex; or evenly spaced ones, if the names are unknown."""
    # Golden-ratio sequence: any first n are evenly spread.
    spread = np.arange(len(names)) * 0.618 % 1
    return np.sort(np.lexsort((spread, -np.diag(pair_weights(names))))[:_MOST_CHANNELS])


def _discriminants(
    training: Training,
    hops: Ints,
    shapes: Floats,
    states: Ints,
    at_rest: Bools,
    folds: Ints,
    channels: Ints,
) -> tuple[Floats, Floats, Floats] | None:
    """Weights and biases fitted on all examples, and each look's out-of-fold scores."""
    layout, n_states = training.layout, len(movements_of(training.layout.classes)) + 1
    pairs = pair_weights([layout.eeg[index] for index in channels]) ** 2
    prior: Floats = np.tile(pairs[np.triu_indices(len(pairs))], len(intent.BANDS_HZ)).astype(
        np.float32
    )
    gain = -np.expm1(-intent.hops_between_looks(layout) * layout.hop_s / _EXAMPLE_MEMORY_S)
    usable = np.flatnonzero(states != _UNUSED)
    chosen = usable[:: max(_EXAMPLE_STRIDE, -(-len(usable) // _MOST_EXAMPLES))]
    examples = prior * np.hstack(
        [intent.running_mean(strip, gain)[chosen] for strip in intent.in_strips(shapes)]
    )
    labels, shares = states[chosen], np.ones(len(chosen))
    if training.weights is not None:
        trials = np.searchsorted(training.spans[:, 0], hops[chosen], "right") - 1
        shares *= training.weights[np.maximum(trials, 0)]

    def fit(among: Bools) -> tuple[Floats, Floats]:
        weights, bias = _against_idle(
            examples[among], labels[among], at_rest[chosen][among], shares[among]
        )
        return weights * prior, bias

    margin = round(_FOLD_MARGIN_S / layout.hop_s)
    earlier = folds[np.searchsorted(hops, hops[chosen] - margin)]
    numbers = np.unique(folds)
    others = [(folds[chosen] != fold) & (earlier != fold) for fold in numbers]
    if any(np.bincount(labels[among], minlength=n_states).min() < 2 for among in others):
        return None
    *partial, (weights, bias) = in_threads(fit, [*others, np.full(len(chosen), True)])
    scores = np.empty((len(hops), n_states - 1))
    for fold, (own, offset) in zip(numbers, partial, strict=True):
        scores[folds == fold] = (shapes @ own.T.astype(np.float32))[folds == fold] + offset
    return weights, bias, scores


def _against_idle(
    rows: Floats, states: Ints, at_rest: Bools, shares: Floats
) -> tuple[Floats, Floats]:
    """Each movement's weights and bias against the last state, which is idle time.

    Pauses are not rest: in them the rhythms rebound, so rest can look like imagery beside them.
    Pooled, half a minute of rest would count for little; and as the only idle time, it would teach
    the difference between a task and no task. So imagery is set against the pauses, and the weights
    then turn as little as puts true rest under the pauses.
    """
    idle = int(states.max())
    apart = min(at_rest.sum(), ((states == idle) & ~at_rest).sum()) >= _FEWEST_EXAMPLES
    groups = states + at_rest * apart
    each, _ = discriminant(rows, groups, _RIDGE, shares)
    means = class_means(rows, groups, shares)
    weights = each[:idle] - each[idle]
    weights /= np.maximum((rows @ weights.T).std(axis=0), 1e-12)[:, None]
    # Add the mean over movements: they have much in common, and trials are few.
    weights += weights.mean(axis=0)
    if apart:
        rest, imagery = means[-1] - means[idle], means[:idle] - means[idle]
        away = each[-1] - each[idle]  # the way that moves rest most for the least noise
        # Rest far under the pauses is more likely another day's signal, which must not go silent.
        for margin, wrong_side in zip(_REST_MARGINS, (np.maximum, np.minimum), strict=True):
            gaps = rest + margin * imagery
            excess = wrong_side((weights * gaps).sum(axis=1), 0.0)
            weights -= (excess / np.maximum(gaps @ away, 0.1 * rest @ away + 1e-12))[:, None] * away
    return weights, -weights @ means[idle]
