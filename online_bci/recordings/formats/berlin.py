"""The MATLAB files of BCI Competition III IVa and IV 1: `cnt`, `mrk` and `nfo`."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from online_bci.arrays import Floats
from online_bci.recordings import markers
from online_bci.recordings.cues.codes import likely_class
from online_bci.recordings.opened_file import Mark, Source, check_size, refusal

_MICROVOLTS_PER_COUNT = 0.1


def open_berlin(
    name: str,
    path: Path,
    shape: Sequence[int],
    about: dict[str, Any],
    load_counts: Callable[[], Any],
) -> Source:
    """`shape` is that of `cnt`, and `about` holds `nfo` and any `mrk`."""
    nfo, mrk = about["nfo"], about.get("mrk", {})
    labels = [str(label).strip() for label in np.ravel(nfo.get("clab", ()))]
    if "fs" not in nfo or len(shape) != 2 or shape[1] != len(labels):
        raise refusal(name, "needs nfo.fs, and a name in nfo.clab for each column of cnt; add them")
    rate_hz = float(nfo["fs"])
    check_size(name, len(labels), rate_hz, shape[0])

    def load(columns: Sequence[int]) -> Floats:
        counts = np.reshape(load_counts(), shape)
        signal = np.ascontiguousarray(counts[:, columns], dtype=np.float64)
        if counts.dtype.kind in "iu":  # a file that was saved again as floats holds microvolts
            signal *= _MICROVOLTS_PER_COUNT
        return signal

    names = [str(text).strip() for text in np.ravel(mrk.get("className", nfo.get("classes", ())))]
    targets = np.ravel(mrk.get("y", ())).astype(float)
    # IVa counts its classes from 1. IV 1 has -1 and 1, and names them under `nfo`.
    codes = ("-1", "1") if "classes" in nfo or (targets < 0).any() else map(str, range(1, 33))
    classes = {code: likely_class(text) or text for code, text in zip(codes, names, strict=False)}
    marks = []
    for position, target in zip(np.ravel(mrk.get("pos", ())), targets, strict=True):
        code = markers.HIDDEN_CUE if np.isnan(target) else f"{target:g}"
        marks.append(Mark(int(position) - 1, classes.get(code, code), aliases=(code,)))
    types = [""] * len(labels)
    return Source(name, rate_hz, shape[0], labels, types, load, marks, path, label_names=classes)
