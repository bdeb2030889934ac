"""MATLAB files, of which each laboratory has its own layout."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import whosmat

from online_bci.arrays import Floats
from online_bci.recordings.channels import GRAZ_2A_EEG, GRAZ_2A_EOG, GRAZ_2B_EEG, GRAZ_2B_EOG
from online_bci.recordings.cues.codes import likely_class
from online_bci.recordings.formats import arrays
from online_bci.recordings.formats.mne_files import from_raw, read_other
from online_bci.recordings.opened_file import Mark, Source, check_size, load_variables, refusal
from online_bci.recordings.recording import HIDDEN_CUE, RUN_START, TRIAL_REJECTED, TRIAL_START

_BERLIN_MICROVOLTS_PER_COUNT = 0.1

# By the number of columns: their names, and the seconds from a trial's start to its cue.
_BNCI_LAYOUTS = {
    25: (GRAZ_2A_EEG + GRAZ_2A_EOG, 2.0),
    6: (GRAZ_2B_EEG + GRAZ_2B_EOG, 3.0),
}
_BNCI_EYE_RUNS = ("eyes_open", "eyes_closed", "eye_movements")
_BNCI_CLASSES = ("left_hand", "right_hand", "feet", "tongue")


def open_matlab(name: str, path: Path) -> Source:
    shapes = _shapes(path)
    if {"cnt", "nfo"} <= set(shapes):
        about = load_variables(path, [key for key in ("nfo", "mrk") if key in shapes])
        return _open_berlin(
            name, path, shapes["cnt"], about, lambda: load_variables(path, ["cnt"])["cnt"]
        )
    if {"classlabel", "true_y"} & set(shapes):
        raise refusal(name, "holds labels and no signal; give it to --labels, with its recording")
    data = load_variables(path, ["data"])["data"] if "data" in shapes else None
    if isinstance(data, dict) and {"trial", "label", "time"} <= set(data):  # FieldTrip
        return replace(from_raw(name, read_other(name, path)), path=path)
    if not isinstance(data, dict | list) and (plain := arrays.open_plain(name, path, shapes)):
        return plain
    return _open_bnci(name, path, data)


def _shapes(path: Path) -> dict[str, tuple[int, ...]]:
    """The shape of each variable, without loading it."""
    try:
        return {key: shape for key, shape, _ in whosmat(path)}
    except NotImplementedError:
        import h5py

        with h5py.File(path) as file:
            return {key: getattr(value, "shape", ())[::-1] for key, value in file.items()}


def _open_berlin(
    name: str,
    path: Path,
    shape: Sequence[int],
    about: dict[str, Any],
    load_counts: Callable[[], Any],
) -> Source:
    """BCI Competition III IVa and IV 1. `shape` is that of `cnt`; `about` has `nfo` and `mrk`."""
    nfo, mrk = about["nfo"], about.get("mrk", {})
    labels = [str(label).strip() for label in np.ravel(nfo.get("clab", ()))]
    if "fs" not in nfo or len(shape) != 2 or shape[1] != len(labels):
        raise refusal(name, "needs nfo.fs, and a name in nfo.clab for each column of cnt; add them")
    rate_hz = float(nfo["fs"])
    check_size(name, len(labels), rate_hz, shape[0])

    def load(columns: Sequence[int]) -> Floats:
        counts = np.reshape(load_counts(), shape)
        signal = np.ascontiguousarray(counts[:, columns], dtype=np.float64)
        if counts.dtype.kind in "iu":  # a file that was saved again as floats holds microvolts
            signal *= _BERLIN_MICROVOLTS_PER_COUNT
        return signal

    names = [str(text).strip() for text in np.ravel(mrk.get("className", nfo.get("classes", ())))]
    targets = np.ravel(mrk.get("y", ())).astype(float)
    # IVa counts its classes from 1. IV 1 has -1 and 1, and names them under `nfo`.
    codes = ("-1", "1") if "classes" in nfo or (targets < 0).any() else map(str, range(1, 33))
    classes = {code: likely_class(text) or text for code, text in zip(codes, names, strict=False)}
    marks = []
    for position, target in zip(np.ravel(mrk.get("pos", ())), targets, strict=True):
        code = HIDDEN_CUE if np.isnan(target) else f"{target:g}"
        marks.append(Mark(int(position) - 1, classes.get(code, code), aliases=(code,)))
    types = [""] * len(labels)
    return Source(name, rate_hz, shape[0], labels, types, load, marks, path, label_names=classes)


def _open_bnci(name: str, path: Path, data: Any) -> Source:
    """BCI Competition IV 2a and 2b, as BNCI Horizon 2020 gives them in the variable `data`."""
    runs = [data] if isinstance(data, dict) else data
    if not isinstance(runs, list) or not all(
        isinstance(run, dict) and {"X", "trial", "y", "fs"} <= set(run) for run in runs
    ):
        raise refusal(
            name,
            "is not a BNCI Horizon recording (runs with X, trial, y and fs under `data`), nor "
            "Berlin's (cnt, mrk and nfo), nor one matrix of signal with a trigger and a rate (as "
            "y, trig and fs); export it as EDF or EEGLAB .set",
        )
    shapes = {(run["X"].shape[1], float(run["fs"])) for run in runs}
    n_channels, rate_hz = min(shapes)
    if len(shapes) > 1 or n_channels not in _BNCI_LAYOUTS:
        raise refusal(
            name,
            "has neither the 25 channels of 2a nor the 6 of 2b throughout, so its electrodes and "
            "the time of its cues are unknown; export it as EDF or EEGLAB .set",
        )
    labels, cue_s = _BNCI_LAYOUTS[n_channels]
    starts = np.cumsum([0, *(len(run["X"]) for run in runs)]).tolist()
    check_size(name, n_channels, rate_hz, starts[-1])

    # Runs with no trials are the three eye runs. A04T has only the last, so match from the end.
    eye_runs = [
        start for run, start in zip(runs, starts, strict=False) if not np.size(run["trial"])
    ]
    marks = [Mark(start, RUN_START) for start in starts[:-1]]
    marks += map(Mark, reversed(eye_runs), reversed(_BNCI_EYE_RUNS))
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
    classes = [str(text).strip() for text in np.ravel(run.get("classes", ()))] or _BNCI_CLASSES
    marks = [Mark(start, TRIAL_START) for start in starts]
    for start, y in zip(starts, np.ravel(run["y"]), strict=True):
        code = classes[int(y) - 1] if 1 <= y <= len(classes) else HIDDEN_CUE
        marks.append(Mark(start + to_cue, code, aliases=(f"{y:g}",)))
    for start, artifact in zip(starts, np.ravel(run.get("artifacts", ())), strict=False):
        if artifact:
            marks.append(Mark(start, TRIAL_REJECTED))
    return marks
