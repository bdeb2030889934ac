"""From labelled recordings to a model, with scores from trials that it was not fitted on."""

import hashlib
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import PurePath
from typing import Any, get_args, get_type_hints

import numpy as np

from online_bci.calibration.cross_validation import fold_of_hops, out_of_fold_scores
from online_bci.calibration.intent import fit_intent
from online_bci.calibration.preparation import prepare
from online_bci.calibration.probabilities import fit_sharpness, probabilities_of
from online_bci.calibration.thresholds import Rehearsal, choose_commands
from online_bci.calibration.verdict import verdict_on
from online_bci.decoders.protocol import DecoderSettings
from online_bci.decoders.registry import DECODERS, DEFAULT_DECODER, method_named
from online_bci.engine.model import EogMode, Model
from online_bci.errors import UserError
from online_bci.frame import REST
from online_bci.recordings.inputs import (
    Events,
    Labels,
    Progress,
    Source,
    no_progress,
    recordings_of,
    signal_hash,
)
from online_bci.recordings.recording import Recording
from online_bci.scoring import control
from online_bci.scoring.scores import score_trials, scored_windows


def calibrate(
    sources: Source | Sequence[Source],
    *,
    decoder: str = DEFAULT_DECODER,
    events: Events = None,
    labels: Labels = None,
    eog: EogMode = "fixed",
    channels: Sequence[str] | None = None,
    eog_channels: Sequence[str] | None = None,
    progress: Progress | None = None,
    **options: str,
) -> Model:
    """Fit a model on one or more files, `mne.io.Raw` objects or results of `read_recording`.

    The arguments are those of `online-bci calibrate`; `options` are the decoder's own, such as
    `multiclass="pw"`. `progress` is called with a step's name and the share done. The
    cross-validated scores are in the model's `scores`.
    """
    if isinstance(channels, str) or isinstance(eog_channels, str):
        raise UserError("channels are given as a list of names, as in ['C3', 'C4']")
    tell = progress or no_progress
    method, settings = method_named(decoder), _checked(decoder, eog, options)
    recordings = recordings_of(sources, events, labels, eog_channels)
    _refuse_repeats(recordings)

    tell("Filtering", 0.05)
    prepared = prepare(recordings, channels, eog)
    training, trials = prepared.training, prepared.trials
    layout, classes = training.layout, training.layout.classes
    raw_scores = out_of_fold_scores(
        method,
        settings,
        training,
        prepared.eog_fitter.correction,
        lambda step, done: tell(step, 0.15 + 0.7 * done),
    )
    tell("Fitting on all trials", 0.85)
    parameters = method.fit(training, settings)

    tell("Choosing thresholds", 0.95)
    windows, owners = scored_windows(trials, raw_scores)
    sharpness = fit_sharpness(windows, trials.labels[owners], len(trials))
    probabilities = probabilities_of(raw_scores, sharpness)
    spans = control.spans_of(prepared.schedule, prepared.usable, ~np.isnan(raw_scores[:, 0]))
    # Closed eyes change the rhythms too much to stand for doing nothing.
    idle = spans.pauses(len(raw_scores)) & ~prepared.eyes_closed
    intent, intents = ({}, None) if REST in classes else fit_intent(training, idle)
    commands, command_scores = choose_commands(
        Rehearsal(classes, probabilities, intents, training.tape.ok, spans), fold_of_hops(training)
    )
    scores = score_trials(trials, probabilities)
    scores = {
        "decoder": decoder,
        "classes": list(classes),
        "cv_kappa": scores["kappa"],
        **scores,
        "n_folds": len(np.unique(training.folds)),
        "commands": command_scores,
        "eog": prepared.eog_mode,
        "eog_from_eye_block": prepared.eog_mode == "fixed" and prepared.eog_fitter.uses_eye_block,
        "simulated": any(recording.simulated for recording in recordings),
    }
    return Model(
        decoder=decoder,
        classes=classes,
        eeg=layout.eeg,
        eog=prepared.eog,
        rate_hz=layout.rate_hz,
        eog_mode=prepared.eog_mode,
        front_filter=prepared.front_filter,
        correction=layout.correction,
        amplitude_uv=prepared.amplitude_uv,
        flat_uv=prepared.flat_uv,
        artifact_uv=prepared.artifact_uv,
        parameters=parameters,
        sharpness=sharpness,
        commands=commands,
        intent=intent,
        above_chance=scores["above_chance"],
        source_channels=recordings[0].source_channels or recordings[0].channels,
        settings={name: asdict(settings)[name] for name in DECODERS[decoder].options},
        scores=scores | verdict_on(scores, decoder),
        sources=tuple(fingerprint(recording) for recording in recordings),
        events={code: name for recording in recordings for code, name in recording.events},
    )


def fingerprint(recording: Recording) -> dict[str, str | None]:
    """What identifies a recording: its file's hash, and one of the signal whatever held it."""
    file_hash = None
    if recording.path and recording.path.is_file():
        with recording.path.open("rb") as file:
            file_hash = hashlib.file_digest(file, "sha256").hexdigest()
    return {
        "name": PurePath(recording.name).name,
        "sha256": file_hash,
        "signal_sha256": signal_hash(recording),
    }


def _refuse_repeats(recordings: Sequence[Recording]) -> None:
    seen: dict[str, Recording] = {}
    for recording in recordings if len(recordings) > 1 else ():
        digest = signal_hash(recording)
        if digest in seen:
            raise UserError(
                f"{recording.name}: holds the same signal as {seen[digest].name}, which would "
                "put the scored trials among the fitted ones; give each recording once"
            )
        seen[digest] = recording


def _checked(decoder: str, eog: str, options: dict[str, Any]) -> DecoderSettings:
    allowed = get_type_hints(DecoderSettings) | {"eog": EogMode}
    for name, value in (options | {"eog": eog}).items():
        if name not in allowed:
            raise TypeError(f"calibrate() got an unexpected keyword argument {name!r}")
        if value not in get_args(allowed[name]):
            raise UserError(f"{name} cannot be {value!r}; use {', '.join(get_args(allowed[name]))}")
    for name, value in options.items():
        if name not in DECODERS[decoder].options and value != getattr(DecoderSettings, name):
            users = [each for each, entry in DECODERS.items() if name in entry.options]
            raise UserError(f"--{name} is not an option of {decoder}, only of {', '.join(users)}")
    return DecoderSettings(**options)
