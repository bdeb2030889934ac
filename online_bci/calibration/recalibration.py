"""Renewing a model for today, from its memory with today's rest and few trials at the end.

docs/recalibration.md has the method.
"""

import logging
from dataclasses import replace

import numpy as np

from online_bci.arrays import Bools, Floats
from online_bci.calibration.alignment import aligned
from online_bci.calibration.budget import fit_control
from online_bci.calibration.cross_validation import fit_sharpness, probabilities_of
from online_bci.calibration.memory import Memory, packed
from online_bci.calibration.own_estimator import as_fields, is_quick, method_of, settings_of
from online_bci.calibration.preparation import Prepared, passing_gate, prepare_memory
from online_bci.calibration.provenance import versions
from online_bci.calibration.scores import score_trials, scored_windows
from online_bci.calibration.trials import FEWEST_TRIALS, some_folds, sound_trials, training_from
from online_bci.calibration.verdict import verdict_on
from online_bci.decoders.protocol import Parameters
from online_bci.decoders.training import Tape
from online_bci.engine.model import Model
from online_bci.engine.novelty import with_more_room
from online_bci.errors import UserError

log = logging.getLogger(__name__)

_FEWEST_S = 15.0  # of full windows of good signal today
_TODAYS_WEIGHT, _MORNINGS_WEIGHT = 2.5, 0.5  # of a trial, where one of a full sitting has 1
# Limits that are set from a day's first minutes must hold for its hours.
_ARTIFACT_ROOM = (2.0, 1.5)  # for the gate's two measures


def can_refit(model: Model) -> bool:
    """Whether a sitting can fit this model's own decoder again, between two trials."""
    return bool(model.memory) and is_quick(model)


def recalibrated(start: Model, memory: Memory, budget: float) -> Model:
    """`start` with all that depends on the day set anew.

    `memory` is what `start` kept, if anything, and then today's sitting, with held-out scores.
    Those scores stand in for cross-validation, which would take several times as long.
    """
    today = memory.sittings == memory.sittings[-1]
    if (memory.full & today).sum() * start.layout.hop_s < _FEWEST_S:
        raise UserError(
            f"today's signal has under {_FEWEST_S:g} s that are good; check the electrodes, "
            "and record for longer"
        )
    carried = aligned(memory, start.correction)
    table = memory.cue_table(start.classes)
    todays_trials = sound_trials(table, memory.full) & today[memory.cue_hops()]
    refitted = can_refit(start) and bool(todays_trials.any())
    prepared = _prepared(start, carried.only(_in_use(memory)), keep_decoder=not refitted)
    assert prepared.memory.held_out is not None
    held_out = np.where(prepared.memory.full[:, None], prepared.memory.held_out, np.nan)

    model = _with_decoder(start, carried, prepared, held_out) if refitted else start
    probabilities = probabilities_of(held_out, model.sharpness)
    # A few trials are too few to fit a detector on. So one that has no others keeps its weights.
    control = fit_control(prepared, probabilities, budget, None if start.memory else start.intent)
    if not (control.intent or start.memory):
        log.warning("The commands' rule stays as it was: record half a minute of rest to renew it")
        control = replace(control, intent=start.intent, settings=start.commands, scores={})
    scores = {key: value for key, value in model.scores.items() if key != "today"}
    scores |= control.scores | {"decoder_refitted": refitted} | versions()
    if todays_trials.any():
        scores.pop("files_of_lone_classes", None)  # a sitting mixes its cues
    scores["simulated"] = bool(scores.get("simulated")) or memory.simulated
    if not len(prepared.trials):  # rest alone says nothing of hits
        hits = ("hit_rate", "wrong_rate", "delay_s")
        kept = {key: start.scores["commands"].get(key) for key in hits}
        scores["commands"] = scores["commands"] | kept
    return replace(
        model,
        amplitude_uv=prepared.amplitude_uv,
        flat_uv=prepared.flat_uv,
        artifact_uv=prepared.artifact_uv * np.array(_ARTIFACT_ROOM)[:, None],
        band_covariances=prepared.band_covariances,
        intent=with_more_room(control.intent) if control.scores else control.intent,
        commands=control.settings,
        scores=scores | verdict_on(scores),
        # A model with no memory gets none: tomorrow's decoder would be fitted on mornings alone.
        memory=packed(memory, start.classes) if start.memory else {},
    )


def _in_use(memory: Memory) -> Bools:
    """The hops that set limits and threshold: the full sittings, today's, and the newest rest.

    Earlier mornings are left out, so that a bad one is no part of tomorrow's guards.
    """
    used = ~memory.brief | (memory.sittings >= memory.newest_with_trials)
    resting = memory.at_rest
    if resting.any() and not (resting & used).any():
        used |= resting & (memory.sittings == memory.sittings[resting][-1])
    return used


def _prepared(start: Model, memory: Memory, *, keep_decoder: bool) -> Prepared:
    table = memory.cue_table(start.classes)
    usable = sound_trials(table, memory.full)
    if (
        start.memory
        and min(np.bincount(table.labels[usable], minlength=len(start.classes))) < FEWEST_TRIALS
    ):
        raise UserError("the model keeps too few trials to learn on from; train anew")
    folds = some_folds(table.subset(usable), len(start.classes))
    correction = start.correction if keep_decoder else None
    prepared = prepare_memory(memory, start.classes, usable, folds, start.eog_mode, correction)
    training = replace(prepared.training, weights=_weights(memory)[usable])
    return replace(prepared, training=training)


def _weights(memory: Memory) -> Floats:
    """Each cue's."""
    hops = memory.cue_hops()
    weights = np.where(memory.brief[hops], _MORNINGS_WEIGHT, 1.0)
    newest = memory.brief[hops] & (memory.sittings[hops] == memory.newest_with_trials)
    return np.where(newest, _TODAYS_WEIGHT, weights)


def _with_decoder(start: Model, memory: Memory, prepared: Prepared, held_out: Floats) -> Model:
    """`start` with its decoder fitted on all of `memory`, and scored on the `prepared` trials."""
    trials, layout = prepared.trials, prepared.training.layout
    windows, owners = scored_windows(trials, held_out)
    sharpness = fit_sharpness(windows, trials.labels[owners], len(trials))
    scores = score_trials(trials, probabilities_of(held_out, sharpness))
    if start.above_chance and not scores["above_chance"]:  # a few trials switch nothing off
        sharpness, scores["above_chance"] = start.sharpness, True
    return replace(
        start,
        correction=layout.correction,
        **as_fields(_fitted(start, memory, prepared)),
        sharpness=sharpness,
        above_chance=scores["above_chance"],
        scores=start.scores
        | scores
        | {"cv_kappa": scores["kappa"], "decoded_before_learning": True},
    )


def _fitted(start: Model, memory: Memory, prepared: Prepared) -> Parameters:
    training = prepared.training
    if len(memory.age) > len(prepared.memory.age):  # there are earlier mornings
        table = memory.cue_table(start.classes)
        usable = sound_trials(table, memory.full)
        ok = passing_gate(memory.hops, memory.full, training.layout, prepared.artifact_uv)
        folds = some_folds(table.subset(usable), len(start.classes))
        tape = Tape(memory.hops, memory.age, ok)
        training = training_from(table, usable, training.layout, tape, folds)
        training = replace(training, weights=_weights(memory)[usable])
    parameters = method_of(start).fit(training, settings_of(start))
    training.tape.cache.clear()
    return parameters
