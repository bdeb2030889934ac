"""XDF, as LabRecorder and our own recorder write it."""

import gzip
import io
import logging
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path
from typing import Any, BinaryIO, cast
from xml.etree import ElementTree

import numpy as np
import pyxdf

from online_bci import limits
from online_bci.arrays import Floats
from online_bci.recordings.channels import channel_column, kind_of, list_names
from online_bci.recordings.formats.stamps import (
    Timeline,
    checked_timeline,
    measured_rate_hz,
    true_rate_hz,
)
from online_bci.recordings.opened_file import (
    COPY_AGAIN,
    Hints,
    Mark,
    Source,
    check_size,
    check_size_at_any_rate,
    is_marker_value,
    is_trigger,
    not_a,
    refusal,
    spare_origins,
    trigger_marks,
    warn,
)
from online_bci.recordings.recording import DESC_TAG, FRAMES_TYPE
from online_bci.recordings.units import microvolts_per

# An XDF file's streams and the end of its last complete chunk, without loading the samples.

_HEADER, _SAMPLES, _FOOTER = 2, 3, 6
_WIDTHS = (1, 4, 8)  # of a variable-length integer
_MOST_MARKERS = 5000  # a stream with more samples is probably not one of markers


@dataclass(frozen=True)
class Header:
    """One stream of the file."""

    id: int
    xml: ElementTree.Element
    n_samples: int
    closed: bool  # it has its footer

    def text(self, path: str) -> str:
        return self.xml.findtext(path, "").strip()

    @property
    def name(self) -> str:
        return self.text("name")

    @property
    def rate_hz(self) -> float:
        return float(self.text("nominal_srate"))

    @property
    def n_channels(self) -> int:
        return int(self.text("channel_count"))

    @property
    def is_text(self) -> bool:
        return self.text("channel_format") == "string"

    @property
    def is_markers(self) -> bool:
        typed = re.search("marker|event|trigger|stim|annotation", self.text("type").lower())
        if self.is_text or typed or self.rate_hz != 0:
            return self.is_text or typed is not None
        # Some senders of EEG declare no rate, and some senders of markers call them EEG.
        signs = (
            self.text("type").lower() in ("eeg", "exg"),
            self.n_channels > 1,
            self.n_samples > _MOST_MARKERS,
        )
        return sum(signs) < 2

    def column(self, *tags: str) -> list[str]:
        return list(channel_column(self.xml, *tags))

    @property
    def labels(self) -> list[str]:
        return self.column("label", "name")


def index_xdf(name: str, file: BinaryIO, size: int) -> tuple[list[Header], int]:
    """The streams, and the number of bytes up to the end of the last whole chunk."""
    if file.read(4) != b"XDF:":
        raise not_a(name, "XDF")
    descriptions: dict[int, ElementTree.Element] = {}
    counts: Counter[int] = Counter()
    closed = set()
    place = 4
    while place < size:
        file.seek(place)
        head = file.read(24)
        width = head[0]
        if width not in _WIDTHS:
            file.seek(place)
            if not any(block.strip(b"\0") for block in iter(lambda: file.read(2**20), b"")):
                break  # a power cut leaves zeros where the last writes should be
            raise refusal(name, f"is damaged at byte {place:,}; {COPY_AGAIN}")
        length, body = int.from_bytes(head[1 : 1 + width], "little"), head[1 + width :]
        if place + 1 + width + length > size:
            break
        tag, stream = int.from_bytes(body[:2], "little"), int.from_bytes(body[2:6], "little")
        if tag == _HEADER:
            file.seek(place + 1 + width + 6)
            xml = file.read(max(length - 6, 0)).decode(errors="replace")
            descriptions[stream] = ElementTree.fromstring(xml)
        elif tag == _SAMPLES:
            n_samples = int.from_bytes(body[7 : 7 + body[6]], "little")
            if n_samples > length:
                raise refusal(name, f"is damaged at byte {place:,}; {COPY_AGAIN}")
            counts[stream] += n_samples
        elif tag == _FOOTER:
            closed.add(stream)
        place += 1 + width + length
    return [Header(i, xml, counts[i], i in closed) for i, xml in descriptions.items()], place


class Beginning(io.RawIOBase):
    """A file's first `size` bytes. pyxdf would invent the samples of a truncated chunk."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        self._file, self._size = file, size
        file.seek(0)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._file.seek(offset, whence)

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        part = self._file.read(max(0, min(len(buffer), self._size - self._file.tell())))
        buffer[: len(part)] = part
        return len(part)


_OWN = f"desc/{DESC_TAG}"
_BLOCK = 50_000  # samples converted at a time


def open_xdf(name: str, path: Path, hints: Hints) -> Source:
    packed = path.suffix.lower() != ".xdf"
    with cast(BinaryIO, gzip.open(path)) if packed else path.open("rb") as file:
        size = file.seek(0, io.SEEK_END)
        file.seek(0)
        headers, whole = index_xdf(name, file, size)
        parts = _choose_eeg(name, headers)
        eeg, n_samples = parts[0], sum(part.n_samples for part in parts)
        check_size_at_any_rate(name, eeg.n_channels, hints.rate_hz or eeg.rate_hz, n_samples)
        cueing = [header for header in headers if _holds_cues(header)]
        streams = _load(name, Beginning(file, whole), [*parts, *cueing])

    pieces = sorted((streams[part.id] for part in parts), key=lambda piece: piece["time_stamps"][0])
    stamps = np.concatenate([piece["time_stamps"] for piece in pieces])
    values = [piece["time_series"] for piece in pieces]
    series = values[0] if len(values) == 1 else np.concatenate(values)
    if not np.isfinite(stamps).all():
        raise refusal(name, f"is damaged: it has time stamps that are no numbers; {COPY_AGAIN}")
    rate_hz = hints.rate_hz or _rate_hz(name, eeg, stamps)
    timeline = checked_timeline(name, stamps, rate_hz, eeg.n_channels)
    rows, n_rows = timeline.rows, int(timeline.rows[-1]) + 1
    if whole < size or not eeg.closed:
        warn(name, f"was cut off; read the {n_rows / rate_hz:.0f} s that are whole")

    labels, types = eeg.labels, _types(eeg)
    scales = np.array([microvolts_per(unit) or 1.0 for unit in eeg.column("unit")])

    def load(columns: Sequence[int]) -> Floats:
        signal = np.full((n_rows, len(columns)), np.nan)
        for start in range(0, len(rows), _BLOCK):
            block = slice(start, start + _BLOCK)
            signal[rows[block]] = series[block, columns] * scales[list(columns)]
        return signal

    marks = [
        replace(mark, sample=int(rows[mark.sample]))
        for column, label in enumerate(labels)
        if is_trigger(label, types[column])
        for mark in trigger_marks(series[:, column].astype(float), rate_hz, label)
    ]
    why_no_cues = ""
    for header, origin in zip(cueing, _origins(cueing, streams), strict=True):
        placed = _place(header, streams[header.id], origin, timeline)
        marks += placed or []
        if placed is None:
            why_no_cues = (
                f"the markers of stream '{header.name}' all lie outside the EEG's time, as if on "
                "another clock; give the cues as a table of onsets with --labels"
            )
    classes = [
        node.text.strip()
        for header in cueing
        for node in header.xml.findall(f"{_OWN}/classes/class")
        if node.text
    ]
    return Source(
        name,
        rate_hz,
        n_rows,
        labels,
        types,
        load,
        marks,
        path,
        own_classes=tuple(classes),
        ends_trials=bool(classes),
        simulated=_is_simulated(eeg),
        spare_origins=spare_origins(labels),
        why_no_cues=why_no_cues,
    )


def _rate_hz(name: str, eeg: Header, stamps: Floats) -> float:
    declared_hz = eeg.rate_hz
    if not declared_hz > 0:
        if rate_hz := measured_rate_hz(stamps):
            return rate_hz
        raise refusal(name, "declares no rate, and its time stamps tell none; give it with --rate")
    if eeg.text("desc/origin") in ("replay", "simulation") or _is_simulated(eeg):
        return declared_hz  # these may run at any speed
    return true_rate_hz(name, stamps, declared_hz)


def _is_simulated(eeg: Header) -> bool:
    return eeg.text(f"{_OWN}/simulated") == "true" or eeg.text("desc/origin") == "simulation"


def _types(header: Header) -> list[str]:
    types = header.column("type")
    layout = (header.text("type"), header.n_channels, header.rate_hz, any(header.labels))
    is_unicorn = layout == ("Data", 17, 250, False)  # then motion, battery, counter, validation
    return ["eeg"] * 8 + ["misc"] * 9 if is_unicorn else types


def _holds_cues(header: Header) -> bool:
    return header.is_markers and header.n_samples > 0 and header.text("type") != FRAMES_TYPE


def _choose_eeg(name: str, headers: Sequence[Header]) -> list[Header]:
    """The EEG stream; several if the amplifier was restarted during the recording."""
    signals = [header for header in headers if not header.is_markers and header.n_samples]
    if not signals:
        found = list_names([f"'{header.name}'" for header in headers]) or "none"
        raise refusal(
            name, f"holds no EEG samples (its streams: {found}); record it with the amplifier on"
        )
    for header in signals:
        if header.n_channels > limits.MAX_CHANNELS:
            check_size(name, header.n_channels, header.rate_hz, header.n_samples)

    def fitness(header: Header) -> tuple[bool, ...]:
        return (
            header.rate_hz >= limits.MIN_RATE_HZ or header.rate_hz == 0,
            "eeg" in map(kind_of, header.labels, header.column("type")),
            header.text("type").lower() == "eeg",
            kind_of("", header.text("type")) == "eeg",
            header.rate_hz > 0,
            any(header.labels),
        )

    def identity(header: Header) -> tuple[object, ...]:
        sender = map(header.text, ("name", "hostname", "source_id"))
        return (*sender, header.rate_hz, header.labels, header.column("unit"))

    # OpenBCI's spectra claim the EEG's type and rate, but come less often.
    best = max(signals, key=lambda header: (fitness(header), header.n_samples))
    parts = [header for header in signals if identity(header) == identity(best)]
    rivals = [f"'{h.name}'" for h in signals if fitness(h) == fitness(best) and h not in parts]
    if rivals:
        warn(name, f"has several EEG streams; read '{best.name}' and not {list_names(rivals)}")
    return parts


def _load(name: str, file: Beginning, headers: Sequence[Header]) -> dict[int, Any]:
    """Load the streams with pyxdf, by id. It only logs damage and skips it, so watch its log."""
    errors = []

    def hold_back(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR and "footer" not in record.getMessage():
            errors.append(record)
        return False

    logger = logging.getLogger("pyxdf.pyxdf")
    logger.addFilter(hold_back)
    try:
        streams, _ = pyxdf.load_xdf(
            io.BufferedReader(file, 2**20),
            select_streams=[header.id for header in headers],
            dejitter_timestamps=False,
        )
    finally:
        logger.removeFilter(hold_back)
    if errors:
        raise refusal(name, f"is damaged: some of its chunks cannot be read; {COPY_AGAIN}")
    return {stream["info"]["stream_id"]: stream for stream in streams}


def _stream_marks(header: Header, values: Any) -> list[Mark]:
    """A marker stream's marks, with `sample` as an index into that stream."""
    labels = header.labels
    named = [column for column, label in enumerate(labels) if is_marker_value(label)]
    if header.is_text:
        columns = named or range(header.n_channels)
        return [Mark(i, row[c]) for i, row in enumerate(values) for c in columns if row[c].strip()]
    if not named and (header.n_channels > 1 or header.text("type").lower() == "annotations"):
        # MNE-LSL's player: a channel for each code, which holds the duration or -1.
        hits = np.argwhere(values).tolist()
        if all(labels) and len(hits) == len(values):
            return [Mark(i, labels[j], max(float(values[i, j]), 0)) for i, j in hits]
        named = [c for c, label in enumerate(labels) if is_trigger(label, "")] or [
            c for c, column in enumerate(values.T) if _holds_codes(column)
        ]
        if len(named) != 1:
            return []
    column = values[:, named[0] if named else 0]
    if header.rate_hz > 0:
        return trigger_marks(column.astype(float), header.rate_hz, "")
    return [Mark(i, str(value)) for i, value in enumerate(column)]


def _holds_codes(column: Floats) -> bool:
    """Codes are whole numbers that recur; times and counters do not."""
    few = 1 < len(np.unique(column)) <= min(len(column) / 3, limits.MAX_CLASSES)
    return few and bool(np.all(column == np.rint(column)))


def _origins(headers: Sequence[Header], streams: dict[int, Any]) -> list[str]:
    """The streams' names. Namesakes that overlap in time, and so are not a restart, get numbers."""
    stamps = [streams[header.id]["time_stamps"] for header in headers]
    names = [header.name for header in headers]
    shared = {
        names[i]
        for i, j in combinations(range(len(names)), 2)
        if names[i] == names[j] and stamps[i][0] <= stamps[j][-1] and stamps[j][0] <= stamps[i][-1]
    }
    return [
        f"{name}:{names[: i + 1].count(name)}" if name in shared else name
        for i, name in enumerate(names)
    ]


def _place(header: Header, stream: Any, origin: str, timeline: Timeline) -> list[Mark] | None:
    """A marker stream's marks at the EEG's rows; None if all of them fall outside the EEG."""
    found = [replace(m, origin=origin) for m in _stream_marks(header, stream["time_series"])]
    rows = timeline.rows_at(stream["time_stamps"][[mark.sample for mark in found]])
    placed = [replace(m, sample=row) for m, row in zip(found, rows, strict=True) if row is not None]
    return placed if placed or not found else None
