"""A training sitting's settings, and the state that a screen draws."""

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
    eog: tuple[str, ...] = ()  # EOG channels that the amplifier does not mark as such
    left_out: tuple[str, ...] = ()  # channels to leave out of the model
    silence_s: float = 0.5  # the trial is dropped after this long without samples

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
    # Of the signal to the start model's; None for the first few seconds, or with no such model.
    likeness: Likeness | None
    free_run: FreeRunResult | None  # so far
    trouble: str | None  # a failed refit or save; or the `failure` that ends the sitting
