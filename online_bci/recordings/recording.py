"""`Recording`: signal and cues, whatever the file format; and our recorder's markers."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias, get_args

from online_bci.arrays import Floats

FilePath: TypeAlias = str | os.PathLike[str]
Events: TypeAlias = Mapping[str, str] | FilePath | None
Role: TypeAlias = Literal["signal", "clock", "counter", "cue", "trial", "other"]
Roles: TypeAlias = Mapping[str | int, str] | str | None
ToldBy: TypeAlias = Literal["heading", "layout", "values", "given"]
BlockKind: TypeAlias = Literal["eyes_open", "eyes_closed", "eye_movements", "baseline"]

# The marker strings that our recorder writes and the readers understand. A cue's marker is the name
# of its class. A block starts with the name of its kind.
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


@dataclass(frozen=True)
class Cue:
    """The moment at which the person was told what to imagine.

    Parameters
    ----------
    sample : int
        The row of the recording's signal, counted from 0.
    label : str or None
        The class. None if the file hides it, or if `events` leaves it out.
    duration_s : float, optional
        How many seconds the imagery lasts, where the file tells.
    rejected : bool, default False
        Whether those who made the recording marked the trial as an artifact.
    """

    sample: int
    label: str | None
    duration_s: float | None = None
    rejected: bool = False


@dataclass(frozen=True)
class Block:
    """A stretch with no imagery.

    Parameters
    ----------
    kind : {"eyes_open", "eyes_closed", "eye_movements", "baseline"}
        What the person was told to do.
    start : int
        Its first row of the recording's signal, counted from 0.
    stop : int
        The row after its last, so that it is `signal[start:stop]`.
    """

    kind: BlockKind
    start: int
    stop: int


@dataclass(frozen=True)
class Column:
    """What a column of a table of samples was taken for.

    Parameters
    ----------
    number : int
        Its place, counted from 1.
    heading : str
        As the file has it; empty if it has none.
    name : str
        The name of its channel, or of the origin of its cues.
    role : {"signal", "clock", "counter", "cue", "trial", "other"}
        A "trial" column numbers the trials. An "other" one, such as a motion sensor, is not used.
    told_by : {"heading", "layout", "values", "given"}
        What settled the role: "layout" is a known board's, and "given" is the user's word.
    """

    number: int
    heading: str
    name: str
    role: Role
    told_by: ToldBy


@dataclass(frozen=True, eq=False)
class Recording:
    """EEG and EOG with their cues. `read_recording` makes one of a file; arrays need no file.

    Parameters
    ----------
    name : str
        What messages call it: the path as the user gave it.
    signal : ndarray of float, shape (n_samples, n_channels)
        In microvolts, with NaN where samples are missing.
    rate_hz : float
        The samples a second.
    channels : tuple of str, length n_channels
        The signal's columns, by their true electrode names.
    eog : tuple of str, optional
        Those of `channels` that record the eyes.
    cues : tuple of Cue, optional
        In order of time.
    blocks : tuple of Block, optional
        The stretches of rest and of eye movements.
    run_starts : tuple of int, optional
        The samples at which a further run begins.
    source_channels : tuple of str, optional
        All the amplifier's columns, counters and triggers too.
    simulated : bool, default False
        Whether the signal was simulated, and did not come from a person.
    path : Path, optional
        The file that it was read from.
    codes : tuple of (str, int), optional
        Every event code in the file, with its count.
    marked_bad : tuple of str, optional
        Those of `channels` that the file says not to trust.
    events : tuple of (str, str), optional
        Each code that the user gave a class, with that class.
    date : str, optional
        The day on which it was recorded, in ISO 8601, where the file tells.
    why_no_cues : str, optional
        The cause and a remedy, if the file has cues that could not be used.
    columns : tuple of Column, optional
        For a table of samples, what each of its columns was taken for.
    """

    name: str
    signal: Floats
    rate_hz: float
    channels: tuple[str, ...]
    eog: tuple[str, ...] = ()
    cues: tuple[Cue, ...] = ()
    blocks: tuple[Block, ...] = ()
    run_starts: tuple[int, ...] = ()
    source_channels: tuple[str, ...] = ()
    simulated: bool = False
    path: Path | None = None
    codes: tuple[tuple[str, int], ...] = ()
    marked_bad: tuple[str, ...] = ()
    events: tuple[tuple[str, str], ...] = ()
    date: str | None = None
    why_no_cues: str = ""
    columns: tuple[Column, ...] = ()

    @property
    def eeg(self) -> tuple[str, ...]:
        """Those of `channels` that are not EOG."""
        return tuple(name for name in self.channels if name not in self.eog)

    @property
    def duration_s(self) -> float:
        """The signal's length in seconds, missing samples included."""
        return len(self.signal) / self.rate_hz
