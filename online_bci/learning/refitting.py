"""One fit of a whole model on what a learner remembers."""

from dataclasses import replace

import numpy as np

from online_bci.arrays import Ints
from online_bci.calibration.assembly import LEARNING_DECODER, model_around
from online_bci.calibration.cross_validation import fit_and_validate
from online_bci.calibration.memory import Memory
from online_bci.calibration.preparation import prepare_memory
from online_bci.calibration.trials import folds_of, sound_trials
from online_bci.decoders.protocol import DecoderSettings
from online_bci.decoders.registry import method_named
from online_bci.engine.model import EogMode, Model
from online_bci.errors import UserError
from online_bci.recordings.inputs import no_progress
from online_bci.scoring.cue_table import CueTable

FEWEST_TRIALS = 3  # of a class: two to fit on, while one is held out
_HALF_LIFE_TRIALS = 60.0


def refit(
    memory: Memory, classes: tuple[str, ...], eog: EogMode, budget: float
) -> tuple[Model, Memory]:
    """The model, and `memory` with the held-out scores behind its probabilities and commands.

    Cross-validation takes most of the time, so it runs only if `memory` has no such scores.
    """
    memory = memory.levelled()
    table = memory.cue_table(classes)
    usable = sound_trials(table, memory.full)
    folds = _folds(table.subset(usable), len(classes))
    prepared = prepare_memory(memory, classes, usable, folds, eog)
    weights = 0.5 ** ((memory.numbers[-1] - memory.numbers[usable]) / _HALF_LIFE_TRIALS)
    # The floor keeps a class that has not been cued for long from vanishing.
    training = replace(prepared.training, weights=np.maximum(weights, 0.01))
    method, settings = method_named(LEARNING_DECODER), DecoderSettings()
    if memory.held_out is None:
        fit_eog = prepared.eog_fitter.correction
        parameters, held_out = fit_and_validate(method, settings, training, fit_eog, no_progress)
    else:
        parameters = method.fit(training, settings)
        held_out = np.where(memory.full[:, None], memory.held_out, np.nan)
    prepared = replace(prepared, training=training)
    model = model_around(parameters, held_out, prepared, LEARNING_DECODER, settings, budget)
    scores = model.scores | {"decoded_before_learning": memory.held_out is not None}
    return replace(model, scores=scores), replace(memory, held_out=held_out)


def _folds(trials: CueTable, n_classes: int) -> Ints:
    """Calibration's folds. If a class is too new or old for those, split each class in thirds."""
    try:
        return folds_of(trials, n_classes, "")
    except UserError:
        folds = np.zeros(len(trials), dtype=np.int64)
        for label in range(n_classes):
            count = int((trials.labels == label).sum())
            folds[trials.labels == label] = np.arange(count) * FEWEST_TRIALS // count
        return folds
