"""Decoding every part of the tape with a decoder that was not fitted on that part."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from online_bci.arrays import Bools, Floats
from online_bci.decoders.protocol import DecoderSettings, Method
from online_bci.decoders.training import SCORED_ENDS_S, Training
from online_bci.recordings.inputs import Progress

STEP_S = 0.2  # between the scored windows, this is fine enough for commands and time courses


def fold_of_hops(training: Training) -> np.ndarray:
    """Each hop's fold: that of the latest trial, or of the first for what comes before it."""
    latest = np.searchsorted(training.spans[:, 0], np.arange(len(training.tape.age)), "right") - 1
    return training.folds[np.maximum(latest, 0)]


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
    layout, age = training.layout, training.tape.age
    since_full, hop_folds = age - layout.window_hops, fold_of_hops(training)
    scores = np.full((len(age), len(layout.classes)), np.nan)
    scored, _ = training.windows(SCORED_ENDS_S)
    folds = np.unique(training.folds)
    for done, fold in enumerate(folds):
        progress(f"Cross-validating, fold {done + 1} of {len(folds)}", done / len(folds))
        refitted = replace(training, layout=replace(layout, correction=fit_eog(hop_folds != fold)))
        parameters = method.fit(refitted.subset(training.folds != fold), settings)
        decoder = method.load(parameters, refitted.layout)

        held = (hop_folds == fold) & (since_full >= 0)
        stride = decoder.every * max(1, round(STEP_S / layout.hop_s / decoder.every))
        due = since_full % stride == 0
        due[np.argmax(held)] = True
        due[scored - since_full[scored] % decoder.every] = True  # what live would be holding
        computed, filled = np.flatnonzero(held & due), np.flatnonzero(held)
        latest = np.searchsorted(computed, filled, "right") - 1
        scores[filled] = refitted.decode(decoder, computed)[latest]
    return scores
