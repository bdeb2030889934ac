"""A sitting: trials come in and are scored, the learner learns from them, and its model is saved.

Its trials come from a `LiveSource` or a `RecordedSource`, which also runs the engine.
"""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from online_bci.acquisition.wiring import Hints
from online_bci.arrays import Floats
from online_bci.calibration.fingerprints import with_trials
from online_bci.engine.model import Model
from online_bci.engine.model_output import ModelOutput
from online_bci.engine.pipeline import EngineSettings
from online_bci.engine.signal_match import SignalMatch, signal_match
from online_bci.errors import UserError
from online_bci.frame import Frame
from online_bci.training.background import BackgroundLearner, InlineLearner, Order, Reply
from online_bci.training.learner import LearnerSettings
from online_bci.training.protocol import ProtocolSettings
from online_bci.training.scoreboard import Scoreboard
from online_bci.training.segments import Segment
from online_bci.training.starting import Provenance, suited

log = logging.getLogger(__name__)

_MOST_TARGETS = 1000


@dataclass(frozen=True)
class SittingSettings:
    learner: LearnerSettings = field(default_factory=LearnerSettings)
    engine: Callable[[Model], EngineSettings] | None = None  # the settings to decode a model with
    events: dict[str, str] = field(default_factory=dict)  # what markers or event codes mean
    eog: tuple[str, ...] = ()  # EOG channels that the source does not mark as such
    left_out: tuple[str, ...] = ()  # channels to leave out of the model
    # The rest matter only to a live source.
    protocol: ProtocolSettings = field(default_factory=ProtocolSettings)
    targets: int = 10  # in the free run; 0 leaves it out
    beginner: bool = False  # feedback only ever moves the right way
    hints: Hints = field(default_factory=Hints)
    silence_s: float = 0.5  # the trial is dropped after this long without samples

    def __post_init__(self) -> None:
        if not 0 <= self.targets <= _MOST_TARGETS:
            raise UserError(f"--targets is {self.targets}; give from 0 to {_MOST_TARGETS}")
        if not 0.01 <= self.silence_s <= 60:
            raise UserError(
                f"--signal-timeout {self.silence_s:g} is not between 0.01 and 60 seconds"
            )


class Sitting:
    """Saves each refitted model to `output`. Only the constructor raises.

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
        self.settings, self.output = settings, output
        self.start = start and suited(start, blank.channels, settings.learner)
        self.running = self.start or blank  # the newest model to decode with
        self.fitted: Model | None = None  # this sitting's newest refit, as it is saved
        self.saved = False  # whether `fitted` is in the output
        self.trouble: str | None = None  # why the last refit or save failed; a later one may work
        self.match: SignalMatch | None = None  # of today's signal to the start model's
        self.sources: list[dict[str, Any]] = []
        self._scoreboard = Scoreboard()
        self.score, self.advice = self._scoreboard.score, self._scoreboard.advice
        self._past, self._replayed = Provenance.of(self.start), replayed
        self._taught = False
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
        self.sources.append(entry)

    def take(
        self,
        segment: Segment,
        classes: Sequence[str] = (),
        frames: Iterable[tuple[float, Frame]] = (),
    ) -> None:
        """Score the segment's trial, if it has one, and then learn from it.

        `classes` are those of the model that decoded the trial, and `frames` are its frames, each
        after its time since the cue, in seconds.
        """
        if segment.label:
            self._scoreboard.add(segment.label, classes, frames)
            self.score, self.advice = self._scoreboard.score, self._scoreboard.advice
        self.sources[-1] = with_trials(self.sources[-1], segment.recording, segment.recording.eeg)
        self._taught = True
        self._learner.give(Order([segment], self._provenance()))

    def conclude(self) -> None:
        """Ask for a cross-validated fit on all trials so far."""
        if self._taught:
            self._learner.give(Order([], self._provenance(), conclude=True))

    def close(self) -> None:
        """Conclude, and see that the model is saved. If it is not, `failure` says where it is."""
        self.conclude()
        self._learner.close()
        if self.output and self.fitted and not self.saved:
            try:
                self.output.save(self.fitted)
                self.saved, self.trouble = True, None
            except UserError as error:
                self._not_saved = str(error)

    def _provenance(self) -> Provenance:
        sitting = self._scoreboard.entry(replayed=self._replayed)
        return self._past.after(self.sources, self.settings.events, sitting)

    def _on_reply(self, order: Order, reply: Reply) -> None:
        """Runs in the learner's thread, if it has one."""
        trouble, self.running = reply.trouble, reply.running or self.running
        # Each model gets the provenance of its own order, so it claims no trial that it lacks.
        if model := reply.fitted or (self.fitted if order.conclude and not trouble else None):
            self.fitted, self.saved = order.provenance.given_to(model), False
        if self.output and self.fitted and not self.saved:
            try:
                self.output.save_interim(self.fitted)
                self.saved = True
            except UserError as error:  # the next segment tries again
                trouble = str(error)
        if trouble and trouble != self.trouble:
            log.warning("%s", trouble)
        self.trouble = trouble
