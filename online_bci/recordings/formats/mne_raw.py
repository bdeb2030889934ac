"""`mne.io.Raw` objects, the user's own or those that MNE makes of files."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from online_bci.arrays import Floats
from online_bci.recordings import markers
from online_bci.recordings.cues import physionet
from online_bci.recordings.formats.triggers import is_trigger, spare_origins, trigger_marks
from online_bci.recordings.opened_file import Mark, Source, check_size

QUIET = "error"  # MNE logs to standard output
_BLOCK_VALUES = 1_000_000  # read at a time, so that there is never a second whole copy
_SUMMED_TRIGGERS = ("STI 014", "STI101")  # where one exists, the others are its single bits


def annotation_marks(raw: Any, rate_hz: float) -> list[Mark]:
    notes = raw.annotations
    return [
        Mark(
            round((onset - raw.first_time) * rate_hz),
            str(text),
            float(np.nan_to_num(length)),
            origin="annotations",
        )
        for onset, length, text in zip(notes.onset, notes.duration, notes.description, strict=True)
    ]


def from_raw(name: str, raw: Any) -> Source:
    """`raw` is only read, never changed."""
    rate_hz, n_samples = float(raw.info["sfreq"]), int(raw.n_times)
    labels, types = list(raw.ch_names), raw.get_channel_types()
    check_size(name, len(labels), rate_hz, n_samples)
    if "eeg" not in types:  # MNE gives `misc` to channels of unknown type
        types = ["" if kind == "misc" else kind for kind in types]

    def read(columns: Sequence[int], scale: float) -> Floats:
        signal = np.empty((n_samples, len(columns)))
        step = _BLOCK_VALUES // len(labels)
        for start in range(0, n_samples, step):
            stop = min(start + step, n_samples)
            block = raw.get_data(list(columns), start, stop, verbose=QUIET)
            np.multiply(block.T, scale, out=signal[start:stop])
        return signal

    marks = annotation_marks(raw, rate_hz)
    triggers = [i for i, label in enumerate(labels) if is_trigger(label, types[i])]
    for column in [i for i in triggers if labels[i] in _SUMMED_TRIGGERS] or triggers:
        levels = read([column], 1.0)[:, 0]
        if types[column] != "stim" and np.abs(levels).max() < 0.1:
            levels *= 1e6  # stored as if it were microvolts
        marks += trigger_marks(levels, rate_hz, labels[column])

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
        spare_origins=spare_origins(labels),
        first_sample=int(raw.first_samp),
        acquired_s=date.timestamp() if (date := raw.info["meas_date"]) else None,
    )
    return physionet.with_meanings(source, files)


def _own_header(description: str | None) -> dict[str, Any]:
    """The metadata that `write_fif` puts in the description; {} for any other file."""
    try:
        return dict(json.loads(description or "")[markers.DESC_TAG])
    except (ValueError, LookupError, TypeError):
        return {}
