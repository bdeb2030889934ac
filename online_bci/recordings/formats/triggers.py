"""Cues that come as levels on a channel of the signal."""

import re

import numpy as np

from online_bci.arrays import Floats
from online_bci.recordings.opened_file import Mark

_TRIGGER = re.compile(r"trig|trg|marker|status|^stim?(?![a-z])|^events?\b|digital")


def is_trigger(label: str, declared_type: str) -> bool:
    return any(_TRIGGER.search(text.lower()) for text in (label, declared_type))


def trigger_marks(levels: Floats, rate_hz: float) -> list[Mark]:
    """A mark at each step to a level other than 0."""
    levels = np.where(np.abs(levels) < 2**31, levels, 0)
    codes = np.rint(levels).astype(np.int64)
    if np.abs(levels - codes).max() > 0.01:  # an analogue input
        return []
    if codes.min() > 0 or codes.max() > 0xFFFF:
        codes &= 0xFFFF  # BioSemi reports its own state in the bits above
        if len(np.unique(codes >> 8)) == 1 and not (codes & 0xFF).all():
            codes &= 0xFF  # the lines of a port that is not connected stay high
    steps = np.flatnonzero(np.diff(codes, prepend=0)).tolist()
    marks = []
    for start, stop in zip(steps, [*steps[1:], len(codes)], strict=False):
        if codes[start] > 0:
            # A level that is held until the next code says nothing of how long a task lasts.
            released = stop < len(codes) and not codes[stop]
            marks.append(Mark(start, str(codes[start]), released * (stop - start) / rate_hz))
    return marks
