"""A sitting: trials come in and are scored, the learner learns from them, and its model is saved.

Its trials come from a `LiveSource` or a `RecordedSource`, which also runs the engine.
"""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from online_bci.arrays import Floats
from online_bci.calibration.days import day_of
from online_bci.calibration.fingerprints import with_trials
from online_bci.calibration.history import Kind
from online_bci.engine.model import Model
from online_bci.engine.model_output import ModelOutput
from online_bci.engine.pipeline import EngineSettings
from online_bci.engine.signal_match import SignalMatch, signal_match
from online_bci.errors import UserError
from online_bci.frame import Frame
from online_bci.training.background import BackgroundLearner, InlineLearner, Order, Reply
from online_bci.training.recalibration import (
    LEAST_REST_S,
    Today,
    Unusable,
    with_verdict,
    would_teach_a_fault,
    wrong_wiring,
)
from online_bci.training.scoreboard import Scoreboard
from online_bci.training.segments import Segment, joined, newest_segments
from online_bci.training.settings import SittingSettings as SittingSettings
from online_bci.training.starting import RECALIBRATED, Provenance, check_person, suited

log = logging.getLogger(__name__)


class Sitting:
    """Saves each refitted model to `output`. Only the constructor raises.

    A recalibration saves only when it is closed, and only if the cap does not seem mirrored.

    `blank` is a model with no decoder, and with today's channels. With `in_background`, the learner
    has a process of its own and only `close` waits for it. One thread calls, and any may read.
    """

    def __init__(
        self,
        blank: Model,
        settings: SittingSettings,
        start: Model | None,
        output: ModelOutput | None,
        *,
        replayed: bool,
        in_background: bool = False,
    ) -> None:
        changes_person = check_person(start, settings.person, confirmed=settings.other_person)
        self.settings, self.output = settings, output
        self.recalibrating = settings.learner.recalibration
        self.start = start and suited(start, blank.channels, settings.learner)
        self.running = self.start or blank  # the newest model to decode with
        self.fitted: Model | None = None  # this sitting's newest refit, as it is saved
        self.saved = False  # whether `fitted` is in the output
        self.trouble: str | None = None  # why the last refit or save failed; a later one may work
        self.match: SignalMatch | None = None  # of today's signal to the start model's
        self.sources: list[dict[str, Any]] = []
        self.mirrored: str | None = None  # the wrong wiring for which a recalibration saved nothing
        self.scoreboard = Scoreboard()
        self.score, self.advice = self.scoreboard.score, self.scoreboard.advice
        self._days: dict[str, Scoreboard] = defaultdict(Scoreboard)
        self._unusable = Counter[Unusable | None]()  # frames
        self._segments: list[Segment] = []  # of a recalibration, for the mirror check
        self._newest_fit: Model | None = None  # of a recalibration, on its way
        self._renewed: Model | None = None  # a recalibration's result, saved or not
        self._past, self._replayed = Provenance.of(self.start), replayed
        # The record of someone else's weeks is not this person's. A shared model, which keeps no
        # sources, does not say whose its record is.
        if changes_person or (start and not (start.sources or start.person) and settings.person):
            self._past = replace(self._past, history=(), date=None)
        self._past = replace(
            self._past, person=(settings.person or "").strip() or self._past.person
        )
        self._taught = self._left_out = False
        self._not_saved: str | None = None
        kind = BackgroundLearner if in_background else InlineLearner
        self._learner = kind(settings.learner, self.start, self._on_reply)

    @property
    def busy(self) -> bool:
        """Whether the learner still has work."""
        return self._learner.busy

    @property
    def failure(self) -> str | None:
        """Why no more can be learned; or, once closed, why the model is not in the output."""
        return self._not_saved or self._learner.failure

    @property
    def unusable(self) -> Unusable | None:
        """What was wrong with the signal in most frames, if anything was."""
        found = Counter({fault: n for fault, n in self._unusable.items() if fault})
        return found.most_common(1)[0][0] if found.total() > self._unusable[None] else None

    def engine_settings(self, model: Model) -> EngineSettings:
        chosen = self.settings.engine
        return chosen(model) if chosen and model.decoder else EngineSettings()

    def compare(self, samples: Floats) -> None:
        """Set `match` from some seconds of samples × the start model's channels."""
        if self.start and (match := signal_match(self.start, samples)):
            if self.match is None:
                log.log(logging.INFO if match.alike else logging.WARNING, "%s", match)
            self.match = match

    def add_source(self, entry: dict[str, Any]) -> None:
        """The segments that follow are from this entry of `Model.sources`."""
        self.sources.append(entry | {RECALIBRATED: True} if self.recalibrating else entry)

    def take(
        self,
        segment: Segment,
        classes: Sequence[str] = (),
        frames: Iterable[tuple[float, Frame]] = (),
        by_hop: Sequence[Frame | None] = (),
    ) -> None:
        """Score the segment's trial, if it has one, and then learn from it.

        `classes` are those of the model that decoded the trial, and `frames` are its frames, each
        after its time since the cue, in seconds. `by_hop` has the frame of each of the segment's
        hops, where there was one.
        """
        recording, frames = segment.recording, list(frames)
        day = self._days[day_of(recording)]
        day.add_commands(segment, by_hop)
        faults = [*map(Unusable.of, filter(None, by_hop))]
        self._unusable.update(faults)
        if segment.label:
            for board in (self.scoreboard, day):
                board.add(segment.label, classes, frames)
            self.score, self.advice = self.scoreboard.score, self.scoreboard.advice
        if self.recalibrating:
            after_gap, self._left_out = self._left_out, would_teach_a_fault(faults)
            if self._left_out:
                return
            segment = replace(segment, new_part=True) if after_gap else segment
            self._segments = newest_segments([*self._segments, segment])
        self.sources[-1] = with_trials(self.sources[-1], recording, recording.eeg)
        self._taught = True
        self._learner.give(Order([segment], self._provenance()))

    def conclude(self) -> None:
        """Ask for a cross-validated fit on all trials so far."""
        if self._taught:
            self._learner.give(Order([], self._provenance(), conclude=True))

    def close(self) -> None:
        """Conclude, and see that the model is saved. If it is not, `failure` says where it is."""
        self.conclude()
        try:
            mirrored = self._mirror_check()  # while the learner's process is fitting
        finally:
            self._learner.close()
        if mirrored and self._renewed:
            self.mirrored = mirrored
        else:
            self._save()

    def learn_anyway(self) -> None:
        """Once it is closed, save what a `mirrored` cap has held back."""
        self.mirrored = None
        self._save()

    def _save(self) -> None:
        self.fitted = self._renewed or self.fitted
        if self.output and self.fitted and not self.saved:
            try:
                self.output.save(self.fitted)
                self.saved, self.trouble = True, None
            except UserError as error:
                self._not_saved = str(error)

    def _mirror_check(self) -> str | None:
        if self.settings.accept_mirrored or not (self.start and self._segments):
            return None
        recordings, self._segments = joined(self._segments), []
        return wrong_wiring(self.start, recordings)

    def _provenance(self) -> Provenance:
        kind: Kind = "recalibration" if self.recalibrating else "training"
        days = [
            self._days[day].entry(day, kind, replayed=self._replayed) for day in sorted(self._days)
        ]
        return self._past.after(self.sources, self.settings.events, days)

    def _on_reply(self, order: Order, reply: Reply) -> None:
        """Runs in the learner's thread, if it has one."""
        trouble, self.running = reply.trouble, reply.running or self.running
        # Each model gets the provenance of its own order, so it claims no trial that it lacks.
        if self.recalibrating:
            self._newest_fit = reply.fitted or self._newest_fit
            if order.conclude and self._newest_fit and not trouble:
                fitted, today = order.provenance.given_to(self._newest_fit), self._today()
                if 2 * today.n_undecided > today.n_trials:
                    lost = f"{today.n_undecided} of {today.n_trials} trials"
                    trouble = f"bad signal left {lost} undecided; check the cap and the amplifier"
                elif today.n_trials or today.rest_s >= LEAST_REST_S:
                    self._renewed = with_verdict(fitted, today, self.start)
                else:
                    trouble = f"there was no trial, and under {LEAST_REST_S:g} s of doing nothing"
        elif model := reply.fitted or (self.fitted if order.conclude and not trouble else None):
            self.fitted, self.saved = order.provenance.given_to(model), False
        if self.output and self.fitted and not self.saved:
            try:
                self.output.save_interim(self.fitted)
                self.saved = True
            except UserError as error:  # the next segment tries again
                trouble = str(error)
        if trouble and trouble != self.trouble and not (self.recalibrating and order.conclude):
            log.warning("%s", trouble)
        self.trouble = trouble

    def _today(self) -> Today:
        """Of several days, the newest that has trials is "today"."""
        day = max(self._days, key=lambda day: (self._days[day].score.scored > 0, day))
        return Today.of(self._days[day])
