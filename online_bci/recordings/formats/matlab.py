"""MATLAB files, of which each laboratory has its own layout."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from scipy.io import loadmat, whosmat

from online_bci.recordings.formats import berlin, bnci
from online_bci.recordings.formats.mne_files import read_other
from online_bci.recordings.formats.mne_raw import from_raw
from online_bci.recordings.opened_file import Source, refusal


def load_variables(path: Path, names: Sequence[str] | None = None) -> dict[str, Any]:
    try:
        variables = loadmat(path, simplify_cells=True, variable_names=names)
    except NotImplementedError:  # version 7.3
        from pymatreader import read_mat

        variables = read_mat(path, variable_names=names)
    return {key: value for key, value in variables.items() if not key.startswith("__")}


def _shapes(path: Path) -> dict[str, tuple[int, ...]]:
    """The shape of each variable, without loading it."""
    try:
        return {key: shape for key, shape, _ in whosmat(path)}
    except NotImplementedError:
        import h5py

        with h5py.File(path) as file:
            return {key: getattr(value, "shape", ())[::-1] for key, value in file.items()}


def open_matlab(name: str, path: Path) -> Source:
    shapes = _shapes(path)
    if {"cnt", "nfo"} <= set(shapes):
        about = load_variables(path, [key for key in ("nfo", "mrk") if key in shapes])
        return berlin.open_berlin(
            name, path, shapes["cnt"], about, lambda: load_variables(path, ["cnt"])["cnt"]
        )
    if {"classlabel", "true_y"} & set(shapes):
        raise refusal(name, "holds labels and no signal; give it to --labels, with its recording")
    data = load_variables(path, ["data"])["data"] if "data" in shapes else None
    if isinstance(data, dict) and {"trial", "label", "time"} <= set(data):  # FieldTrip
        return replace(from_raw(name, read_other(name, path)), path=path)
    return bnci.open_bnci(name, path, data)
