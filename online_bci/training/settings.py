"""What is asked of a sitting, by a command or by the console."""

from collections.abc import Callable
from dataclasses import dataclass, field

from online_bci.acquisition.wiring import Hints
from online_bci.engine.model import Model
from online_bci.engine.pipeline import EngineSettings
from online_bci.errors import UserError
from online_bci.training.learner import LearnerSettings
from online_bci.training.protocol import EXTRA_TRIALS, ProtocolSettings

_MOST_ADDED = 1000  # targets, or trials


@dataclass(frozen=True)
class SittingSettings:
    learner: LearnerSettings = field(default_factory=LearnerSettings)
    engine: Callable[[Model], EngineSettings] | None = None  # the settings to decode a model with
    events: dict[str, str] = field(default_factory=dict)  # what markers or event codes mean
    eog: tuple[str, ...] = ()  # EOG channels that the source does not mark as such
    left_out: tuple[str, ...] = ()  # channels to leave out of the model
    person: str | None = None  # None takes the start model's
    other_person: bool = False  # go on, though the start model is someone else's
    accept_mirrored: bool = False  # recalibrate, though left and right seem to be exchanged
    # The rest matter only to a live source.
    protocol: ProtocolSettings = field(default_factory=ProtocolSettings)
    targets: int = 10  # in the free run; 0 leaves it out
    extra_trials: int = EXTRA_TRIALS  # the most that a recalibration adds, in all
    beginner: bool = False  # feedback only ever moves the right way
    hints: Hints = field(default_factory=Hints)
    silence_s: float = 0.5  # the trial is dropped after this long without samples

    def __post_init__(self) -> None:
        for flag, count in (("--targets", self.targets), ("--extra-trials", self.extra_trials)):
            if not 0 <= count <= _MOST_ADDED:
                raise UserError(f"{flag} is {count}; give from 0 to {_MOST_ADDED}")
        if not 0.01 <= self.silence_s <= 60:
            raise UserError(
                f"--signal-timeout {self.silence_s:g} is not between 0.01 and 60 seconds"
            )
