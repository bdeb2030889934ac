"""The MATLAB files of BCI Competition IV 2a and 2b, as BNCI Horizon 2020 gives them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from online_bci.arrays import Floats
from online_bci.recordings import layouts, markers
from online_bci.recordings.opened_file import Mark, Source, check_size, refusal

# By the number of columns: their names, and the seconds from a trial's start to its cue.
_LAYOUTS = {
    25: (layouts.GRAZ_2A_EEG + layouts.GRAZ_2A_EOG, 2.0),
    6: (layouts.GRAZ_2B_EEG + layouts.GRAZ_2B_EOG, 3.0),
}
_EYE_RUNS = ("eyes_open", "eyes_closed", "eye_movements")
_CLASSES = ("left_hand", "right_hand", "feet", "tongue")


def open_bnci(name: str, path: Path, data: Any) -> Source:
    """`data` is the file's variable of that name."""
    runs = [data] if isinstance(data, dict) else data
    if not isinstance(runs, list) or not all(
        isinstance(run, dict) and {"X", "trial", "y", "fs"} <= set(run) for run in runs
    ):
        raise refusal(
            name,
            "is not a BNCI Horizon recording (runs with X, trial, y and fs under `data`), nor "
            "Berlin's (cnt, mrk and nfo); export it as EDF or EEGLAB .set",
        )
    shapes = {(run["X"].shape[1], float(run["fs"])) for run in runs}
    n_channels, rate_hz = min(shapes)
    if len(shapes) > 1 or n_channels not in _LAYOUTS:
        raise refusal(
            name,
            "has neither the 25 channels of 2a nor the 6 of 2b throughout, so its electrodes and "
            "the time of its cues are unknown; export it as EDF or EEGLAB .set",
        )
    labels, cue_s = _LAYOUTS[n_channels]
    starts = np.cumsum([0, *(len(run["X"]) for run in runs)]).tolist()
    check_size(name, n_channels, rate_hz, starts[-1])

    # Runs with no trials are the three eye runs. A04T has only the last, so match from the end.
    eye_runs = [
        start for run, start in zip(runs, starts, strict=False) if not np.size(run["trial"])
    ]
    marks = [Mark(start, markers.RUN_START) for start in starts[:-1]]
    marks += map(Mark, reversed(eye_runs), reversed(_EYE_RUNS))
    for run, start in zip(runs, starts, strict=False):
        marks += _trial_marks(run, start, round(cue_s * rate_hz))

    def load(columns: Sequence[int]) -> Floats:
        signal = np.empty((starts[-1], len(columns)))
        for run, start, stop in zip(runs, starts, starts[1:], strict=False):
            signal[start:stop] = run["X"][:, columns]
        return signal

    return Source(name, rate_hz, starts[-1], labels, [""] * n_channels, load, marks, path)


def _trial_marks(run: dict[str, Any], first: int, to_cue: int) -> list[Mark]:
    """`trial` counts from 1, and points at the trial's start and not at its cue."""
    starts = [first + int(trial) - 1 for trial in np.ravel(run["trial"])]
    classes = [str(text).strip() for text in np.ravel(run.get("classes", ()))] or _CLASSES
    marks = [Mark(start, markers.TRIAL_START) for start in starts]
    for start, y in zip(starts, np.ravel(run["y"]), strict=True):
        code = classes[int(y) - 1] if 1 <= y <= len(classes) else markers.HIDDEN_CUE
        marks.append(Mark(start + to_cue, code, aliases=(f"{y:g}",)))
    for start, artifact in zip(starts, np.ravel(run.get("artifacts", ())), strict=False):
        if artifact:
            marks.append(Mark(start, markers.TRIAL_REJECTED))
    return marks
