"""Scoring a model by running the live engine over labelled recordings."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np

from online_bci.calibration.fingerprints import was_fitted_on
from online_bci.calibration.outcomes import NO_COMMAND, idle_spans, outcomes, spans_of, summarise
from online_bci.calibration.scores import score_trials
from online_bci.calibration.sources import (
    Events,
    FilePath,
    Labels,
    Progress,
    Source,
    converted,
    names_of,
    no_progress,
    recordings_of,
)
from online_bci.calibration.trials import UNKNOWN, cue_table_of
from online_bci.calibration.verdict import advice_without, describe_false, verdict_on
from online_bci.engine.commands import CommandSettings
from online_bci.engine.engine import Engine
from online_bci.engine.filling import columns_to_drop
from online_bci.engine.model import Model
from online_bci.engine.model_file import load_model
from online_bci.engine.pipeline import EngineSettings
from online_bci.errors import UserError
from online_bci.frame import REST, Frame
from online_bci.recordings.recording import Recording

log = logging.getLogger(__name__)

_BLOCKED_SHARE = 0.2


def frames_of(
    model: Model, recording: Recording, settings: EngineSettings | None = None
) -> Iterator[Frame]:
    """The frames that a fresh daemon would publish for this signal."""
    blocks = converted(recording, model.channels, model.rate_hz)
    engine = Engine(model, source=PurePath(recording.name).name, replayed=True, settings=settings)
    return _noting_faults((frame for block in blocks for frame in engine.push(block)), recording)


def _noting_faults(frames: Iterator[Frame], recording: Recording) -> Iterator[Frame]:
    """Pass the frames on, then warn with the main cause if bad signal blocked many of them."""
    faults: Counter[str] = Counter()
    n_frames = 0
    for frame in frames:
        n_frames += 1
        if frame.status in ("artifact", "bad_signal") and frame.detail:
            faults[frame.detail] += 1
        yield frame
    if faults.total() > _BLOCKED_SHARE * n_frames:
        advised = [detail for detail, _ in faults.most_common() if ";" in detail]
        share, cause = faults.total() / n_frames, (advised or [faults.most_common(1)[0][0]])[0]
        log.warning(
            "%s: bad signal blocks %.0f%% of the frames (%s)", recording.name, 100 * share, cause
        )


def evaluate(
    model: Model | FilePath,
    sources: Source | Sequence[Source],
    *,
    events: Events = None,
    labels: Labels = None,
    adapt: bool = True,
    commands: CommandSettings | None = None,
    force_commands: bool = False,
    progress: Progress | None = None,
    idle: bool = False,
    drop_channels: Sequence[str] = (),
    tolerate_bad: int = 0,
    settings: EngineSettings | None = None,
) -> dict[str, Any]:
    """Run the live engine over recordings, and score its decisions and commands.

    Every trial of the model's classes counts, those marked rejected too. Each recording starts a
    fresh engine.

    Parameters
    ----------
    model : Model or path
        The model, or its `.bci` file.
    sources : path, mne.io.Raw or Recording, or a list of them
        Recordings that have the model's channels, in any order and at any rate. A `Recording`
        holds samples × channels, in microvolts.
    events, labels : optional
        As for `calibrate`. By default, event codes mean what they did at calibration.
    adapt : bool, default True
        Whether the decoder adapts to drift, if it can.
    commands : CommandSettings, optional
        Replaces the threshold and timing that calibration chose.
    force_commands : bool, default False
        Give commands even if the model is not above chance.
    progress : callable, optional
        Called with the name of a step, and the share of the work that is done, from 0 to 1.
    idle : bool, default False
        The person does nothing in these recordings. They need no cues, and only false commands
        are scored.
    drop_channels : sequence of str, optional
        Channels to fill in from the others.
    tolerate_bad : int, default 0
        How many more channels may be filled in while they fail.
    settings : EngineSettings, optional
        The engine's options as one object. The keywords above change it.

    Returns
    -------
    dict
        What `online-bci evaluate --json` prints. Among its keys are `accuracy` (0 to 1), `kappa`,
        `confusion` (cued × decoded trials), `commands` and `verdict`. `fitted_on_these` is true
        if the model learned from any of these trials, which flatters its scores.

    Raises
    ------
    UserError
        If the model or a recording cannot be read, or the recordings lack the model's channels
        or classes.
    """
    tell = progress or no_progress
    settings = (settings or EngineSettings()).with_keywords(
        adapt=adapt,
        commands=commands,
        force_commands=force_commands,
        drop_channels=drop_channels,
        tolerate_bad=tolerate_bad,
    )
    model = model if isinstance(model, Model) else load_model(model)
    recordings = recordings_of(
        sources,
        events,
        labels,
        usual_events=model.events,
        needed_channels=model.channels,
        require_cues=not idle,
    )
    (_check_idle if idle else _check_classes)(model, recordings)
    seen = [recording.name for recording in recordings if was_fitted_on(model, recording)]
    if seen:
        log.warning("The model was fitted on %s, so these scores flatter it", ", ".join(seen))

    index = {None: NO_COMMAND} | {name: i for i, name in enumerate(model.classes)}
    undecided = [np.nan] * len(model.classes)
    rows, held = [], []
    n_hops: list[int] = []
    statuses: Counter[str] = Counter()
    for done, recording in enumerate(recordings):
        for frame in frames_of(model, recording, settings):
            if frame.seq % 1000 == 1:
                share = (done + frame.time / recording.duration_s) / len(recordings)
                tell(f"Decoding {recording.name}", share)
            rows.append(list(frame.probabilities.values()) if frame.probabilities else undecided)
            held.append(index[frame.command])
            statuses[frame.status] += 1
        n_hops.append(len(rows) - sum(n_hops))
    if not rows:
        raise UserError(f"{names_of(recordings)}: is too short to decode; give a longer recording")

    probabilities = np.array(rows)
    decided = ~np.isnan(probabilities[:, 0])
    scores: dict[str, Any] = {"decoder": model.decoder, "classes": list(model.classes)}
    if idle:
        spans = idle_spans(decided, model.layout.hop_s)
    else:
        table = cue_table_of(recordings, n_hops, model.classes, model.rate_hz)
        spans = spans_of(table, np.full(len(table), True), decided)
        scores |= score_trials(table.subset(table.labels != UNKNOWN), probabilities)
    scores |= {
        "commands": summarise(spans, outcomes(spans, np.array(held))),
        "gives_commands": model.above_chance or settings.force_commands,
        "frames": dict(statuses),
        "fitted_on_these": bool(seen),
        "simulated": any(recording.simulated for recording in recordings),
    }
    if not idle:
        # Eye or muscle confounds found at calibration belong to the model, so they still apply.
        scores["confounds"] = model.scores.get("confounds", [])
        scores |= verdict_on(scores)
        dropped = [
            model.channels[column] for column in columns_to_drop(model, settings.drop_channels, 0)
        ]
        return scores | {"advice": advice_without(dropped, scores)}
    if not spans.idle_s:
        raise UserError(
            f"{names_of(recordings)}: has no second of good signal to count false commands in; "
            "'online-bci decode' gives each frame's status"
        )
    return scores | {"verdict": f"Doing nothing gave {describe_false(scores['commands'])}."}


def _check_idle(model: Model, recordings: Sequence[Recording]) -> None:
    for recording in recordings:
        if any(cue.label in model.classes and cue.label != REST for cue in recording.cues):
            log.warning(
                "%s has cued imagery, but --idle counts all its commands as false", recording.name
            )


def _check_classes(model: Model, recordings: Sequence[Recording]) -> None:
    cued = {cue.label for recording in recordings for cue in recording.cues if cue.label}
    absent = [name for name in model.classes if name not in cued]
    foreign = sorted(cued.difference(model.classes, [REST]))
    if len(absent) >= len(model.classes) - bool(foreign):  # its codes mean something else here
        raise UserError(
            f"{names_of(recordings)}: has no cue of the model's {', '.join(absent)}; "
            "give the --events or --labels that name them, as at calibration"
        )
    if absent:
        log.warning("There is no trial of %s; are --events missing?", ", ".join(absent))
    if foreign:
        log.warning("Not scored, as the model has no such class: %s", ", ".join(foreign))
