"""The marker strings that our recorder writes and the readers understand.

A cue's marker is the name of its class. A block starts with the name of its kind.
"""

from typing import get_args

from online_bci.recordings.recording import BlockKind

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
