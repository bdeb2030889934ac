"""GDF, EDF, BDF, FIF, BrainVision and EEGLAB files, and `mne.io.Raw` objects."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np

from online_bci.arrays import Floats
from online_bci.recordings import markers
from online_bci.recordings.cues import physionet
from online_bci.recordings.formats import whole
from online_bci.recordings.formats.triggers import is_trigger, trigger_marks
from online_bci.recordings.opened_file import Mark, Source, check_size, refusal

SUFFIXES = (".gdf", ".edf", ".bdf", ".fif", ".fif.gz", ".vhdr", ".set")

_QUIET = "error"  # MNE logs to standard output
_BLOCK_VALUES = 1_000_000  # read at a time, so that there is never a second whole copy
_SUMMED_TRIGGERS = ("STI 014", "STI101")  # where one exists, the others are its single bits


def open_with_mne(name: str, path: Path) -> Source:
    suffix = path.suffix.lower()
    if suffix in (".vhdr", ".set") and path.suffix != suffix:  # MNE takes these in no other case
        raise refusal(name, f"needs its extension in lower case; rename it {path.stem}{suffix}")
    if suffix == ".gdf":
        whole.check_gdf(name, path)
        raw = mne.io.read_raw_gdf(path, verbose=_QUIET)
    elif suffix in (".edf", ".bdf"):
        whole.check_edf(name, path)
        try:
            raw = mne.io.read_raw(path, verbose=_QUIET)
        except Exception as error:
            if not isinstance(error.__cause__, UnicodeDecodeError):
                raise
            raw = mne.io.read_raw(path, encoding="latin1", verbose=_QUIET)
    elif suffix == ".vhdr":
        try:
            raw = mne.io.read_raw_brainvision(path, verbose=_QUIET)
        except FileNotFoundError as error:
            part = Path(error.filename).name if error.filename else "a file"
            raise refusal(
                name,
                f"its header names {part}, which is not beside it; put it there, or if the files "
                f"were renamed, correct DataFile and MarkerFile in {path.name}",
            ) from error
        check_size(name, len(raw.ch_names), raw.info["sfreq"], raw.n_times)
        whole.check_brainvision(name, path, Path(raw.filenames[0]), len(raw.ch_names), raw.n_times)
    elif suffix == ".set":
        try:
            raw = mne.io.read_raw_eeglab(path, verbose=_QUIET)
        except FileNotFoundError as error:
            raise refusal(
                name, f"needs its data file {path.stem}.fdt; put it in the same folder"
            ) from error
        except TypeError as error:
            if "number of trials" not in str(error):
                raise
            raise refusal(name, "is cut into epochs; give the continuous recording") from error
    else:
        whole.check_fif(name, path)
        raw = mne.io.read_raw_fif(path, verbose=_QUIET)
    source = replace(from_raw(name, raw), path=path)
    marker_file = path.with_suffix(".vmrk")
    if suffix == ".vhdr" and not source.marks and not marker_file.is_file():
        why = f"its marker file {marker_file.name} is missing; put it in the same folder"
        return replace(source, why_no_cues=why)
    return source


def from_raw(name: str, raw: Any) -> Source:
    """`raw` is only read, never changed."""
    rate_hz, n_samples = float(raw.info["sfreq"]), int(raw.n_times)
    labels, types = list(raw.ch_names), raw.get_channel_types()
    check_size(name, len(labels), rate_hz, n_samples)
    if "eeg" not in types:  # `misc` is MNE's type for a channel of which it was told nothing
        types = ["" if kind == "misc" else kind for kind in types]

    def read(columns: Sequence[int], scale: float) -> Floats:
        signal = np.empty((n_samples, len(columns)))
        step = _BLOCK_VALUES // len(labels)
        for start in range(0, n_samples, step):
            stop = min(start + step, n_samples)
            block = raw.get_data(list(columns), start, stop, verbose=_QUIET)
            np.multiply(block.T, scale, out=signal[start:stop])
        return signal

    notes = raw.annotations
    marks = [
        Mark(round((onset - raw.first_time) * rate_hz), str(text), float(np.nan_to_num(length)))
        for onset, length, text in zip(notes.onset, notes.duration, notes.description, strict=True)
    ]
    triggers = [i for i, label in enumerate(labels) if is_trigger(label, types[i])]
    for column in [i for i in triggers if labels[i] in _SUMMED_TRIGGERS] or triggers:
        levels = read([column], 1.0)[:, 0]
        if types[column] != "stim" and np.abs(levels).max() < 0.1:
            levels *= 1e6  # stored as if it were microvolts
        marks += trigger_marks(levels, rate_hz)

    def load(columns: Sequence[int]) -> Floats:
        signal = read(columns, 1e6)
        for mark in marks:
            if mark.code == "BAD_ACQ_SKIP":  # padding in place of samples
                signal[max(mark.sample, 0) : mark.sample + round(mark.duration_s * rate_hz)] = (
                    np.nan
                )
        return signal

    files = [Path(file).name if file else "" for file in raw.filenames]
    own = _own_header(raw.info["description"])
    source = Source(
        name,
        rate_hz,
        n_samples,
        labels,
        types,
        load,
        marks,
        bad_labels=raw.info["bads"],
        own_classes=tuple(map(str, own.get("classes", ()))),
        simulated=bool(own.get("simulated")),
    )
    return physionet.with_meanings(source, files)


def _own_header(description: str | None) -> dict[str, Any]:
    """What `write_fif` noted; nothing for any other file."""
    try:
        return dict(json.loads(description or "")[markers.DESC_TAG])
    except (ValueError, LookupError, TypeError):
        return {}
