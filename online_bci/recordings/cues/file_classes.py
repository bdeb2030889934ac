"""One file for each class, with no cues inside: `--events left.csv=left_hand,...`."""

import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import PurePath

from online_bci.recordings.cues import codes
from online_bci.recordings.opened_file import Mark, Source, refusal

TRIAL_S = 4.0
_SHORTEST_S = 2.7  # the scored window, and a hop at the slowest rate


def entry_for(name: str, events: Mapping[str, str]) -> str | None:
    """The key of `events` that is this file's name or path, or a pattern such as `left*`."""
    path = _whole_path(name)
    found = [
        key
        for key in events
        if _whole_path(key) == path or key == path.name or (PurePath(key).parts and path.match(key))
    ]
    if other := next((key for key in found if events[key] != events[found[0]]), None):
        raise refusal(name, f"fits both {found[0]} and {other} in --events; make them differ")
    return found[0] if found else None


def _whole_path(name: str) -> PurePath:
    return PurePath(unicodedata.normalize("NFC", os.path.abspath(name)))  # noqa: PTH100 (no links)


def trial_marks(source: Source, code: str) -> list[Mark]:
    """The whole file, cut into trials that do not overlap."""
    step, shortest = round(TRIAL_S * source.rate_hz), round(_SHORTEST_S * source.rate_hz)
    if source.n_samples < shortest:
        raise refusal(
            source.name,
            f"lasts {source.n_samples / source.rate_hz:.1f} s, and a trial needs "
            f"{_SHORTEST_S:g} s; give longer recordings",
        )
    return [
        Mark(start, code, min(step, source.n_samples - start) / source.rate_hz)
        for start in range(0, source.n_samples - shortest + 1, step)
    ]


def word_in(name: str) -> tuple[str, str] | None:
    """A pattern for the files named like this one, and the class that the name suggests."""
    path = PurePath(name)
    for text, pattern in ((path.stem, "*{}*"), (path.parent.name, "*{}*/*")):
        words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", text)
        found = {word: codes.likely_class(word) or codes.class_name(word) for word in words}
        known = [word for word in found if found[word] in codes.CLASSES]
        if len(known) == 1:
            return pattern.format(known[0]), found[known[0]]
    return None


def numbered_series(names: Sequence[str]) -> list[str]:
    """Patterns such as `fist_[0-9]*`, if every file's name is some text and then a number."""
    found = [re.match(r"[^0-9*?\[,=]+(?=[0-9])", PurePath(name).name) for name in names]
    return list({f"{each[0]}[0-9]*": 0 for each in found if each}) if all(found) else []
