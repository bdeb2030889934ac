"""The data records of EDF, BDF and GDF, for files that MNE misreads.

MNE brings all channels to the highest rate among them, block by block, which warps the EEG in
time. Here the EEG keeps its own rate.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from online_bci.arrays import Floats
from online_bci.recordings.channels import is_electrode, kind_of, list_names
from online_bci.recordings.formats.triggers import is_trigger, spare_origins, trigger_marks
from online_bci.recordings.opened_file import Mark, Source, check_size, warn

INT24 = "V3"  # three raw bytes, since NumPy has no 24-bit integer

_BLOCK_BYTES = 2**23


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
            if channel.dtype == INT24:
                low, middle, high = (own[:, byte::3] for byte in range(3))
                block[:] = low + 256.0 * middle + 65536.0 * high.view(np.int8)
            else:
                block[:] = own.view(channel.dtype)
        return values.ravel()

    def physical(self, index: int) -> Floats:
        (low, high), (least, most) = self.channels[index].digital, self.channels[index].physical
        gain = (most - least or 1.0) / (high - low or 1.0)
        return self.digital(index) * gain + (least - low * gain)


def from_records(name: str, records: Records, marks: Sequence[Mark]) -> Source:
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
            is_biosemi = channel.dtype == INT24 and label == "Status"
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
