"""Events from the levels of a trigger channel."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from online_bci.arrays import Floats
from online_bci.recordings.opened_file import Mark

_TRIGGER = re.compile(r"trig|trg|marker|status|^stim?(?![a-z])|^events?\b|digital")
_ABOUT_A_MARKER = re.compile(r"(?:marker|event)[ _.]?(?:index|type|time|date|duration|count)")
_MARKER_VALUE = re.compile(r"marker[ _.]?value", re.IGNORECASE)  # Emotiv's


def is_trigger(label: str, declared_type: str) -> bool:
    if _ABOUT_A_MARKER.search(label.lower()):
        return False
    return any(_TRIGGER.search(text.lower()) for text in (label, declared_type))


def is_marker_value(label: str) -> bool:
    return _MARKER_VALUE.search(label) is not None


def spare_origins(labels: Iterable[str]) -> tuple[str, ...]:
    """The triggers to ignore by default: beside a marker-value column, the others may be unused."""
    triggers = [label for label in labels if is_trigger(label, "")]
    others = tuple(label for label in triggers if not is_marker_value(label))
    return others if len(others) < len(triggers) else ()


def trigger_marks(levels: Floats, rate_hz: float, origin: str) -> list[Mark]:
    """A mark at each step to a non-zero level, after masking bits that are not part of the code."""
    levels = np.where(np.abs(levels) < 2**31, levels, 0)
    codes = np.rint(levels).astype(np.int64)
    if np.abs(levels - codes).max() > 0.01:  # an analogue input
        return []
    never_at_rest = codes.min() > 0 or codes.max() > 0xFFFF
    if never_at_rest or (origin == "Status" and codes.min() == 0):
        codes &= 0xFFFF  # BioSemi reports its own state in the bits above
        if _upper_bits_are_unrelated(codes):
            codes &= 0xFF
    return level_marks(codes, rate_hz, origin)


def _upper_bits_are_unrelated(codes: Any) -> bool:
    """Whether the upper 8 bits are independent of the codes: unconnected, or response buttons."""
    low, high = codes & 0xFF, codes >> 8
    if low.all():
        return False
    low_steps, high_steps = np.diff(low) != 0, np.diff(high) != 0
    return not high_steps.any() or 5 * np.sum(low_steps & high_steps) < np.sum(low_steps)


def level_marks(codes: Any, rate_hz: float, origin: str) -> list[Mark]:
    """A mark at each step to a whole number above 0."""
    steps = np.flatnonzero(np.diff(codes, prepend=0)).tolist()
    marks = []
    for start, stop in zip(steps, [*steps[1:], len(codes)], strict=False):
        if codes[start] > 0:
            # A level that is held until the next code says nothing of how long a task lasts.
            released = stop < len(codes) and not codes[stop]
            duration_s = released * (stop - start) / rate_hz
            marks.append(Mark(start, str(codes[start]), duration_s, origin=origin))
    return marks
