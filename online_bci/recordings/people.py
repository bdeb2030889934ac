"""Whose recordings these are, as far as their names tell: BIDS folders, and several people."""

import logging
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from online_bci.errors import printable
from online_bci.recordings.channels import list_names
from online_bci.recordings.recording import Recording
from online_bci.recordings.related_files import header_of, is_recording_name

log = logging.getLogger(__name__)

_SUBJECT = re.compile(r"sub-[^\W_]+|S[0-9]{3}(?=R[0-9]{2}\.)")  # BIDS's and PhysioNet's
_LEVELS = ("sub-*", "ses-*", "eeg")
_MOST_NAMES = 6


def bids_recordings(folder: Path) -> list[Path]:
    """The EEG recordings of a BIDS data set, or of one of its subjects or sessions, by name."""
    folders = [folder]
    for level in _LEVELS:
        folders += [inner for outer in folders for inner in outer.glob(level)]
    files = {header_of(path) for each in folders for path in each.glob("sub-*_eeg.*")}
    return sorted(filter(is_recording_name, files))


def unfolded(sources: Sequence[Any]) -> list[Any]:
    """`sources`, with each BIDS folder's recordings in its place."""
    found: list[Any] = []
    for source in sources:
        is_folder = isinstance(source, str | os.PathLike) and Path(source).is_dir()
        found += (bids_recordings(Path(source)) if is_folder else []) or [source]
    return found


def people_in(recordings: Sequence[Recording]) -> dict[str, Path | None]:
    """The subjects that the files' names tell of, each with their own folder if they have one."""
    return dict(filter(None, (_subject_of(Path(each.name)) for each in reversed(recordings))))


def warn_of_pooling(recordings: Sequence[Recording]) -> None:
    if len(found := people_in(recordings)) > 1:
        first = min(found)
        way_out = f"only the files of {first}"
        if (folder := found[first]) and bids_recordings(folder):
            way_out = f"only that person's folder, such as {folder}"
        log.warning(
            "%s",
            printable(
                f"These recordings are of {len(found)} people "
                f"({list_names(sorted(found), _MOST_NAMES)}), and all are pooled in one model. "
                f"To calibrate for one, give {way_out}"
            ),
        )


def _subject_of(path: Path) -> tuple[str, Path | None] | None:
    """The subject in a file's name or in that of a folder above it, and their own folder."""
    parents = [*path.parents, *Path(os.path.abspath(path)).parents]  # noqa: PTH100 (no links)
    folders = [parent for parent in parents if _SUBJECT.fullmatch(parent.name)]
    if named := _SUBJECT.match(path.name):
        return named[0], next((each for each in folders if each.name == named[0]), None)
    return (folders[0].name, folders[0]) if folders else None
