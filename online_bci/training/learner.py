"""The learner: signal and finished trials in, a model to decode the next trial with out."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from online_bci.arrays import Bools, Ints
from online_bci.calibration.alignment import aligned
from online_bci.calibration.calibrate import LEARNING_DECODER, model_around
from online_bci.calibration.cross_validation import STEP_S, fit_and_validate
from online_bci.calibration.memory import Memory, condition, memory_of, unpacked
from online_bci.calibration.own_estimator import (
    Fitted,
    is_quick,
    keeps_estimator,
    method_of,
    settings_of,
)
from online_bci.calibration.preparation import choose_channels, passing_gate, prepare_memory
from online_bci.calibration.recalibration import can_refit, recalibrated
from online_bci.calibration.sources import converted, no_progress
from online_bci.calibration.trials import (
    FEWEST_TRIALS,
    in_usual_order,
    some_folds,
    sound_trials,
    training_from,
)
from online_bci.decoders.protocol import DecoderError, DecoderSettings, Parameters
from online_bci.decoders.registry import ESTIMATOR, method_named
from online_bci.decoders.riemann.adaptive import Handover
from online_bci.decoders.training import Tape, Training
from online_bci.dsp.design import front_filter
from online_bci.dsp.filters import HOP
from online_bci.engine.commands import USUAL_BUDGET
from online_bci.engine.filling import most_filled
from online_bci.engine.model import EogMode, Model
from online_bci.engine.pipeline import EngineSettings, Pipeline
from online_bci.errors import UserError
from online_bci.limits import MAX_CLASSES
from online_bci.recordings.recording import Recording
from online_bci.training.segments import Segment, joined, newest_segments

_HALF_LIFE_TRIALS = 60.0


def refit(
    memory: Memory, classes: tuple[str, ...], eog: EogMode, budget: float, like: Model | None = None
) -> tuple[Model, Memory]:
    """The model, and `memory` with the held-out scores behind its probabilities and commands.

    It has the decoder of `like`, if that is quick to fit. Cross-validation takes most of the time,
    so it runs only if `memory` has no such scores. A user's estimator that is not quick stays as it
    is, and so needs those scores, and its own classes and channels.
    """
    name, method, settings = LEARNING_DECODER, method_named(LEARNING_DECODER), DecoderSettings()
    kept = like if like and keeps_estimator(like) else None
    if kept:
        name = ESTIMATOR
    elif like and is_quick(like):
        name, method, settings = like.decoder, method_of(like), settings_of(like)
    elif like:
        memory = replace(memory, held_out=None)
    table = memory.cue_table(classes)
    usable = sound_trials(table, memory.full)
    folds = some_folds(table.subset(usable), len(classes))
    correction = np.eye(len(memory.channels), len(memory.eeg))
    if like and like.channels == memory.channels:
        correction = like.correction
    carried, fixed = aligned(memory, correction), kept.correction if kept else None
    prepared = prepare_memory(carried, classes, usable, folds, eog, fixed)
    # Only full sittings age a trial, so that weeks of recalibrations wear nothing away.
    brief = memory.brief[memory.cue_hops()]
    ages: Ints = np.cumsum(~brief[::-1])[::-1] - ~brief
    # The floor keeps a class that has not been cued for long from vanishing.
    weights = np.maximum(0.5 ** (ages[usable] / _HALF_LIFE_TRIALS), 0.01)
    training = replace(prepared.training, weights=weights)
    parameters: Parameters
    if memory.held_out is None:
        assert not kept
        fit_eog = prepared.eog_fitter.correction
        parameters, held_out = fit_and_validate(method, settings, training, fit_eog, no_progress)
    else:
        parameters = (
            Fitted(kept.parameters, kept.estimator) if kept else method.fit(training, settings)
        )
        held_out = np.where(memory.full[:, None], memory.held_out, np.nan)
    prepared = replace(prepared, training=training)
    model = model_around(parameters, held_out, prepared, name, settings, budget, memory=memory)
    scores = model.scores | {"decoded_before_learning": memory.held_out is not None}
    if like and name == ESTIMATOR:
        model, scores = (
            replace(model, settings=like.settings),
            scores | {"decoder_refitted": not kept},
        )
    return replace(model, scores=scores), replace(memory, held_out=held_out)


# Between refits: scoring new signal with the running decoder, and updating its adaptation.

_RECENT_S = 170.0  # a little more than the signal that `Handover` uses
_LEAD_S = 6.0  # one window, plus time for the filters' transients to die away


class Follower:
    """For one sitting and one set of classes.

    `today_from` is the number in `Memory.parts` at which this sitting starts.
    """

    def __init__(self) -> None:
        self._handover = Handover()

    def scored(self, memory: Memory, later: Memory, new_part: bool, model: Model) -> Memory:
        """`memory` followed by `later`, with `model`'s scores on `later` as held-out scores."""
        n_new = len(later.age)
        later = replace(later, held_out=np.zeros((n_new, len(model.classes))))
        memory = memory.followed_by(later, new_part=new_part)
        recent = memory.only(_last(memory, n_new * model.layout.hop_s + _LEAD_S))
        full = np.flatnonzero(recent.full[-n_new:])
        if len(full) and memory.held_out is not None:
            stride = max(1, round(STEP_S / model.layout.hop_s))
            computed = full[(full % stride == 0) | (np.diff(full, prepend=-2) > 1)]
            decoder = model.new_decoder()
            # Where the decoder fails, no class leads.
            with suppress(np.linalg.LinAlgError, DecoderError):
                scores = _training(recent, model).decode(
                    decoder, computed + len(recent.age) - n_new
                )
                scores[~np.isfinite(scores).all(axis=1)] = 0.0
                memory.held_out[full - n_new] = scores[np.searchsorted(computed, full, "right") - 1]
        return memory

    def note(self, fitted: Model, memory: Memory, today_from: int) -> None:
        """Measure `fitted`'s class bias on the newest trial, which it was not fitted on."""
        today = _today(memory, today_from)
        sitting = _training(today, fitted)
        if _adapts(fitted) and len(sitting.cues) and sitting.cues[-1] == today.cues[-1]:
            with suppress(np.linalg.LinAlgError):  # skip a trial with a singular covariance
                self._handover.note(fitted.parameters, sitting)

    def continued(self, fitted: Model, memory: Memory, today_from: int) -> Model:
        """`fitted`, adapted to the most recent signal."""
        if not _adapts(fitted) or memory.parts[-1] < today_from:
            return fitted
        sitting = _training(_today(memory, today_from), fitted)
        if not len(sitting.cues):
            return fitted
        return replace(fitted, parameters=self._handover.continued(fitted.parameters, sitting))


def _adapts(model: Model) -> bool:
    """Whether it has the adaptation to drift that `Handover` knows."""
    return model.decoder in ("riemann", "auto") and bool(model.memory)


def _last(memory: Memory, length_s: float) -> Bools:
    return np.arange(len(memory.age))[::-1] < length_s * memory.rate_hz / HOP


def _today(memory: Memory, today_from: int) -> Memory:
    return memory.only(_last(memory, _RECENT_S) & (memory.parts >= today_from))


def _training(memory: Memory, model: Model) -> Training:
    ok = passing_gate(memory.hops, memory.full, model.layout, model.artifact_uv)
    table = memory.cue_table(model.classes)
    sound = sound_trials(table, memory.full)
    folds = np.zeros(int(sound.sum()), dtype=np.int64)
    return training_from(table, sound, model.layout, Tape(memory.hops, memory.age, ok), folds)


_FIRST_TRIALS = 5  # the first fit needs this many trials per class, on average
_MOST_WAIT_TRIALS = 8  # per class; after this many, the first fit stops waiting for a rare class
_EARLY_TRIALS, _EARLY_EVERY, _LATER_EVERY = 20, 2, 5
_RECALIBRATION_REFITS = (2, 6, 10, 14, 18, 30, 50)  # after this many trials


@dataclass(frozen=True)
class LearnerSettings:
    classes: tuple[str, ...] | None = None  # None takes each class that is cued often enough
    budget: float = USUAL_BUDGET  # false commands a minute
    tolerate_bad: int = 0
    recalibration: bool = False  # a short sitting, which renews the start model for today


class Learner:
    """`model` is the one to decode with: None until the first fit, and new after each trial.

    `fitted` is the one to save: it has no adaptation to the most recent signal. The result depends
    only on the segments so far, which must be at the `start` model's rate. For a full sitting,
    `start` must keep EEG; a recalibration takes any.
    """

    def __init__(self, settings: LearnerSettings, start: Model | None = None) -> None:
        self.model = self.fitted = start
        self.n_fits = 0
        self._settings, self._follower = settings, Follower()
        self._eog: EogMode = start.eog_mode if start else "fixed"
        self._start, self._memory = start, unpacked(start) if start and start.memory else None
        self._intake = self._intake_for(start) if start else None
        self._first_segments: list[Segment] = []  # unfiltered, as the channels are yet to be chosen
        self._today_from = int(self._memory.parts[-1]) + 1 if self._memory else 0
        self._sitting = int(self._memory.sittings[-1]) + 1 if self._memory else 0
        self._n_trials = self._since_fit = 0
        self._concluded = True

    def take(self, segment: Segment) -> None:
        """Add a segment, which the current `model` has just decoded."""
        self._n_trials += segment.is_trial
        self._since_fit += segment.is_trial
        self._concluded &= not (segment.is_trial or self._settings.recalibration)
        if not (self._intake and self.fitted and self.model):
            self._first_segments = newest_segments([*self._first_segments, segment])
            return
        later = self._conditioned(segment.recording, segment.new_part)
        later = replace(
            later,
            sittings=later.sittings + self._sitting,
            brief=later.brief | self._settings.recalibration,
        )
        if self._memory:
            before = self._memory
            new_part = segment.new_part or before.parts[-1] < self._today_from
        else:  # the model keeps no EEG
            nothing = later.only(np.zeros(len(later.age), dtype=bool))
            before, new_part = (
                replace(nothing, held_out=np.empty((0, len(self.model.classes)))),
                False,
            )
        memory = self._follower.scored(before, later, new_part, self.model)
        self._memory = memory.newest()
        if segment.is_trial:
            self._follower.note(self.fitted, self._memory, self._today_from)

    def learn(self) -> None:
        """Refit if one is due. If that raises, the learner is unchanged and still usable."""
        try:
            every = _EARLY_EVERY if self._n_trials <= _EARLY_TRIALS else _LATER_EVERY
            if self._settings.recalibration:
                since = range(self._n_trials - self._since_fit + 1, self._n_trials + 1)
                if self._start and can_refit(self._start) and set(since) & {*_RECALIBRATION_REFITS}:
                    with suppress(UserError):  # too little signal yet; the last fit tells
                        self._recalibrate()
            elif self._since_fit >= (every if self.fitted else 1):
                self._fit(validate=False)
        finally:
            self._hand_over()

    def conclude(self) -> None:
        """Fit on all that is remembered. A full sitting is cross-validated, as calibration is."""
        if self._concluded:
            return
        if self._settings.recalibration:
            self._recalibrate()
        else:
            self._fit(validate=True)
            self._hand_over()

    def _recalibrate(self) -> None:
        assert self._start and self._memory
        self._since_fit = 0
        self.model = self.fitted = recalibrated(self._start, self._memory, self._settings.budget)
        self._concluded, self.n_fits = True, self.n_fits + 1

    def _fit(self, *, validate: bool) -> None:
        self._since_fit = 0
        memory = self._memory or self._first_memory(final=validate)
        if not memory or not (classes := self._classes_in(memory, may_wait=not validate)):
            return
        if self.fitted and keeps_estimator(self.fitted):
            classes = self.fitted.classes
        elif validate or not self.fitted or classes != self.fitted.classes:
            memory, validate = replace(memory, held_out=None), True
        if self.fitted and classes != self.fitted.classes:
            self._follower = Follower()
        eog = self._eog if memory.eog else "off"
        self.fitted, self._memory = refit(memory, classes, eog, self._settings.budget, self.fitted)
        self._concluded, self.n_fits = validate, self.n_fits + 1
        if not self._intake:
            self._intake = self._intake_for(self.fitted)
            self._warm_up_filters(self._first_segments[-1].recording)
            self._first_segments = []

    def _intake_for(self, model: Model) -> Pipeline:
        most = min(self._settings.tolerate_bad, most_filled(model))
        return Pipeline(model, EngineSettings(tolerate_bad=most))

    def _hand_over(self) -> None:
        if self.fitted and self._memory:
            self.model = self._follower.continued(self.fitted, self._memory, self._today_from)

    def _first_memory(self, *, final: bool) -> Memory | None:
        cued = Counter(each.label for each in self._first_segments if each.is_trial)
        if not cued or cued.total() < (FEWEST_TRIALS if final else _FIRST_TRIALS) * max(
            len(cued), 2
        ):
            return None
        if sum(count >= FEWEST_TRIALS for count in cued.values()) < 2:
            return None
        recordings = joined(self._first_segments)
        eeg, eog = choose_channels(recordings, None, use_eog=True)
        rate_hz = recordings[0].rate_hz
        conditioned = condition(recordings, eeg + eog, rate_hz, front_filter(rate_hz))
        return memory_of(recordings, eeg, eog, rate_hz, conditioned).newest()

    def _classes_in(self, memory: Memory, *, may_wait: bool) -> tuple[str, ...]:
        """The classes with enough good trials; empty if the fit should wait for more."""
        cued = self._settings.classes or tuple(set(memory.names.tolist()) - {""})
        sound = sound_trials(memory.cue_table(cued), memory.full)
        counts = Counter(memory.names[sound].tolist())
        enough = [name for name, n in counts.most_common(MAX_CLASSES) if n >= FEWEST_TRIALS]
        early = may_wait and not self.fitted and self._n_trials < _MOST_WAIT_TRIALS * len(cued)
        if early and len(enough) < len(cued):
            return ()
        if len(enough) < 2:
            if sum((memory.names == name).sum() >= FEWEST_TRIALS for name in cued) < 2:
                return ()
            raise UserError("too few trials have good signal; check the electrodes")
        return in_usual_order(enough)

    @np.errstate(all="ignore")
    def _conditioned(self, recording: Recording, fresh: bool) -> Memory:
        assert self._intake
        model = self._intake.model
        if fresh:
            self._intake.restart()
        signal = np.concatenate([*converted(recording, model.channels, model.rate_hz)])
        hops = signal.reshape(-1, HOP, len(model.channels))
        age = np.zeros(len(hops), dtype=np.int64)
        for index, hop in enumerate(hops):
            filtered, age[index] = self._intake.conditioned(hop)
            hop[:] = 0.0 if filtered is None else filtered
        # `age` counts hops since the last break in the signal. Until the next break, continue from
        # the memory's last hop, since the intake's own count may have started later.
        before = 0 if fresh or not self._memory else self._memory.age[-1]
        carried = np.cumprod(np.diff(age, prepend=age[0] - 1) == 1) * (age[0] > 1) > 0
        age = np.where(carried, before + 1 + np.arange(len(age)), age)
        return memory_of([recording], model.eeg, model.eog, model.rate_hz, (hops, age, [len(age)]))

    def _warm_up_filters(self, recording: Recording) -> None:
        """Run the intake's filters over the last segment, so that the next follows seamlessly."""
        self._conditioned(recording, True)
