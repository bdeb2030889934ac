"""From prepared trials to a whole model: the decoder, its probabilities, commands and verdict."""

from collections.abc import Sequence
from dataclasses import asdict, replace

import numpy as np

from online_bci.arrays import Floats
from online_bci.calibration.confounds import find_confounds
from online_bci.calibration.control import fit_control
from online_bci.calibration.cross_validation import fit_and_validate
from online_bci.calibration.memory_packing import packed
from online_bci.calibration.preparation import Prepared
from online_bci.calibration.probabilities import fit_sharpness, probabilities_of
from online_bci.decoders.protocol import DecoderSettings, Parameters
from online_bci.decoders.registry import DECODERS, method_named
from online_bci.engine.model import Model
from online_bci.recordings.inputs import Progress, no_progress
from online_bci.recordings.recording import Recording
from online_bci.scoring.scores import score_trials, scored_windows
from online_bci.scoring.verdict import verdict_on

LEARNING_DECODER = "auto"  # the one decoder whose models store their signal, for later refitting


def assemble(
    prepared: Prepared,
    decoder: str,
    settings: DecoderSettings,
    budget: float,
    recordings: Sequence[Recording] = (),
    tell: Progress = no_progress,
) -> Model:
    """Fit and cross-validate the decoder, and build the model around it.

    `budget` is in false commands a minute. With `recordings`, the check for muscle artifacts also
    covers the frequencies that the tape's low-pass has removed.
    """
    parameters, raw_scores = fit_and_validate(
        method_named(decoder),
        settings,
        prepared.training,
        prepared.eog_fitter.correction,
        lambda step, done: tell(step, 0.15 + 0.65 * done),
    )
    tell("Telling intent from doing nothing", 0.8)
    return model_around(parameters, raw_scores, prepared, decoder, settings, budget, recordings)


def model_around(
    parameters: Parameters,
    raw_scores: Floats,
    prepared: Prepared,
    decoder: str,
    settings: DecoderSettings,
    budget: float,
    recordings: Sequence[Recording] = (),
) -> Model:
    """The rest of a model, for a fitted decoder and held-out scores (hops × classes)."""
    training, trials = prepared.training, prepared.trials
    layout, n_folds = training.layout, len(np.unique(training.folds))
    training.tape.cache.clear()
    windows, owners = scored_windows(trials, raw_scores)
    sharpness = fit_sharpness(windows, trials.labels[owners], len(trials), n_folds)
    probabilities = probabilities_of(raw_scores, sharpness)

    control = fit_control(prepared, probabilities, budget)
    scores = score_trials(trials, probabilities)
    scores = {
        "decoder": decoder,
        "classes": list(layout.classes),
        "cv_kappa": scores["kappa"],
        **scores,
        "n_folds": n_folds,
        **control.scores,
        "confounds": find_confounds(prepared, probabilities, recordings),
        "eog": prepared.eog_mode,
        "eog_from_eye_block": prepared.eog_mode == "fixed" and prepared.eog_fitter.uses_eye_block,
        "simulated": prepared.simulated,
    }
    memory = replace(prepared.memory, held_out=raw_scores)
    return Model(
        decoder=decoder,
        classes=layout.classes,
        eeg=layout.eeg,
        eog=prepared.eog,
        rate_hz=layout.rate_hz,
        eog_mode=prepared.eog_mode,
        front_filter=prepared.front_filter,
        correction=layout.correction,
        amplitude_uv=prepared.amplitude_uv,
        flat_uv=prepared.flat_uv,
        artifact_uv=prepared.artifact_uv,
        band_covariances=prepared.band_covariances,
        parameters=parameters,
        sharpness=sharpness,
        commands=control.settings,
        intent=control.intent,
        above_chance=scores["above_chance"],
        source_channels=prepared.source_channels,
        settings={name: asdict(settings)[name] for name in DECODERS[decoder].options},
        scores=scores | verdict_on(scores),
        memory=packed(memory, layout.classes) if decoder == LEARNING_DECODER else {},
    )
