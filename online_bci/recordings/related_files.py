"""Which files are recordings, and the files that belong to one, such as BIDS's sidecars.

This module imports no file-format library at load time, so that listing a folder stays quick.
"""

import logging
import os
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from online_bci.errors import printable
from online_bci.recordings.channels import channel_key, list_names
from online_bci.recordings.opened_file import (
    Source,
    check_fetched,
    is_trigger,
    refusal,
    trigger_marks,
    warn,
)
from online_bci.recordings.text import read_text, split_rows

log = logging.getLogger(__name__)

XDF_SUFFIXES = (".xdf", ".xdfz", ".xdf.gz")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
FOLDER_SUFFIXES = (".mff", ".mefd", ".ds")  # recordings that are folders

_SINGLE = (*XDF_SUFFIXES, *TABLE_SUFFIXES, ".edf", ".bdf", ".gdf", ".mat", ".nedf", ".ns3")
# Used only for listing files. Reading tries MNE on any extension.
_LISTED = (
    *(*_SINGLE, *FOLDER_SUFFIXES, ".fif", ".fif.gz", ".vhdr", ".ahdr", ".set", ".cnt", ".dat"),
    *(".cdt", ".lay", ".nxe", ".data", ".sqd", ".con"),
)
_NO_SIGNAL = re.compile(
    r"(?:^|[-_.])(?:events|channels|electrodes|scans|sessions|participants|intervalmarker|labels?"
    r"|eve|annot|epo|ave|ica|cov|readme|license|changes|requirements)\.[a-z.]+$"
)
_HEADERS = {
    ".eeg": (".vhdr", ".ahdr"),
    ".dat": (".vhdr", ".lay"),
    ".vmrk": (".vhdr",),
    ".amrk": (".ahdr",),
    ".fdt": (".set",),
}
_NAMED_PART = re.compile(rb"(?im)^\s*(?:Data|Marker)?File\s*=(.*)")  # BrainVision and Persyst


def is_recording_name(path: Path) -> bool:
    """Whether a file of this name may be a recording. Of a set of files, only its header is."""
    file = path.name.lower()
    return file.endswith(_LISTED) and not _NO_SIGNAL.search(file)


def files_drawn_in(path: Path) -> list[Path]:
    """The other files that reading `path` may open. Those that a header names may not exist."""
    header = header_of(path)
    found = [header, *_parts(header), *events_beside(header), *_bids_sidecars(header, "channels")]
    found += markers_beside(header)
    return [file for file in dict.fromkeys(found) if file != path]


def header_of(path: Path) -> Path:
    """The header file of the multi-file recording that `path` is part of, or else `path`."""
    suffix = path.suffix.lower()
    headers = [path.with_suffix(each) for each in _HEADERS.get(suffix, ())]
    if found := next((header for header in headers if os.path.lexists(header)), None):
        return found
    is_nihon_kohden = suffix == ".eeg" and _beginning(path).startswith((b"EEG-", b"QI-", b"DAE-"))
    may_stand_alone = is_nihon_kohden or suffix == ".dat"  # BCI2000's and Curry's
    return headers[0] if headers and not may_stand_alone else path


def events_beside(path: Path) -> list[Path]:
    """The table of events that BIDS or EmotivPRO keeps for a recording, if there is one."""
    emotiv = path.with_name(f"{_emotiv_stem(path)}_intervalMarker.csv")
    return _bids_sidecars(path, "events") or ([emotiv] if emotiv.is_file() else [])


def markers_beside(path: Path) -> list[Path]:
    """The JSON files in which EmotivPRO may keep the markers of a table of samples."""
    if not path.name.lower().endswith(TABLE_SUFFIXES):
        return []
    ends = (".json", ".marker.json", "cortex.marker.json", ".cortex.marker.json")
    files = (path.with_name(_emotiv_stem(path) + end) for end in ends)
    return list(filter(os.path.isfile, files))


def _emotiv_stem(path: Path) -> str:
    """The name without the suffixes that list the exported streams."""
    return re.sub(r"(?:\.(?:md|mc|pm|fe|bp))+$", "", path.stem)


def _bids_sidecars(path: Path, kind: str) -> list[Path]:
    """The `*_kind.tsv` that applies to a recording, as a list of one file or none.

    By the BIDS inheritance principle, it may be in any folder up to the data set's root, and its
    name may omit any of the recording's entities. The nearest and most specific one applies.
    """
    *entities, modality = path.stem.split("_")
    if modality != "eeg" or not entities:
        return []
    # Only the folder is resolved, since DataLad keeps each file as a link into git-annex.
    for folder in (path.parent, *path.parent.resolve().parents):
        fitting = [
            (len(parts), file)
            for file in folder.glob(f"*{kind}.tsv")
            if (parts := file.stem.split("_"))[-1] == kind and set(parts[:-1]) <= set(entities)
        ]
        if fitting:
            return [max(fitting)[1]]
        if not re.fullmatch(r"eeg|(?:ses|sub)-.+", folder.resolve().name):
            break
    if path.is_symlink() and path.exists():  # a user's own link to a file of the data set
        return _bids_sidecars(path.parent / path.readlink(), kind)
    return []


def check_parts_fetched(name: str, header: Path) -> None:
    """Refuse a recording of several files if one of them is only a link to absent content."""
    suffixes = [part for part, headers in _HEADERS.items() if header.suffix.lower() in headers]
    for part in (header, *map(header.with_suffix, suffixes), *_named_parts(header)):
        check_fetched(name, part)


def _named_parts(header: Path) -> list[Path]:
    if header.suffix.lower() not in (".vhdr", ".ahdr", ".lay"):
        return []
    names = _NAMED_PART.findall(_beginning(header))
    return [header.parent / name.strip().decode(errors="replace") for name in names]


def _beginning(path: Path) -> bytes:
    with suppress(OSError), path.open("rb") as file:  # the reader reports any error later
        return file.read(2**20)
    return b""


def _parts(header: Path) -> list[Path]:
    file = header.name.lower()
    if file.endswith(_SINGLE):
        return []
    if header.is_dir():
        return sorted(header.rglob("*"))
    parts = _named_parts(header)
    if file.endswith(".set"):
        parts = [header.parent / name for name in _eeglab_data_file(header)]
    # Other formats give their parts the same stem. A split FIF continues in NAME-1.fif.
    stem = re.escape(re.sub(r"(?i)\.fif\.gz$|\.[^.]*$", "", header.name))
    with suppress(OSError):
        parts += sorted(
            other
            for other in header.parent.iterdir()
            if re.fullmatch(rf"{stem}(?:\..+|-[0-9]+\.fif(?:\.gz)?)", other.name)
            and not other.name.lower().endswith(_SINGLE)
        )
    return parts


def _eeglab_data_file(header: Path) -> list[str]:
    from pymatreader import read_mat

    try:
        fields = read_mat(header, variable_names=["EEG", "data"])
        if isinstance(data := fields.get("EEG", fields)["data"], str):
            return [data]
    except Exception:  # any type may be raised; the reader reports the error later
        log.debug("could not read %s", printable(str(header)), exc_info=True)
    return []


def with_channels_table(source: Source) -> Source:
    """`source` with the types and bad channels of its BIDS data set's channels.tsv, if any."""
    tables = _bids_sidecars(source.path, "channels") if source.path else []
    if not tables:
        return source
    name = str(tables[0])
    check_fetched(name, tables[0])
    rows = split_rows(read_text(name, tables[0]))
    headings = [cell.lower() for cell in rows[0].cells] if rows else []
    if "name" not in headings:
        raise refusal(name, "has no column `name`; put name, type and status in its first row")
    label, kind, status = (
        headings.index(each) if each in headings else None for each in ("name", "type", "status")
    )
    exact = {row.cell(label): row for row in rows[1:]}
    loose = {channel_key(text): row for text, row in exact.items()}
    found = [exact.get(text) or loose.get(channel_key(text)) for text in source.labels]
    if absent := [text for text, row in exact.items() if row not in found]:
        warn(name, f"names channels that {source.name} does not have: {list_names(absent)}")

    types, marks, bad = list(source.types), list(source.marks), []
    for column, (text, row) in enumerate(zip(source.labels, found, strict=True)):
        if row is None:
            continue
        if row.cell(status).lower() == "bad":
            bad.append(text)
        if is_trigger("", row.cell(kind)) and not is_trigger(text, types[column]):
            levels = source.load([column])[:, 0]
            in_volts = np.nanmax(np.abs(levels)) >= 1e6  # MNE reads a channel with no unit as volts
            marks += trigger_marks(levels / 1e6 if in_volts else levels, source.rate_hz, text)
        types[column] = row.cell(kind) or types[column]
    return replace(
        source, types=types, marks=marks, bad_labels=[*source.bad_labels, *bad], unusable_labels=bad
    )
