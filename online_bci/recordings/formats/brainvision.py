"""BrainVision, with its samples as binary numbers or as text."""

import re
import shutil
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import mne
import numpy as np

from online_bci import limits
from online_bci.recordings.formats.mne_files import QUIET, check_lower_case, from_raw
from online_bci.recordings.opened_file import COPY_AGAIN, Source, check_size, refusal

SUFFIXES = (".vhdr", ".ahdr")
_LONGEST_NUMBER = 30  # bytes of text


class _Header:
    """Read as Latin-1, which keeps every byte, whatever the true code page."""

    def __init__(self, path: Path) -> None:
        self.path, self.text = path, path.read_text("latin-1")

    def __getitem__(self, key: str) -> str:
        found = re.search(rf"(?im)^{key}[ \t]*=(.*)$", self.text)
        return found[1].strip() if found else ""

    def file(self, key: str) -> Path:
        named = self.path.parent / self[key]
        in_utf8 = self.path.parent / self[key].encode("latin-1").decode(errors="replace")
        return in_utf8 if in_utf8.is_file() else named

    @property
    def usual_markers(self) -> Path:
        return self.path.with_suffix(self.path.suffix.replace("hdr", "mrk"))

    @property
    def markers(self) -> Path | None:
        return next(filter(Path.is_file, (self.file("MarkerFile"), self.usual_markers)), None)


def open_brainvision(name: str, path: Path) -> Source:
    check_lower_case(name, path)
    header = _Header(path)
    is_text = header["DataFormat"].upper() == "ASCII"
    try:
        raw = _read_text(name, header) if is_text else mne.io.read_raw(path, verbose=QUIET)
    except FileNotFoundError as error:
        part = Path(error.filename).name if error.filename else "a file"
        raise refusal(
            name,
            f"its header names {part}, which is not beside it; put it there, or if the files "
            f"were renamed, correct DataFile and MarkerFile in {path.name}",
        ) from error
    check_size(name, len(raw.ch_names), raw.info["sfreq"], raw.n_times)
    data = header.file("DataFile") if is_text else Path(raw.filenames[0])
    n_stored = len(raw.ch_names) + (path.suffix == ".ahdr")  # a V-Amp adds a column of its own
    is_ragged = not is_text and data.stat().st_size % (n_stored * raw.n_times)
    if is_ragged or raw.n_times < _promised_samples(header):
        raise _cut_short(name, data)
    source = replace(from_raw(name, raw), path=path)
    if not source.marks and not header.usual_markers.is_file():
        why = f"its marker file {header.usual_markers.name} is missing; put it in the same folder"
        return replace(source, why_no_cues=why)
    return source


def _promised_samples(header: _Header) -> int:
    """DataPoints is optional, so the last marker counts too."""
    text = header.markers.read_text("latin-1") if header.markers else ""
    places = re.findall(r"(?m)^Mk\d+=[^,]*,[^,]*,(\d+)", text)
    return max([int(header["DataPoints"] or 0), *(int(place) - 1 for place in places)])


def _cut_short(name: str, data: Path) -> Exception:
    return refusal(name, f"its data file {data.name} is cut short; {COPY_AGAIN}")


def _read_text(name: str, header: _Header) -> Any:
    """MNE reads only some of the text layouts, so it is given a binary copy."""
    text = re.sub(r"(?ims)^\[Binary Infos\].*?(?=^\[|\Z)", "", header.text)
    text = re.sub(r"(?im)^(?:Data(?:File|Format|Orientation)|MarkerFile)[ \t]*=.*\n", "", text)
    settings = (
        "[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n\\g<0>\nDataFile=copy.eeg\n"
        "MarkerFile=copy.vmrk\nDataFormat=BINARY\nDataOrientation=MULTIPLEXED"
    )
    with TemporaryDirectory() as folder:
        copy = Path(folder, "copy.vhdr")
        _text_values(name, header).tofile(copy.with_suffix(".eeg"))
        copy.write_text(re.sub(r"(?im)^\[Common Infos\]", settings, text), "latin-1")
        if header.markers:
            shutil.copyfile(header.markers, copy.with_suffix(".vmrk"))
        else:
            copy.with_suffix(".vmrk").write_text(
                "Brain Vision Data Exchange Marker File, Version 1.0\n[Marker Infos]\n", "ascii"
            )
        return mne.io.read_raw(copy, preload=True, verbose=QUIET)


def _text_values(name: str, header: _Header) -> np.ndarray:
    """Samples × channels. Lines are channels (VECTORIZED) or samples (MULTIPLEXED)."""
    data, n_channels = header.file("DataFile"), int(header["NumberOfChannels"])
    if data.stat().st_size > _LONGEST_NUMBER * limits.MAX_VALUES:
        raise refusal(name, f"its data file {data.name} is over the limit; split it")
    by_channel = header["DataOrientation"].upper() == "VECTORIZED"
    n_lines, n_columns = (int(header[key] or 0) for key in ("SkipLines", "SkipColumns"))
    width = int(header["DataPoints"] or 0) if by_channel else n_channels
    comma = b"." if header["DecimalSymbol"] == "," else b" "
    values = bytearray()
    with data.open("rb") as file:
        for number, line in enumerate(file, 1):
            cells = (
                line.removeprefix(b"\xef\xbb\xbf").replace(b",", comma).replace(b";", b" ").split()
            )
            if number <= n_lines or not cells:
                continue
            width = width or len(cells) - n_columns
            if len(cells) < width + n_columns:
                raise _cut_short(name, data)
            try:
                if len(cells) > width and not n_columns:
                    raise ValueError(f"it has {len(cells)} cells")
                values += np.array(cells[-width:], "<f4").tobytes()  # a name may hold spaces
            except ValueError as error:
                raise refusal(
                    name,
                    f"line {number} of {data.name} is not {width} numbers; check SkipLines, "
                    f"SkipColumns and DecimalSymbol in {header.path.name}",
                ) from error
    rows = np.frombuffer(values, "<f4").reshape(-1, max(width, 1))
    if not len(rows) or (by_channel and len(rows) != n_channels):
        raise _cut_short(name, data)
    return rows.T if by_channel else rows
