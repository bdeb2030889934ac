"""The words of our own recordings: what the recorder writes and the readers understand.

A cue is the name of its class, and a block starts with the name of its kind.
"""

from typing import get_args

from online_bci.recordings.recording import BlockKind

TRIAL_END = "trial_end"  # the imagery is over
TRIAL_DROPPED = "trial_dropped"  # voids the last cue
BLOCK_END = "block_end"
RUN_START = "run_start"
BLOCK_KINDS: tuple[BlockKind, ...] = get_args(BlockKind)
RESERVED = (TRIAL_END, TRIAL_DROPPED, BLOCK_END, RUN_START, *BLOCK_KINDS)  # no class's name

# In a stream's description: <online_bci><format/><classes><class/></classes><simulated/>
DESC_TAG = "online_bci"
FORMAT = 1
FRAMES_TYPE = "Frames"  # the type of a recorded stream of frames, which holds no cues

# Only in FIF files, whose annotations last as long as their trial or block.
TRIAL_REJECTED = "trial_rejected"  # at the cue of a trial that is kept, but marked as an artifact
HIDDEN_CUE = "hidden_cue"
