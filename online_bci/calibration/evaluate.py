"""Scoring a model by running the live engine over labelled recordings."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np

from online_bci.arrays import Bools
from online_bci.calibration.comparison import Tried, compared
from online_bci.calibration.fingerprints import was_fitted_on
from online_bci.calibration.lone_classes import files_of_lone_classes
from online_bci.calibration.mirror import MIRRORED, mirror_check
from online_bci.calibration.outcomes import NO_COMMAND, idle_spans, outcomes, spans_of, summarise
from online_bci.calibration.provenance import of_evaluation, with_settings
from online_bci.calibration.scores import score_trials, trial_decisions, yes_or_no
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
from online_bci.calibration.tables import Decoded, tables_of
from online_bci.calibration.trials import UNKNOWN, cue_table_of
from online_bci.calibration.verdict import advice_without, verdict_on, verdict_on_rest
from online_bci.controllers.notices import hold_in_words, hold_of
from online_bci.dsp.filters import HOP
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
_NAMED_SHARE = 0.05  # of the frames, for a faulty channel or a warning; blinks stay under it
_TRUE_REST = ("baseline", "eyes_open")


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
    against: Sequence[Model | FilePath] = (),
    trust: bool = False,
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
    against : list of Model or path, optional
        Other models of the same classes, to score on the same trials and compare with this one.
    trust : bool, default False
        Open these files even if they hold a user's own estimator, which can run any code.

    Returns
    -------
    dict
        What `online-bci evaluate --json` prints. Among its keys are `accuracy` (0 to 1), `kappa`,
        `confusion` (cued × decoded trials), `commands` and `verdict`. `fitted_on_these` is true
        if the model learned from any of these trials, which flatters its scores.
        `held_back_share` is the share of frames in which a guard or a status forbade commands.
        `trials` and `runs` are lists with a row for each, as `write_table` takes them.
        `version` and `settings` tell how to repeat it. With `against`, that key has the
        scores of each other model, and the test of their difference.

    Raises
    ------
    UserError
        If the model or a recording cannot be read, or the recordings lack the model's channels
        or classes.
    """
    settings = (settings or EngineSettings()).with_keywords(
        adapt=adapt,
        commands=commands,
        force_commands=force_commands,
        drop_channels=drop_channels,
        tolerate_bad=tolerate_bad,
    )
    if not isinstance(against, list | tuple):
        raise UserError("against is a list of models or paths, as in ['other.bci']")
    first, *others = (
        m if isinstance(m, Model) else load_model(m, trust=trust) for m in (model, *against)
    )
    entrants = [Entrant(first, settings)]
    entrants += [Entrant(other, settings.carried(first, other)) for other in others]
    recordings = recordings_of(
        sources,
        events,
        labels,
        usual_events=first.events,
        needed_channels=channels_for(entrants, idle=idle),
        require_cues=not idle,
    )
    scores = score_models(entrants, recordings, idle=idle, tell=progress or no_progress)
    return with_settings(scores, "evaluate", {"events": events, "labels": labels})


class Entrant(NamedTuple):
    model: Model
    settings: EngineSettings


def channels_for(entrants: Sequence[Entrant], *, idle: bool) -> list[str]:
    """The channels that the recordings must have. Refuses models that cannot be compared."""
    first, *others = (each.model for each in entrants)
    if others and idle:
        raise UserError("--against compares models on trials; drop --idle")
    for other in others:
        if set(other.classes) != set(first.classes):
            raise UserError(
                f"model {other.id} has the classes {', '.join(other.classes)}, and {first.id} has "
                f"{', '.join(first.classes)}; --against needs models of the same classes"
            )
    return list(dict.fromkeys(name for each in entrants for name in each.model.channels))


def score_models(
    entrants: Sequence[Entrant], recordings: Sequence[Recording], *, idle: bool, tell: Progress
) -> dict[str, Any]:
    """The first model's scores, with its comparison to any others."""
    (_check_idle if idle else _check_classes)(entrants[0].model, recordings)
    tried = []
    for done, (model, settings) in enumerate(entrants):

        def tell_part(step: str, share: float, done: int = done) -> None:
            tell(step, (done + share) / len(entrants))

        tried.append(_score(model, settings, recordings, idle, tell_part))
    first, *others = tried
    against = {"against": compared(first, others)} if others else {}
    return first.scores | against | of_evaluation(*entrants[0], idle)


class _Run:
    """What a model's frames showed, hop by hop, over recordings laid end to end."""

    def __init__(
        self,
        model: Model,
        settings: EngineSettings,
        recordings: Sequence[Recording],
        tell: Progress,
    ) -> None:
        self.gives_commands = model.above_chance or settings.force_commands
        # A model that gives no commands says only that, and not what its guards found.
        forced = replace(settings, force_commands=True)
        index = {name: i for i, name in enumerate(model.classes) if self.gives_commands}
        undecided = [np.nan] * len(model.classes)
        rows, commands, warming_up, over_threshold = [], [], [], []
        self._holds: list[str | None] = []
        self.n_hops: list[int] = []
        self.statuses: Counter[str] = Counter()
        self._warnings: Counter[str] = Counter()
        self._faulty: Counter[str] = Counter()
        self._details: dict[str | None, str | None] = {}
        for done, recording in enumerate(recordings):
            for frame in frames_of(model, recording, forced):
                if frame.seq % 1000 == 1:
                    share = (done + frame.time / recording.duration_s) / len(recordings)
                    tell(f"Decoding {recording.name}", share)
                shares = frame.probabilities
                rows.append(list(shares.values()) if shares else undecided)
                commands.append(
                    index.get(frame.command, NO_COMMAND) if frame.command else NO_COMMAND
                )
                warming_up.append(frame.status == "warming_up")
                over_threshold.append(_is_over_threshold(frame))
                self._note(frame)
            self.n_hops.append(len(rows) - sum(self.n_hops))
        if not rows:
            raise UserError(
                f"{names_of(recordings)}: is too short to decode; give a longer recording"
            )
        self.probabilities, self.commands = np.array(rows), np.array(commands)
        self.decoded = Decoded(
            model,
            self.gives_commands,
            recordings,
            self.n_hops,
            self.probabilities,
            self.commands,
            self._holds,
            np.array(warming_up),
            np.array(over_threshold),
        )
        self.decided = self.decoded.decided
        self.held_back = np.array([reason is not None for reason in self._holds])

    def _note(self, frame: Frame) -> None:
        self.statuses[frame.status] += 1
        self._holds.append(reason := hold_of(frame))
        self._details[reason] = frame.detail
        if frame.warnings:
            self._warnings.update(frame.warnings)
        if frame.faulty and frame.reason not in ("artifact", "movement"):  # no fault of a channel
            self._faulty.update(frame.faulty)

    def signal_scores(self) -> dict[str, Any]:
        """Shares are of the frames that are not warming up."""
        total = max(self.statuses.total() - self.statuses["warming_up"], 1)
        reasons = Counter(filter(None, self._holds)).most_common()
        main = reasons[0][0] if reasons else None
        return {
            "frames": dict(self.statuses),
            "held_back_share": float(self.held_back.sum() / total),
            "held_back_reasons": {reason: count / total for reason, count in reasons},
            "held_back_detail": main and hold_in_words(main, self._details[main]),
            "warnings": [word for word, n in self._warnings.items() if n / total >= _NAMED_SHARE],
            "faulty": {
                name: min(count / total, 1.0)
                for name, count in self._faulty.most_common()
                if count / total >= _NAMED_SHARE
            },
        }


def _is_over_threshold(frame: Frame) -> bool:
    evidence, threshold = frame.evidence or {}, frame.threshold or 1.0
    return any(value >= threshold for name, value in evidence.items() if name != REST)


def _score(
    model: Model,
    settings: EngineSettings,
    recordings: Sequence[Recording],
    idle: bool,
    tell: Progress,
) -> Tried:
    seen = [recording.name for recording in recordings if was_fitted_on(model, recording)]
    if seen:
        log.warning(
            "The model was fitted on %s, so these scores flatter it (model %s)",
            ", ".join(seen),
            model.id,
        )
    run = _Run(model, settings, recordings, tell)
    scores = {
        "model_id": model.id,
        "decoder": model.decoder,
        "classes": list(model.classes),
        "gives_commands": run.gives_commands,
        **run.signal_scores(),
        "fitted_on_these": bool(seen),
        "simulated": any(recording.simulated for recording in recordings),
    }
    resting = run.decided if idle else run.decided & _true_rest(model, recordings, run.n_hops)
    rest = idle_spans(resting, model.layout.hop_s)
    at_rest = summarise(rest, outcomes(rest, run.commands)) if rest.idle_s else None
    scores["true_rest_s"] = rest.idle_s
    if idle:
        if not at_rest:
            raise UserError(
                f"{names_of(recordings)}: has no second of good signal to count false commands "
                "in; 'online-bci decode' gives each frame's status"
            )
        scores |= {"commands": at_rest, **tables_of(run.decoded, rest, None)}
        return Tried(scores | verdict_on_rest(scores), np.empty(0, dtype=bool))

    table = cue_table_of(recordings, run.n_hops, model.classes, model.rate_hz)
    trials = table.subset(table.labels != UNKNOWN)
    spans = spans_of(table, np.full(len(table), True), run.decided)
    scores |= score_trials(trials, run.probabilities)
    if scores["yes_or_no"]:  # the chooser takes nothing from a frame that is held back
        heard = np.where(run.held_back[:, None], np.nan, run.probabilities)
        scores["yes_or_no"] = yes_or_no(trials, heard)
    scores |= {
        "commands": summarise(spans, outcomes(spans, run.commands)),
        "commands_at_rest": at_rest,
        "files_of_lone_classes": files_of_lone_classes(trials),
        # Eye or muscle confounds found at calibration belong to the model, so they still apply.
        "confounds": model.scores.get("confounds", []),
        "confound_kinds": list(model.confound_kinds),
    }
    if "too_slow" in model.scores:
        scores["too_slow"] = model.scores["too_slow"]
    mirror = mirror_check(model, recordings)
    scores["mirrored"] = str(mirror) if mirror and mirror.mirrored else None
    if scores["mirrored"]:
        scores["warnings"].append(MIRRORED)
    scores |= verdict_on(scores)
    dropped = [model.channels[i] for i in columns_to_drop(model, settings.drop_channels, 0)]
    scores["advice"] = advice_without(dropped, scores)
    scores |= tables_of(run.decoded, spans, table)
    return Tried(
        scores, trial_decisions(trials, run.probabilities) == trials.labels, bool(model.sources)
    )


def _true_rest(model: Model, recordings: Sequence[Recording], n_hops: Sequence[int]) -> Bools:
    """The hops that end in a block of doing nothing with open eyes."""
    marks = [np.zeros(length, dtype=bool) for length in n_hops]
    for recording, marked in zip(recordings, marks, strict=True):
        hops_a_sample = model.rate_hz / recording.rate_hz / HOP
        for block in recording.blocks:
            if block.kind in _TRUE_REST:
                marked[round(block.start * hops_a_sample) : int(block.stop * hops_a_sample)] = True
    return np.concatenate(marks)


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
            + f"its cues are {', '.join(sorted(cued))}; " * bool(cued)
            + "give the --events or --labels that name them, as at calibration"
        )
    if absent:
        log.warning("There is no trial of %s; are --events missing?", ", ".join(absent))
    if foreign:
        log.warning("Not scored, as the model has no such class: %s", ", ".join(foreign))
