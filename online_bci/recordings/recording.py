"""`Recording`: the signal and its cues, independent of the file format."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias

from online_bci.arrays import Floats

BlockKind: TypeAlias = Literal["eyes_open", "eyes_closed", "eye_movements", "baseline"]


@dataclass(frozen=True)
class Cue:
    """The moment at which the person was told what to imagine."""

    sample: int
    label: str | None  # the class; None if the file hides it, or --events leaves it out
    duration_s: float | None = None  # how long the imagery lasts, where the file tells
    rejected: bool = False  # marked as an artifact by those who made the recording


@dataclass(frozen=True)
class Block:
    """A stretch with no imagery: samples `start` up to `stop`."""

    kind: BlockKind
    start: int
    stop: int


@dataclass(frozen=True, eq=False)
class Recording:
    """EEG and EOG with their cues."""

    name: str  # for messages: the path as the user gave it
    signal: Floats  # microvolts, samples × channels; NaN where samples are missing
    rate_hz: float
    channels: tuple[str, ...]  # the signal's columns, by their true electrode names
    eog: tuple[str, ...] = ()  # those of `channels` that record the eyes
    cues: tuple[Cue, ...] = ()  # in order of time
    blocks: tuple[Block, ...] = ()
    run_starts: tuple[int, ...] = ()  # samples at which a further run begins
    source_channels: tuple[str, ...] = ()  # the amplifier's columns, counters and triggers too
    simulated: bool = False
    path: Path | None = None
    codes: tuple[tuple[str, int], ...] = ()  # every event code in the file, with its count
    marked_bad: tuple[str, ...] = ()  # those of `channels` that the file says not to trust
    events: tuple[tuple[str, str], ...] = ()  # the class that the user gave to each code

    @property
    def eeg(self) -> tuple[str, ...]:
        return tuple(name for name in self.channels if name not in self.eog)

    @property
    def duration_s(self) -> float:
        return len(self.signal) / self.rate_hz
