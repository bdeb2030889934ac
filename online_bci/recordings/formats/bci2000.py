"""BCI2000's .dat files.

Neo's reader is not used, because 0.14.6 misreads them. It cuts the decimals off the header's
numbers, so that a gain of 0.016 is 0, adds the offset that BCI2000 subtracts, and loses the last
byte of a state that fills it, and with it the cues.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from online_bci.arrays import Floats
from online_bci.recordings.opened_file import (
    COPY_AGAIN,
    NOT_CLOSED,
    Source,
    check_size,
    level_marks,
    refusal,
    true_date,
    warn,
)
from online_bci.recordings.units import microvolts_per

_CUE_STATES = ("StimulusCode", "TargetCode")
_DTYPES = {"int16": "<i2", "int32": "<i4", "float32": "<f4"}
_QUANTITY = re.compile(r"([-+]?[0-9.]+(?:[eE][-+]?[0-9]+)?)(.*)")
_BLOCK = 20_000  # samples


def is_bci2000(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(10).startswith((b"BCI2000V=", b"HeaderLen="))


def open_bci2000(name: str, path: Path) -> Source:
    with path.open("rb") as file:
        layout = dict(re.findall(r"(\w+)=\s*(\S+)", file.readline(1000).decode("latin-1")))
        start = int(layout.get("HeaderLen", 0))
        if not file.tell() < start <= path.stat().st_size:
            raise refusal(name, f"is cut short within its header; {COPY_AGAIN}")
        header = file.read(start - file.tell()).decode("latin-1")
    n_channels = int(layout["SourceCh"])
    n_state_bytes = int(layout.get("StatevectorLen") or layout["StateVectorLength"])
    dtype = _DTYPES[layout.get("DataFormat", "int16")]
    row = np.dtype([("signal", dtype, (n_channels,)), ("states", "u1", (n_state_bytes,))])
    n_samples, spare = divmod(path.stat().st_size - start, row.itemsize)
    ((number, unit),) = _quantities(name, "SamplingRate", _words(header, "SamplingRate")[:1], 1)
    rate_hz = number * (1e3 if unit.lower() == "khz" else 1.0)
    check_size(name, n_channels, rate_hz, n_samples)
    if spare:
        warn(name, NOT_CLOSED)
    gain, offset = (
        _quantities(name, key, _list(header, key), n_channels)
        for key in ("SourceChGain", "SourceChOffset")
    )
    gains = np.array([number * (microvolts_per(unit) or 1.0) for number, unit in gain])
    offsets = np.array([number for number, _ in offset])

    def rows(first: int) -> Any:
        return np.fromfile(path, row, _BLOCK, offset=start + first * row.itemsize)

    def load(columns: Sequence[int]) -> Floats:
        signal = np.empty((n_samples, len(columns)))
        for first in range(0, n_samples, _BLOCK):
            microvolts = (rows(first)["signal"] - offsets) * gains
            signal[first : first + _BLOCK] = microvolts[:, columns]
        return signal

    marks = []
    for state in _CUE_STATES:
        # A state is defined by: name, length in bits, initial value, byte offset, bit offset.
        if found := re.search(rf"(?m)^{state} +(\d+) +\d+ +(\d+) +(\d+)", header):
            n_bits, byte, bit = map(int, found.groups())
            blocks = (rows(first)["states"] for first in range(0, n_samples, _BLOCK))
            levels = np.concatenate([_bits(each, 8 * byte + bit, n_bits) for each in blocks])
            marks += level_marks(levels, rate_hz, state)
    labels = [*_list(header, "ChannelNames"), *[""] * n_channels][:n_channels]
    return Source(
        name,
        rate_hz,
        n_samples,
        labels,
        [""] * n_channels,
        load,
        marks,
        path,
        spare_origins=_CUE_STATES[1:],
        date=true_date("".join(_words(header, "StorageTime")[:1])),
    )


def _bits(states: Any, first: int, count: int) -> Any:
    bits = np.unpackbits(states, axis=1, bitorder="little")[:, first : first + count]
    return bits @ (1 << np.arange(count, dtype=np.int64))


def _words(header: str, key: str) -> list[str]:
    found = re.search(rf"(?m)^\S+\s+\S+\s+{key}=(.*?)(?://|$)", header)
    return ["" if word == "%" else unquote(word) for word in found[1].split()] if found else []


def _list(header: str, key: str) -> list[str]:
    """A list parameter's values. They follow its length, or their labels in braces."""
    words = _words(header, key)
    if words[:1] == ["{"]:
        end = words.index("}")
        return words[end + 1 : 2 * end]
    return words[1 : 1 + int(words[0])] if words else []


def _quantities(name: str, key: str, words: Sequence[str], n: int) -> list[tuple[float, str]]:
    found = [(float(match[1]), match[2]) for match in map(_QUANTITY.fullmatch, words) if match]
    if len(found) < n:
        raise refusal(name, f"its header lacks numbers for {key}; export it as EDF from BCI2000")
    return found[:n]
