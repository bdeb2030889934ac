"""The other formats that MNE reads, with clear messages for its common errors."""

import re
import struct
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np

from online_bci.errors import UserError
from online_bci.recordings.formats import whole
from online_bci.recordings.formats.mne_raw import QUIET, from_raw
from online_bci.recordings.opened_file import ONLY_EVENTS, Source, check_size, one_line, refusal

_EPOCHS = "is cut into epochs; give the continuous recording"
_LARGEST_EEG_V = 0.01  # 16-bit samples read as 32-bit ones are 65,536 times too large


def open_with_mne(name: str, path: Path) -> Source:
    suffix = path.suffix.lower()
    if suffix in (".vhdr", ".ahdr", ".set") and path.suffix != suffix:  # MNE needs lower case
        raise refusal(name, f"needs its extension in lower case; rename it {path.stem}{suffix}")
    if suffix in (".vhdr", ".ahdr"):
        return _brainvision(name, path)
    if suffix == ".set":
        raw = _eeglab(name, path)
    elif path.name.lower().endswith((".fif", ".fif.gz")):
        raw = _fif(name, path)
    else:
        raw = read_other(name, path)
    return replace(from_raw(name, raw), path=path)


def _brainvision(name: str, path: Path) -> Source:
    try:
        raw = mne.io.read_raw(path, verbose=QUIET)
    except FileNotFoundError as error:
        part = Path(error.filename).name if error.filename else "a file"
        raise refusal(
            name,
            f"its header names {part}, which is not beside it; put it there, or if the files "
            f"were renamed, correct DataFile and MarkerFile in {path.name}",
        ) from error
    check_size(name, len(raw.ch_names), raw.info["sfreq"], raw.n_times)
    n_stored = len(raw.ch_names) + (path.suffix == ".ahdr")  # a V-Amp adds a column of its own
    whole.check_brainvision(name, path, Path(raw.filenames[0]), n_stored, raw.n_times)
    source = replace(from_raw(name, raw), path=path)
    marker_file = path.with_suffix(path.suffix.replace("hdr", "mrk"))
    if not source.marks and not marker_file.is_file():
        why = f"its marker file {marker_file.name} is missing; put it in the same folder"
        return replace(source, why_no_cues=why)
    return source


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
        raise refusal(name, _EPOCHS) from error


def _fif(name: str, path: Path) -> Any:
    whole.check_fif(name, path)
    try:
        return mne.io.read_raw_fif(path, verbose=QUIET)
    except Exception as error:
        with mne.use_log_level(QUIET):
            content = mne.what(path)
        if content in ("raw", "unknown"):
            raise
        causes = {
            "epochs": _EPOCHS,
            "events": ONLY_EVENTS,
        }
        other = f"holds MNE's {content} and no raw signal; give the continuous recording"
        raise refusal(name, causes.get(content, other)) from error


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
        head = whole.take(name, file, 900)
    (events_at,), size = struct.unpack_from("<i", head, 886), path.stat().st_size
    if head.startswith(b"Version") and size < events_at:
        raise whole.cut_short(name, size, events_at)
    try:
        return mne.io.read_raw_cnt(path, verbose=QUIET)
    except RuntimeError:
        options = {"recompute_n_samples": size < 2e9, "verbose": QUIET}
        wide = mne.io.read_raw_cnt(path, data_format="int32", **options)
        check_size(name, len(wide.ch_names), wide.info["sfreq"], wide.n_times)
        if np.median(wide.get_data(stop=min(500, wide.n_times)).std(axis=1)) < _LARGEST_EEG_V:
            return wide
        return mne.io.read_raw_cnt(path, data_format="int16", **options)
