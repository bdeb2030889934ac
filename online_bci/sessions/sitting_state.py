"""What a training sitting is given, and what it has for a screen to draw."""

from dataclasses import dataclass, field

from online_bci.errors import UserError
from online_bci.learning.learner import LearnerSettings
from online_bci.learning.likeness import Likeness
from online_bci.learning.scoreboard import Score
from online_bci.live.amplifier.wiring import Hints
from online_bci.sessions.cued_protocol import ProtocolSettings, Step
from online_bci.sessions.free_run import FreeRunResult

_MOST_TARGETS = 1000


@dataclass(frozen=True)
class SittingSettings:
    protocol: ProtocolSettings = field(default_factory=ProtocolSettings)
    learner: LearnerSettings = field(default_factory=LearnerSettings)
    targets: int = 10  # in the free run; 0 leaves it out
    beginner: bool = False  # feedback only ever moves the right way
    events: dict[str, str] = field(default_factory=dict)  # what another program's markers mean
    hints: Hints = field(default_factory=Hints)
    eog: tuple[str, ...] = ()  # channels that record the eyes, though the amplifier does not say
    left_out: tuple[str, ...] = ()  # channels
    silence_s: float = 0.5  # without samples, before the trial is dropped

    def __post_init__(self) -> None:
        if not 0 <= self.targets <= _MOST_TARGETS:
            raise UserError(f"--targets is {self.targets}; give from 0 to {_MOST_TARGETS}")
        if not 0.01 <= self.silence_s <= 60:
            raise UserError(
                f"--signal-timeout {self.silence_s:g} is not between 0.01 and 60 seconds"
            )


@dataclass(frozen=True)
class SittingState:
    step: Step | None  # the one on the screen; None in a pause, and with another program's cues
    receiving: bool
    has_model: bool
    feedback: float | None  # -1 to 1, or from 0 for a beginner; None when there is none to show
    score: Score
    advice: tuple[str, ...]
    likeness: Likeness | None  # with a model to start from, once a few seconds have come
    free_run: FreeRunResult | None  # so far
    trouble: str | None  # a failed refit or save; or the `failure` that ends the sitting
