"""EDF, BDF and GDF. MNE reads the simple files, and we read the records of the others.

MNE brings all channels to the highest rate among them, block by block, which warps the EEG in time.
Here the EEG keeps its own rate.
"""

import struct
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import Any, BinaryIO

import mne
import numpy as np

from online_bci.arrays import Floats
from online_bci.recordings.channels import is_electrode, kind_of, list_names
from online_bci.recordings.formats.mne_files import QUIET, annotation_marks, from_raw
from online_bci.recordings.opened_file import (
    COPY_AGAIN,
    NOT_CLOSED,
    Mark,
    Source,
    check_size,
    cut_short,
    is_trigger,
    not_a,
    refusal,
    spare_origins,
    take,
    trigger_marks,
    true_date,
    warn,
)
from online_bci.recordings.units import microvolts_per

_INT24 = "V3"  # three raw bytes, since NumPy has no 24-bit integer

_BLOCK_BYTES = 2**23

_GDF_TYPES = {1: "i1", 2: "u1", 3: "<i2", 4: "<u2", 5: "<i4", 6: "<u4", 7: "<i8", 8: "<u8"}
_GDF_TYPES |= {16: "<f4", 17: "<f8", 279: _INT24}
_GDF_MICROVOLTS = {4256: 1e6, 4274: 1e3, 4275: 1.0, 4276: 1e-3}  # by version 2's code for the unit
_HAS_DURATIONS, _HAS_STAMPS = 2, 4  # bits of the event table's mode


@dataclass(frozen=True)
class Channel:
    label: str
    length: int  # samples in a record
    dtype: str
    digital: tuple[float, float]
    physical: tuple[float, float]
    microvolts_per_unit: float
    is_signal: bool = True  # else it holds EDF+'s annotations

    @property
    def n_bytes(self) -> int:
        return self.length * np.dtype(self.dtype).itemsize


@dataclass(frozen=True)
class Records:
    path: Path
    start: int  # the byte offset of the first record
    count: int
    duration_s: float  # of one record
    channels: Sequence[Channel]

    @property
    def signals(self) -> list[int]:
        return [i for i, each in enumerate(self.channels) if each.is_signal and each.length]

    @property
    def has_mixed_rates(self) -> bool:
        return len({self.channels[i].length for i in self.signals}) > 1

    @property
    def eeg_length(self) -> int:
        """The EEG's samples per record: the commonest among named electrodes, or else among EEG."""
        signals = [self.channels[i] for i in self.signals]
        eeg = [each for each in signals if kind_of(each.label) == "eeg"] or signals
        electrodes = [each for each in eeg if is_electrode(each.label)]
        counts = Counter(each.length for each in electrodes or eeg)
        return max(counts, key=lambda length: (counts[length], length))

    @property
    def rate_hz(self) -> float:
        return round(self.eeg_length / self.duration_s, 9)

    def check_size(self, name: str) -> None:
        check_size(name, len(self.signals), self.rate_hz, self.count * self.eeg_length)

    def digital(self, index: int) -> Floats:
        """One channel's stored numbers, at its own rate."""
        channel, sizes = self.channels[index], [each.n_bytes for each in self.channels]
        first, record = sum(sizes[:index]), sum(sizes)
        values = np.empty((self.count, channel.length))
        step = max(_BLOCK_BYTES // record, 1)
        for start in range(0, self.count, step):
            block = values[start : start + step]
            stored = np.fromfile(
                self.path, np.uint8, len(block) * record, offset=self.start + start * record
            )
            own = np.ascontiguousarray(stored.reshape(-1, record)[:, first : first + sizes[index]])
            if channel.dtype == _INT24:
                low, middle, high = (own[:, byte::3] for byte in range(3))
                block[:] = low + 256.0 * middle + 65536.0 * high.view(np.int8)
            else:
                block[:] = own.view(channel.dtype)
        return values.ravel()

    def physical(self, index: int) -> Floats:
        (low, high), (least, most) = self.channels[index].digital, self.channels[index].physical
        gain = (most - least or 1.0) / (high - low or 1.0)
        return self.digital(index) * gain + (least - low * gain)


def _from_records(name: str, records: Records, marks: Sequence[Mark]) -> Source:
    """`marks` must count samples at the EEG's rate."""
    length, signals, marks = records.eeg_length, records.signals, list(marks)
    labels = [records.channels[index].label for index in signals]

    # EMG labelled with a muscle's name passes for EEG by its label, but not by its rate.
    foreign = [
        label
        for index, label in zip(signals, labels, strict=True)
        if records.channels[index].length != length
        and kind_of(label) == "eeg"
        and not is_electrode(label)
    ]
    if foreign:
        warn(name, f"has {list_names(foreign)} at another rate than its EEG; took that for no EEG")

    for index, label in zip(signals, labels, strict=True):
        if is_trigger(label, ""):  # not resampled: a pulse may be shorter than an EEG sample
            channel = records.channels[index]
            is_biosemi = channel.dtype == _INT24 and label == "Status"
            levels = records.digital(index) % 2**24 if is_biosemi else records.physical(index)
            marks += [
                replace(mark, sample=round(mark.sample * length / channel.length))
                for mark in trigger_marks(levels, channel.length / records.duration_s, label)
            ]

    def load(columns: Sequence[int]) -> Floats:
        from scipy.signal import resample_poly

        signal = np.empty((records.count * length, len(columns)))
        for place, column in enumerate(columns):
            channel = records.channels[signals[column]]
            values = records.physical(signals[column]) * channel.microvolts_per_unit
            if channel.length != length:
                values = resample_poly(values, length, channel.length, padtype="line")
            signal[:, place] = values
        return signal

    return Source(
        name,
        records.rate_hz,
        records.count * length,
        labels,
        ["misc" if label in foreign else "" for label in labels],
        load,
        marks,
        records.path,
        spare_origins=spare_origins(labels),
    )


# EDF and BDF. MNE accepts truncated files, so the size is checked against the header first.


def open_edf(name: str, path: Path) -> Source:
    records = _edf_records(name, path)
    raw = _read_raw(path)
    if records.has_mixed_rates:
        source = _from_records(name, records, annotation_marks(raw, records.rate_hz))
        return replace(source, date=true_date(str(raw.info["meas_date"])))
    return replace(from_raw(name, raw), path=path)


def _read_raw(path: Path) -> Any:
    try:
        return mne.io.read_raw(path, verbose=QUIET)
    except Exception as error:
        if not isinstance(error.__cause__, UnicodeDecodeError):
            raise
        return mne.io.read_raw(path, encoding="latin1", verbose=QUIET)


def _edf_records(name: str, path: Path) -> Records:
    is_bdf = path.suffix.lower() == ".bdf"
    kind = "BDF" if is_bdf else "EDF"

    def number(field: bytes) -> float:
        try:
            return float(field.split(b"\0")[0].replace(b",", b"."))
        except ValueError:
            raise not_a(name, kind) from None

    with path.open("rb") as file:
        head = take(name, file, 256)
        n_records, record_s = int(number(head[236:244])), number(head[244:252]) or 1.0
        n = int(number(head[252:256]))
        if n < 1:
            raise not_a(name, kind)
        fields = take(name, file, 256 * n)

        def channel(i: int) -> Channel:
            def field(place: int, width: int = 8) -> bytes:
                return fields[place * n + width * i :][:width]

            label = field(0, 16).decode("latin-1").strip("\0 ")
            return Channel(
                label,
                length=int(number(field(216))),
                dtype=_INT24 if is_bdf else "<i2",
                digital=(number(field(120)), number(field(128))),
                physical=(number(field(104)), number(field(112))),
                microvolts_per_unit=microvolts_per(field(96).decode("latin-1").strip("\0")) or 1.0,
                is_signal="DF Annotations" not in label,
            )

        channels = [channel(i) for i in range(n)]
        sizes = [each.n_bytes for each in channels]
        if min(sizes) < 0 or not any(each.length for each in channels if each.is_signal):
            raise refusal(name, f"holds no signal; {COPY_AGAIN}")

        start, record, size = file.tell(), sum(sizes), path.stat().st_size
        present, spare = divmod(size - start, record)
        # Emotiv writes a date in the version field, so trust that only if the size is wrong too.
        if (head[0] == 0xFF) != is_bdf and (present, spare) != (n_records, 0):
            other = "EDF" if is_bdf else "BDF"
            raise refusal(name, f"is in {other} format; rename it {path.stem}.{other.lower()}")
        if present < n_records:
            raise cut_short(name, size, start + n_records * record)
        if spare and n_records > 0:
            raise refusal(
                name,
                f"is damaged: it has {size - start - n_records * record:,} bytes more than its "
                "header says, as after a transfer in text mode; copy it again as a binary file",
            )
        records = Records(path, start, present, record_s, channels)
        records.check_size(name)
        if present != n_records:
            warn(name, NOT_CLOSED)

        notes = [i for i, each in enumerate(channels) if not each.is_signal]
        if head[195:197] == b"+D" and notes:  # MNE would join the pieces and misplace the cues
            onsets_s = []
            for index in (0, present - 1):
                file.seek(start + index * record + sum(sizes[: notes[0]]))
                onsets_s.append(number(file.read(32).split(b"\x14")[0]))
            if abs(onsets_s[1] - onsets_s[0] - (present - 1) * record_s) > 0.05:
                raise refusal(name, f"has pauses ({kind}+D); export each part as a file of its own")
    return records


# GDF, which has its events in a table after the records.

_DAYS_IN_YEAR_0 = 366  # GDF 2 counts days from the year 0, and Python from the year 1


def open_gdf(name: str, path: Path) -> Source:
    return replace(_open_gdf(name, path), date=_gdf_date(path))


def _gdf_date(path: Path) -> str | None:
    with path.open("rb") as file:
        head = file.read(176)
    if float(head[4:8]) < 1.9:  # digits, from the year down
        return true_date(head[168:176].decode("latin-1"))
    day = struct.unpack_from("<I", head, 172)[0] - _DAYS_IN_YEAR_0
    return true_date(str(date.fromordinal(day))) if 0 < day <= date.max.toordinal() else None


def _open_gdf(name: str, path: Path) -> Source:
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
        channels = _gdf_channels(name, take(name, file, 256 * n), n, version)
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
            return _from_records(name, records, [])
        file.seek(start + count * record)
        marks = _gdf_events(name, file, version, records)

    kinds = {(each.length, each.dtype) for each in channels}
    has_tags = start != 256 * (n + 1)
    if is_float or has_tags or len(kinds) > 1 or channels[0].dtype == _INT24:
        return _from_records(name, records, marks)
    return replace(from_raw(name, mne.io.read_raw_gdf(path, verbose=QUIET)), path=path)


def _gdf_channels(name: str, fields: bytes, n: int, version: float) -> list[Channel]:
    def column(place: int, dtype: str) -> list:  # type: ignore[type-arg]
        return list(np.frombuffer(fields, dtype, n, place * n).tolist())

    types = column(220, "<u4")
    if not n or not set(types) <= set(_GDF_TYPES):
        raise not_a(name, "a known GDF")
    if version < 1.9:
        scales = [microvolts_per(unit.decode("latin-1")) for unit in column(96, "S8")]
    else:
        scales = [_GDF_MICROVOLTS.get(code) for code in column(102, "<u2")]
    whole = "<i8" if version < 1.9 else "<f8"
    return [
        Channel(label.split(b"\0")[0].decode("latin-1").strip(), length, _GDF_TYPES[kind], *rest)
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


def _gdf_events(name: str, file: BinaryIO, version: float, records: Records) -> list[Mark]:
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
