"""GDF. MNE reads the simple files; those that it would misread go through `records.py`."""

import struct
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import mne
import numpy as np

from online_bci.recordings.formats.mne_raw import QUIET, from_raw
from online_bci.recordings.formats.records import INT24, Channel, Records, from_records
from online_bci.recordings.formats.whole import cut_short, not_a, take
from online_bci.recordings.opened_file import COPY_AGAIN, NOT_CLOSED, Mark, Source, refusal, warn
from online_bci.recordings.units import microvolts_per

_TYPES = {1: "i1", 2: "u1", 3: "<i2", 4: "<u2", 5: "<i4", 6: "<u4", 7: "<i8", 8: "<u8"}
_TYPES |= {16: "<f4", 17: "<f8", 279: INT24}
_MICROVOLTS = {4256: 1e6, 4274: 1e3, 4275: 1.0, 4276: 1e-3}  # by version 2's code for the unit
_HAS_DURATIONS, _HAS_STAMPS = 2, 4  # bits of the event table's mode


def open_gdf(name: str, path: Path) -> Source:
    size = path.stat().st_size
    with path.open("rb") as file:
        if file.read(4) != b"GDF ":
            raise not_a(name, "GDF")
        head = b"GDF " + take(name, file, 252)
        version = float(head[4:8])
        blocks = struct.unpack_from("<H", head, 184)[0]
        start = struct.unpack_from("<q", head, 184)[0] if version < 1.9 else 256 * blocks
        count, seconds, per, n = struct.unpack_from("<qIIH", head, 236)
        # From 2.21 a record's duration is a float64, though some writers keep the fraction.
        (as_float,) = struct.unpack_from("<d", head, 244)
        is_float = version >= 2.21 and 1e-6 < as_float < 1e6
        channels = _channels(name, take(name, file, 256 * n), n, version)
        record = sum(each.n_bytes for each in channels)
        if not record:
            raise refusal(name, f"holds no signal; {COPY_AGAIN}")
        if size < start + max(count, 0) * record:
            raise cut_short(name, size, start + count * record)
        duration_s = as_float if is_float else (seconds or 1) / per
        present = count if count >= 0 else (size - start) // record
        records = Records(path, start, present, duration_s, channels)
        records.check_size(name)
        if count < 0:
            warn(name, NOT_CLOSED)
            return from_records(name, records, [])
        file.seek(start + count * record)
        marks = _events(name, file, version, records)

    kinds = {(each.length, each.dtype) for each in channels}
    has_tags = start != 256 * (n + 1)
    if is_float or has_tags or len(kinds) > 1 or channels[0].dtype == INT24:
        return from_records(name, records, marks)
    return replace(from_raw(name, mne.io.read_raw_gdf(path, verbose=QUIET)), path=path)


def _channels(name: str, fields: bytes, n: int, version: float) -> list[Channel]:
    def column(place: int, dtype: str) -> list:  # type: ignore[type-arg]
        return list(np.frombuffer(fields, dtype, n, place * n).tolist())

    types = column(220, "<u4")
    if not n or not set(types) <= set(_TYPES):
        raise not_a(name, "a known GDF")
    if version < 1.9:
        scales = [microvolts_per(unit.decode("latin-1")) for unit in column(96, "S8")]
    else:
        scales = [_MICROVOLTS.get(code) for code in column(102, "<u2")]
    whole = "<i8" if version < 1.9 else "<f8"
    return [
        Channel(label.split(b"\0")[0].decode("latin-1").strip(), length, _TYPES[kind], *rest)
        for label, length, kind, *rest in zip(
            column(0, "S16"),
            column(216, "<u4"),
            types,
            zip(column(120, whole), column(128, whole), strict=True),
            zip(column(104, "<f8"), column(112, "<f8"), strict=True),
            [scale or 1.0 for scale in scales],
            strict=True,
        )
    ]


def _events(name: str, file: BinaryIO, version: float, records: Records) -> list[Mark]:
    """The event table after the data records. Its positions count from 1, at its own rate."""
    place, size = file.tell(), records.path.stat().st_size
    head = file.read(8)
    if not head:
        return []
    mode, is_old = head[0], version < 1.94
    n = int.from_bytes(head[4:] if is_old else head[1:4], "little")
    n_bytes = n * (6 + 6 * bool(mode & _HAS_DURATIONS) + 8 * bool(mode & _HAS_STAMPS))
    if size < place + 8 + n_bytes:
        raise cut_short(name, size, place + 8 + n_bytes)
    rate_hz = int.from_bytes(head[1:4], "little") if is_old else struct.unpack("<f", head[4:])[0]
    fastest_hz = max(each.length for each in records.channels) / records.duration_s
    if not abs(rate_hz - fastest_hz) >= 1 or not rate_hz > 0:  # not given, or only rounded
        rate_hz = fastest_hz
    table = file.read(n_bytes)
    samples = np.frombuffer(table, "<u4", n).tolist()
    codes = np.frombuffer(table, "<u2", n, 4 * n).tolist()
    lengths = np.frombuffer(table, "<u4", n, 8 * n).tolist() if mode & _HAS_DURATIONS else [0] * n
    return [
        Mark(round((sample - 1) * records.rate_hz / rate_hz), str(code), length / rate_hz)
        for sample, code, length in zip(samples, codes, lengths, strict=True)
    ]
