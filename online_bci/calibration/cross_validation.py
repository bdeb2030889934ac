"""Decoding every part of the tape with a decoder that was not fitted on that part."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from online_bci.arrays import Bools, Floats, Ints
from online_bci.decoders.protocol import Decoder, DecoderSettings, Method, Parameters
from online_bci.decoders.threads import in_threads
from online_bci.decoders.training import SCORED_ENDS_S, Training
from online_bci.recordings.inputs import Progress

STEP_S = 0.2  # between decoded windows; fine enough for commands and time courses
_SCALING_TRIALS = 40  # enough to compare the scale of two decoders' scores


def fold_of_hops(training: Training) -> np.ndarray:
    """Each hop's fold: that of the latest trial, or of the first for what comes before it."""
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
