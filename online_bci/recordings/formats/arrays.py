"""Bare arrays, as MATLAB and NumPy save them. Only their names and shapes say what they hold."""

import re
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from online_bci import limits
from online_bci.arrays import Floats
from online_bci.errors import UserError
from online_bci.recordings.channels import list_names
from online_bci.recordings.opened_file import (
    Source,
    check_size,
    is_trigger,
    level_marks,
    load_variables,
    refusal,
)

NUMPY_SUFFIXES = (".npy", ".npz")
_RATE = re.compile(r"(?i)fs|sr|sfreq|s?rate|fsample|sampl(e|ing)_?(rate|freq(uency)?)")
_LABELS = re.compile(r"(?i)y|labels?|class(es)?|cues?")
_NAMES = re.compile(r"(?i)ch(an(nel)?)?s?_?(names?|labels?)?|clab|electrodes")


def open_plain(name: str, path: Path, shapes: Mapping[str, tuple[int, ...]]) -> Source | None:
    """A MATLAB file of a rate, a trigger and one matrix that is as long; None for any other."""
    rates = [key for key, shape in shapes.items() if shape == (1, 1) and _RATE.fullmatch(key)]
    wide = {key: shape for key, shape in shapes.items() if len(shape) == 2 and min(shape) > 1}
    matrices = [key for key, shape in wide.items() if max(shape) > limits.MIN_RATE_HZ]
    if len(rates) != 1 or len(matrices) != 1:
        return None
    n_channels, n_samples = sorted(shapes[matrices[0]])
    triggers = [
        key
        for key, shape in shapes.items()
        if sorted(shape) == [1, n_samples] and (is_trigger(key, "") or _LABELS.fullmatch(key))
    ]
    if not triggers:
        return None
    named = [key for key in shapes if _NAMES.fullmatch(key) and n_channels in shapes[key]]
    rate_hz = float(load_variables(path, rates)[rates[0]])
    check_size(name, n_channels, rate_hz, n_samples)
    variables = load_variables(path, [*matrices, *triggers, *named])
    signal = np.asarray(variables[matrices[0]])
    signal = signal if len(signal) == n_samples else signal.T

    def load(columns: Sequence[int]) -> Floats:
        return np.ascontiguousarray(signal[:, columns], dtype=np.float64)

    marks = []
    for key in triggers:
        levels = np.rint(np.nan_to_num(np.ravel(variables[key]).astype(float))).astype(np.int64)
        marks += level_marks(levels, rate_hz, key)
        marks += [replace(m, code=f"-{m.code}") for m in level_marks(-levels, rate_hz, key)]
    labels = [str(text).strip() for key in named[:1] for text in np.ravel(variables[key])]
    labels = labels if len(labels) == n_channels else [""] * n_channels
    types = ["misc" if (column[1:] > column[:-1]).all() else "" for column in signal.T]  # a clock
    return Source(name, rate_hz, n_samples, labels, types, load, marks, path)


def numpy_refusal(name: str, path: Path) -> UserError:
    """What a NumPy file holds, and the ways in. Only its arrays' headers are read."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            found = [
                f"{member.removesuffix('.npy')}: {_shape(archive.open(member))}"
                for member in archive.namelist()
            ]
    else:
        found = [_shape(path.open("rb"))]
    return refusal(
        name,
        f"holds NumPy arrays ({list_names(found)}), which do not tell their rate, channels or "
        "cues; save the signal as a table with a row for each sample and a column `label`, or in "
        "Python give an online_bci.Recording to calibrate, or epochs to the estimators "
        "FBCSPClassifier and RiemannClassifier",
    )


def _shape(file: IO[bytes]) -> str:
    with file:
        is_first = np.lib.format.read_magic(file) == (1, 0)
        read = (
            np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
        )
        return " × ".join(map(str, read(file)[0])) or "one value"
