"""Choosing the reader for a file."""

import os
from pathlib import Path
from typing import Any

import mne

from online_bci.errors import UserError
from online_bci.recordings import related_files
from online_bci.recordings.bids import with_channels_table
from online_bci.recordings.columns import renamed
from online_bci.recordings.formats import bci2000, edf, gdf, matlab, mne_files, mne_raw, xdf
from online_bci.recordings.formats.tables.table import open_table
from online_bci.recordings.hints import Hints
from online_bci.recordings.opened_file import Source, check_file, refusal, refusing_damage, warn


def open_source(source: Any, hints: Hints) -> Source:
    """`source` is a path or an `mne.io.Raw`."""
    if isinstance(source, mne.io.BaseRaw):
        name = str(next(filter(None, source.filenames), "the Raw object"))
        with refusing_damage(name):
            opened = mne_raw.from_raw(name, source)
    elif isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        with refusing_damage(name):
            opened = with_channels_table(_open_file(name, Path(source), hints))
    else:
        raise UserError(f"cannot read a {type(source).__name__}; give a path or an mne.io.Raw")
    if hints.rate_hz not in (None, opened.rate_hz):
        warn(name, f"was read at its own {opened.rate_hz:g} Hz; --rate is for tables and XDF")
    return renamed(opened, hints.channel_names) if hints.channel_names else opened


def _open_file(name: str, path: Path, hints: Hints) -> Source:
    if not (path.suffix.lower() in related_files.FOLDER_SUFFIXES and path.is_dir()):
        check_file(name, path)
    path = related_files.header_of(path)
    if not path.exists():
        raise refusal(name, f"needs its header {path.name}; put it in the same folder")
    file = path.name.lower()
    if file.endswith(related_files.XDF_SUFFIXES):
        return xdf.open_xdf(name, path, hints)
    if file.endswith(related_files.TABLE_SUFFIXES):
        return open_table(name, path, hints)
    if file.endswith((".edf", ".bdf")):
        return edf.open_edf(name, path)
    if file.endswith(".gdf"):
        return gdf.open_gdf(name, path)
    if file.endswith(".mat"):
        return matlab.open_matlab(name, path)
    if file.endswith(".dat") and bci2000.is_bci2000(path):
        return bci2000.open_bci2000(name, path)
    return mne_files.open_with_mne(name, path)
