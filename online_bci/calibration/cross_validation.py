"""Held-out scores for every part of the tape, and the probabilities that they justify."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from online_bci.arrays import Bools, Floats, Ints
from online_bci.calibration.sources import Progress
from online_bci.decoders.protocol import Decoder, DecoderSettings, Method, Parameters
from online_bci.decoders.training import SCORED_ENDS_S, Training, in_threads

# Decoding every part of the tape with a decoder that was not fitted on that part.

STEP_S = 0.2  # between decoded windows; fine enough for commands and time courses
_SCALING_TRIALS = 40  # enough to compare the scale of two decoders' scores


def fold_of_hops(training: Training) -> np.ndarray:
    """Each hop's fold: that of the latest trial, or of the first for what comes before it."""
    if not len(training.folds):
        return np.zeros(len(training.tape.age), dtype=np.int64)
    latest = np.searchsorted(training.spans[:, 0], np.arange(len(training.tape.age)), "right") - 1
    return training.folds[np.maximum(latest, 0)]


def fit_and_validate(
    method: Method,
    settings: DecoderSettings,
    training: Training,
    fit_eog: Callable[[Bools], Floats],
    progress: Progress,
) -> tuple[Parameters, Floats]:
    """The decoder fitted on all trials, and `out_of_fold_scores` brought to that decoder's scale.

    A decoder that is fitted on fewer trials can give scores several times as large, so
    probabilities that suit the folds' own scores would not suit the final decoder's.
    """
    progress("Fitting on all trials", 0.0)
    parameters = method.fit(training, settings)
    everywhere = _some_windows(training)
    final = _score_ranges(method.load(parameters, training.layout), training, everywhere)
    hop_folds, threaded = fold_of_hops(training), getattr(method, "THREAD_SAFE", False)

    def scaled_scores(fold: int) -> tuple[Ints, Floats]:
        own = training
        if threaded:  # a private cache keeps the results independent of thread order
            own = replace(own, tape=replace(own.tape, cache=dict(own.tape.cache)))
        own, fitted = _fitted_without(fold, method, settings, own, fit_eog)
        # Compare the two decoders' scales only on windows that both were fitted on.
        shared = hop_folds[everywhere] != fold
        sizes = _score_ranges(method.load(fitted, own.layout), own, everywhere[shared])
        usual, wanted = np.median(sizes), np.median(final[shared])
        hops, scores = _held_out_scores(fold, method.load(fitted, own.layout), own)
        return hops, scores * (wanted / usual if usual and wanted else 1.0)

    return parameters, _gathered(training, scaled_scores, in_threads if threaded else map, progress)


def out_of_fold_scores(
    method: Method,
    settings: DecoderSettings,
    training: Training,
    fit_eog: Callable[[Bools], Floats],
    progress: Progress,
) -> Floats:
    """Hops × classes; NaN where the window is not full.

    For each fold, the EOG weights and the whole decoder are fitted on the other folds. Its
    inference half then runs over the held-out stretch from a fresh start, as it would live.
    """

    def scores(fold: int) -> tuple[Ints, Floats]:
        own, fitted = _fitted_without(fold, method, settings, training, fit_eog)
        return _held_out_scores(fold, method.load(fitted, own.layout), own)

    return _gathered(training, scores, map, progress)


def _gathered(
    training: Training,
    scores_of: Callable[[int], tuple[Ints, Floats]],
    run: Callable[..., Iterator[tuple[Ints, Floats]]],
    progress: Progress,
) -> Floats:
    scores = np.full((len(training.tape.age), len(training.layout.classes)), np.nan)
    folds = np.unique(training.folds).tolist()
    results = run(scores_of, folds)
    for number in range(1, len(folds) + 1):
        progress(f"Cross-validating, fold {number} of {len(folds)}", number / (len(folds) + 1))
        hops, held_out = next(results)
        scores[hops] = held_out
    return scores


def _fitted_without(
    fold: int,
    method: Method,
    settings: DecoderSettings,
    training: Training,
    fit_eog: Callable[[Bools], Floats],
) -> tuple[Training, Parameters]:
    """Refit without `fold`: all trials with the new EOG weights, and the decoder's parameters."""
    correction = fit_eog(fold_of_hops(training) != fold)
    refitted = replace(training, layout=replace(training.layout, correction=correction))
    return refitted, method.fit(refitted.subset(training.folds != fold), settings)


def _held_out_scores(fold: int, decoder: Decoder, training: Training) -> tuple[Ints, Floats]:
    """The hops of the fold's full windows, and the most recently computed scores at each."""
    since_full = training.tape.age - training.layout.window_hops
    held = (fold_of_hops(training) == fold) & (since_full >= 0)
    stride = decoder.every * max(1, round(STEP_S / training.layout.hop_s / decoder.every))
    due = since_full % stride == 0
    due[np.argmax(held)] = True
    scored, _ = training.windows(SCORED_ENDS_S)
    # The output that live decoding would hold at each scored window.
    due[scored - since_full[scored] % decoder.every] = True
    computed, filled = np.flatnonzero(held & due), np.flatnonzero(held)
    latest = np.searchsorted(computed, filled, "right") - 1
    return filled, training.decode(decoder, computed)[latest]


def _some_windows(training: Training) -> Ints:
    """The scored windows of a few trials at the start of each fold."""
    folds = np.unique(training.folds)
    some = [
        np.flatnonzero(training.folds == fold)[: _SCALING_TRIALS // len(folds)] for fold in folds
    ]
    return training.subset(np.sort(np.concatenate(some))).windows(SCORED_ENDS_S)[0]


def _score_ranges(decoder: Decoder, training: Training, hops: Ints) -> Floats:
    """The range of the class scores in each window."""
    sizes: Floats = np.ptp(training.decode(decoder, hops, adapt=False), axis=1)
    return sizes


# Turning a decoder's scores into calibrated probabilities.

_LEAST = 1e-3  # divided by the scores' spread; near-uniform, yet the top class stays on top
_MOST = 1e3
_GUESSING_Z = 1.28  # standard errors: the 90th percentile of accuracy under guessing


def probabilities_of(scores: Floats, sharpness: float) -> Floats:
    result: Floats = softmax(sharpness * scores, axis=1)
    return result


def fit_sharpness(scores: Floats, labels: Ints, n_trials: int, n_folds: int | None = None) -> float:
    """The inverse temperature at which mean top probability equals accuracy, out of fold.

    A positive factor on all scores cannot change which is highest. Unlike the usual maximum
    likelihood fit, matching the means is robust to the few huge scores that artifacts give. With
    `n_folds`, the target is the expected accuracy of the decoder that is fitted on all folds.
    """
    n_classes = scores.shape[1]
    spread = max(float(np.ptp(scores, axis=1).mean()), 1e-12)
    accuracy = (scores.argmax(axis=1) == labels).mean()
    target = _shrunk_to_chance(accuracy, n_trials, n_classes)
    if n_folds:
        target = _with_more_trials(target, n_folds / (n_folds - 1), n_classes)

    def excess(log_sharpness: float) -> float:
        top = probabilities_of(scores / spread, np.exp(log_sharpness)).max(axis=1)
        return float(top.mean() - target)

    low, high = np.log(_LEAST), np.log(_MOST)
    if excess(low) >= 0 or excess(high) <= 0:
        return _LEAST / spread
    return float(np.exp(brentq(excess, low, high)) / spread)


def _shrunk_to_chance(accuracy: float, n_trials: int, n_classes: int) -> float:
    """Accuracy shrunk towards chance: fully if not significant, else more with fewer trials."""
    chance = 1 / n_classes
    lead, luck = accuracy - chance, _GUESSING_Z * (chance * (1 - chance) / n_trials) ** 0.5
    if lead <= luck:
        return chance
    return chance + lead * min(1 - (luck / lead) ** 4, n_trials / (n_trials + 2 * n_classes))


def _with_more_trials(accuracy: float, times: float, n_classes: int) -> float:
    """The accuracy to expect with `times` as many training trials.

    A weak decoder's margin over chance grows as the square root of the number of trials, and a
    strong one's more slowly. So the root scales the ratio of that margin to the error rate.
    """
    chance = 1 / n_classes
    lead = (accuracy - chance) * math.sqrt(times)
    return chance + (1 - chance) * lead / (lead + 1 - accuracy)
