"""`mne.io.Raw` objects, and the other formats that MNE reads.

Its common errors get clear messages. It would read a truncated file as far as that goes, so
truncation is checked here.
"""

import gzip
import json
import re
import struct
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np

from online_bci.arrays import Floats
from online_bci.errors import UserError
from online_bci.recordings.cues.codes import with_physionet_classes
from online_bci.recordings.opened_file import (
    COPY_AGAIN,
    ONLY_EVENTS,
    Mark,
    Source,
    check_size,
    cut_short,
    is_trigger,
    not_a,
    one_line,
    refusal,
    spare_origins,
    take,
    trigger_marks,
    true_date,
)
from online_bci.recordings.recording import DESC_TAG

QUIET = "error"  # MNE logs to standard output
_BLOCK_VALUES = 1_000_000  # read at a time, so that there is never a second whole copy
_SUMMED_TRIGGERS = ("STI 014", "STI101")  # where one exists, the others are its single bits

_IS_EPOCHED = "is cut into epochs; give the continuous recording"
_FIF_FILE_ID = 100
_LARGEST_EEG_V = 0.01  # 16-bit samples read as 32-bit ones are 65,536 times too large


def from_raw(name: str, raw: Any) -> Source:
    """From the user's own `mne.io.Raw`, which is never changed, or one that MNE made of a file."""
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
                stop = mark.sample + round(mark.duration_s * rate_hz)
                signal[max(mark.sample, 0) : stop] = np.nan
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
        date=true_date(str(date)),
    )
    return with_physionet_classes(source, files)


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


def _own_header(description: str | None) -> dict[str, Any]:
    """The metadata that `write_fif` puts in the description; {} for any other file."""
    try:
        return dict(json.loads(description or "")[DESC_TAG])
    except (ValueError, LookupError, TypeError):
        return {}


def check_lower_case(name: str, path: Path) -> None:
    """For the formats whose extension MNE takes only in lower case."""
    if path.suffix != (suffix := path.suffix.lower()):
        raise refusal(name, f"needs its extension in lower case; rename it {path.stem}{suffix}")


def open_with_mne(name: str, path: Path) -> Source:
    suffix = path.suffix.lower()
    if suffix == ".set":
        check_lower_case(name, path)
        raw = _eeglab(name, path)
    elif path.name.lower().endswith((".fif", ".fif.gz")):
        raw = _fif(name, path)
    else:
        raw = read_other(name, path)
    return replace(from_raw(name, raw), path=path)


def _eeglab(name: str, path: Path) -> Any:
    try:
        return mne.io.read_raw(path, verbose=QUIET)
    except FileNotFoundError as error:
        raise refusal(
            name, f"needs its data file {path.stem}.fdt; put it in the same folder"
        ) from error
    except TypeError as error:
        if "number of trials" not in str(error):
            raise
        raise refusal(name, _IS_EPOCHED) from error


def _fif(name: str, path: Path) -> Any:
    _check_fif_truncation(name, path)
    try:
        return mne.io.read_raw_fif(path, verbose=QUIET)
    except Exception as error:
        with mne.use_log_level(QUIET):
            content = mne.what(path)
        if content in ("raw", "unknown"):
            raise
        causes = {"epochs": _IS_EPOCHED, "events": ONLY_EVENTS}
        other = f"holds MNE's {content} and no raw signal; give the continuous recording"
        raise refusal(name, causes.get(content, other)) from error


def _check_fif_truncation(name: str, path: Path) -> None:
    """Follow the chain of tags to the one that says it is the last."""
    with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
        if int.from_bytes(file.read(4), "big") != _FIF_FILE_ID:
            raise not_a(name, "FIF")
        place = 0
        while file.seek(place) == place and len(tag := file.read(16)) == 16:
            size, following = struct.unpack(">8xii", tag)
            if following == -1:
                return
            if size < 0 or (following and following <= place):
                raise not_a(name, "FIF")
            place = following or place + 16 + size
    raise refusal(name, f"is cut short; {COPY_AGAIN}")


def read_other(name: str, path: Path) -> Any:
    """Read any other format. A failure may mean damage, or another format with this extension."""
    suffix = path.suffix.lower()
    try:
        if suffix == ".cnt":
            return _cnt(name, path)
        # `read_raw` cannot read the next two formats, whose readers need an extra argument.
        if suffix == ".data":
            return mne.io.read_raw_nicolet(path, "eeg", verbose=QUIET)
        if suffix == ".mat":
            with mne.use_log_level(QUIET):
                return mne.io.read_raw_fieldtrip(path, info=None)
        if suffix == ".dat" and any(path.with_suffix(s).is_file() for s in (".dap", ".rs3")):
            return mne.io.read_raw_curry(path, verbose=QUIET)  # `read_raw` would hide its error
        return mne.io.read_raw(path, verbose=QUIET)
    except (UserError, MemoryError, PermissionError):
        raise
    except Exception as error:
        text = str(error)
        if wanted := re.search(r"pip install ([\w.-]*\w)|No module named '(\w+)", text):
            library = wanted[1] or wanted[2]
            cause = f"MNE needs another library for this format; run: pip install {library}"
        elif text.startswith("Unsupported file type"):
            cause = "is not a recording; give EDF, GDF, FIF, XDF, CSV or another that MNE reads"
        else:
            is_helpful = "any of the possible readers" not in text and 'File "' not in text
            detail = f" ({one_line(error)})" if is_helpful else ""
            cause = f"is no {suffix} recording that MNE can read{detail}; export it as EDF"
        raise refusal(name, cause) from error


def _cnt(name: str, path: Path) -> Any:
    """An ANT or Neuroscan file. Neuroscan's header often omits the sample width (16 or 32 bits)."""
    with path.open("rb") as file:
        if file.read(4) in (b"RIFF", b"RF64"):
            return mne.io.read_raw_ant(path, verbose=QUIET)
        file.seek(0)
        head = take(name, file, 900)
    (events_at,), size = struct.unpack_from("<i", head, 886), path.stat().st_size
    if head.startswith(b"Version") and size < events_at:
        raise cut_short(name, size, events_at)
    try:
        return mne.io.read_raw_cnt(path, verbose=QUIET)
    except RuntimeError:
        options = {"recompute_n_samples": size < 2e9, "verbose": QUIET}
        wide = mne.io.read_raw_cnt(path, data_format="int32", **options)
        check_size(name, len(wide.ch_names), wide.info["sfreq"], wide.n_times)
        if np.median(wide.get_data(stop=min(500, wide.n_times)).std(axis=1)) < _LARGEST_EEG_V:
            return wide
        return mne.io.read_raw_cnt(path, data_format="int16", **options)
