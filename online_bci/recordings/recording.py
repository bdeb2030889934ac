"""`Recording`: signal and cues, whatever the file format; and our recorder's markers."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias, get_args

from online_bci.arrays import Floats

# `Recording`: the signal and its cues, independent of the file format.

FilePath: TypeAlias = str | os.PathLike[str]
Events: TypeAlias = Mapping[str, str] | FilePath | None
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


# The marker strings that our recorder writes and the readers understand.
#
# A cue's marker is the name of its class. A block starts with the name of its kind.

TRIAL_END = "trial_end"  # the imagery is over
TRIAL_DROPPED = "trial_dropped"  # voids the last cue
BLOCK_END = "block_end"
RUN_START = "run_start"
BLOCK_KINDS: tuple[BlockKind, ...] = get_args(BlockKind)

# The recorder never writes these. Other programs' codes map to them, and `write_fif` writes the
# last two.
TRIAL_START = "trial_start"
TRIAL_REJECTED = "trial_rejected"  # the trial is kept, but marked as an artifact
HIDDEN_CUE = "hidden_cue"

RESERVED = (  # no class may have one of these names
    *(TRIAL_START, TRIAL_END, TRIAL_DROPPED, TRIAL_REJECTED, HIDDEN_CUE),
    *(BLOCK_END, RUN_START, *BLOCK_KINDS),
)

# In a stream's description: <online_bci><format/><classes><class/></classes><simulated/>
DESC_TAG = "online_bci"
FORMAT = 1
FRAMES_TYPE = "Frames"  # the type of a recorded stream of frames, which holds no cues
