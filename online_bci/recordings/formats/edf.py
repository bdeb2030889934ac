"""EDF and BDF. MNE accepts truncated files, so the size is checked against the header first."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import mne

from online_bci.recordings.formats.mne_raw import QUIET, annotation_marks, from_raw
from online_bci.recordings.formats.records import INT24, Channel, Records, from_records
from online_bci.recordings.formats.whole import cut_short, not_a, take
from online_bci.recordings.opened_file import COPY_AGAIN, NOT_CLOSED, Source, refusal, warn
from online_bci.recordings.units import microvolts_per


def open_edf(name: str, path: Path) -> Source:
    records = _checked_records(name, path)
    raw = _read_raw(path)
    if records.has_mixed_rates:
        return from_records(name, records, annotation_marks(raw, records.rate_hz))
    return replace(from_raw(name, raw), path=path)


def _read_raw(path: Path) -> Any:
    try:
        return mne.io.read_raw(path, verbose=QUIET)
    except Exception as error:
        if not isinstance(error.__cause__, UnicodeDecodeError):
            raise
        return mne.io.read_raw(path, encoding="latin1", verbose=QUIET)


def _checked_records(name: str, path: Path) -> Records:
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
                dtype=INT24 if is_bdf else "<i2",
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
