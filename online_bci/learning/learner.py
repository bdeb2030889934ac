"""The learner: signal and finished trials in, a model to decode the next trial with out."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from online_bci.calibration.conditioning import condition
from online_bci.calibration.memory import Memory, memory_of
from online_bci.calibration.memory_packing import unpacked
from online_bci.calibration.montage import choose_channels
from online_bci.calibration.trials import in_usual_order, sound_trials
from online_bci.commands.settings import USUAL_BUDGET
from online_bci.dsp.design import front_filter
from online_bci.dsp.hop_filter import HOP
from online_bci.engine.filling import most_filled
from online_bci.engine.model import EogMode, Model
from online_bci.engine.pipeline import Pipeline
from online_bci.errors import UserError
from online_bci.learning.following import Follower
from online_bci.learning.lessons import Lesson, joined, newest_lessons
from online_bci.learning.refitting import FEWEST_TRIALS, refit
from online_bci.limits import MAX_CLASSES
from online_bci.recordings.inputs import converted
from online_bci.recordings.recording import Recording

_FIRST_TRIALS = 5  # the first fit needs this many trials per class, on average
_MOST_WAIT_TRIALS = 8  # per class; after this many, the first fit stops waiting for a rare class
_EARLY_TRIALS, _EARLY_EVERY, _LATER_EVERY = 20, 2, 5


@dataclass(frozen=True)
class LearnerSettings:
    classes: tuple[str, ...] | None = None  # None takes each class that is cued often enough
    budget: float = USUAL_BUDGET  # false commands a minute
    tolerate_bad: int = 0


class Learner:
    """`model` is the one to decode with: None until the first fit, and new after each trial.

    `fitted` is the one to save: it has no adaptation to the most recent signal. The result depends
    only on the lessons so far, which must be at the `start` model's rate.
    """

    def __init__(self, settings: LearnerSettings, start: Model | None = None) -> None:
        self.model = self.fitted = start
        self.n_fits = 0
        self._settings, self._follower = settings, Follower()
        self._eog: EogMode = start.eog_mode if start else "fixed"
        self._memory = unpacked(start) if start else None
        self._intake = self._intake_for(start) if start else None
        self._first_lessons: list[Lesson] = []  # unfiltered, as the channels are yet to be chosen
        self._today_from = int(self._memory.parts[-1]) + 1 if self._memory else 0
        self._n_trials = self._since_fit = 0
        self._validated = True

    def take(self, lesson: Lesson) -> None:
        """Add a lesson, which the current `model` has just decoded."""
        self._n_trials += lesson.is_trial
        self._since_fit += lesson.is_trial
        self._validated &= not lesson.is_trial
        if not (self._memory and self.fitted and self.model):
            self._first_lessons = newest_lessons([*self._first_lessons, lesson])
            return
        new_part = lesson.new_part or self._memory.parts[-1] < self._today_from
        later = self._conditioned(lesson.recording, lesson.new_part)
        memory = self._follower.scored(self._memory, later, new_part, self.model)
        self._memory = memory.newest()
        if lesson.is_trial:
            self._follower.note(self.fitted, self._memory, self._today_from)

    def learn(self) -> None:
        """Refit if one is due. If that raises, the learner is unchanged and still usable."""
        try:
            every = _EARLY_EVERY if self._n_trials <= _EARLY_TRIALS else _LATER_EVERY
            if self._since_fit >= (every if self.fitted else 1):
                self._fit(validate=False)
        finally:
            self._hand_over()

    def conclude(self) -> None:
        """Fit on all that is remembered, and cross-validate as calibration does."""
        if not self._validated:
            self._fit(validate=True)
            self._hand_over()

    def _fit(self, *, validate: bool) -> None:
        self._since_fit = 0
        memory = self._memory or self._first_memory(final=validate)
        if not memory or not (classes := self._classes_in(memory, may_wait=not validate)):
            return
        if validate or not self.fitted or classes != self.fitted.classes:
            memory, validate = replace(memory, held_out=None), True
        if self.fitted and classes != self.fitted.classes:
            self._follower = Follower()
        eog = self._eog if memory.eog else "off"
        self.fitted, self._memory = refit(memory, classes, eog, self._settings.budget)
        self._validated, self.n_fits = validate, self.n_fits + 1
        if not self._intake:
            self._intake = self._intake_for(self.fitted)
            self._warm_up_filters(self._first_lessons[-1].recording)
            self._first_lessons = []

    def _intake_for(self, model: Model) -> Pipeline:
        return Pipeline(model, tolerate_bad=min(self._settings.tolerate_bad, most_filled(model)))

    def _hand_over(self) -> None:
        if self.fitted and self._memory:
            self.model = self._follower.continued(self.fitted, self._memory, self._today_from)

    def _first_memory(self, *, final: bool) -> Memory | None:
        cued = Counter(each.label for each in self._first_lessons if each.is_trial)
        if not cued or cued.total() < (FEWEST_TRIALS if final else _FIRST_TRIALS) * max(
            len(cued), 2
        ):
            return None
        if sum(count >= FEWEST_TRIALS for count in cued.values()) < 2:
            return None
        recordings = joined(self._first_lessons)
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
        """Run the intake's filters over the last lesson, so that the next follows seamlessly."""
        self._conditioned(recording, True)


def attempt(step: Callable[[], None]) -> str | None:
    """Run `Learner.learn` or `conclude`. Returns why it failed, so that the sitting can go on."""
    try:
        step()
    except Exception as error:  # odd signal can make a fit fail in any way
        cause = str(error) if isinstance(error, UserError) else repr(error)
        return f"the refit failed ({cause})"
    return None
