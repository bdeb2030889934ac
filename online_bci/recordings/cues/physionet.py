"""PhysioNet's EEG Motor Movement/Imagery set, in which T1 and T2 depend on the run."""

import re
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace

from online_bci.recordings.opened_file import Mark, Source, warn

_SIDES = {"T1": "left_hand", "T2": "right_hand"}
_LIMBS = {"T1": "both_hands", "T2": "feet"}
_RUNS = dict.fromkeys((3, 4, 7, 8, 11, 12), _SIDES) | dict.fromkeys((5, 6, 9, 10, 13, 14), _LIMBS)
_BASELINES = {1: "eyes_open", 2: "eyes_closed"}
_UNKNOWN_RUN = (
    "what PhysioNet's T1 and T2 mean depends on the run, which only a name such as S001R04.edf "
    "tells; give --events T1=left_hand,T2=right_hand or --events T1=both_hands,T2=feet"
)


def with_meanings(source: Source, files: Sequence[str]) -> Source:
    """Add class names as aliases of T1 and T2. `source` may be several `files` concatenated."""
    codes = {mark.code for mark in source.marks}
    if "T0" not in codes and not codes >= set(_SIDES):
        return source
    found = [re.search(r"S[0-9]{3}R([0-9]{2})", file, re.IGNORECASE) for file in files]
    runs = [int(match[1]) for match in found if match]
    joins = sorted(mark.sample for mark in source.marks if mark.code == "EDGE boundary")
    if len(runs) != len(joins) + 1 or not set(runs) <= {*_RUNS, *_BASELINES}:
        return replace(source, why_no_cues=_UNKNOWN_RUN)
    if any(run in _RUNS and run % 2 for run in runs):
        warn(source.name, "holds real movements, not imagined ones")

    marks = [
        Mark(start, _BASELINES[run])
        for run, start in zip(runs, [0, *joins], strict=True)
        if run in _BASELINES
    ]
    for mark in source.marks:
        run = runs[bisect_right(joins, mark.sample)]
        if run in _BASELINES and mark.code == "T0":
            continue  # with T0=rest, the whole block would become one trial
        label = _RUNS.get(run, {}).get(mark.code)
        marks.append(replace(mark, aliases=(label,)) if label else mark)
    return replace(source, marks=marks)
