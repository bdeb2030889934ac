"""XDF, as LabRecorder and our own recorder write it."""

import gzip
import io
import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np
import pyxdf

from online_bci import limits
from online_bci.arrays import Floats
from online_bci.errors import printable
from online_bci.recordings import markers
from online_bci.recordings.channels import kind_of, list_names
from online_bci.recordings.formats.timeline import Timeline
from online_bci.recordings.formats.triggers import is_trigger, trigger_marks
from online_bci.recordings.formats.xdf_index import Beginning, Header, index_xdf
from online_bci.recordings.opened_file import COPY_AGAIN, Mark, Source, check_size, refusal
from online_bci.recordings.units import microvolts_per

SUFFIXES = (".xdf", ".xdfz", ".xdf.gz")

_OWN = f"desc/{markers.DESC_TAG}"
_NOTABLE_LOSS = 0.02
_BLOCK = 50_000  # samples converted at a time

log = logging.getLogger(__name__)


def open_xdf(name: str, path: Path) -> Source:
    packed = path.suffix.lower() != ".xdf"
    with cast(BinaryIO, gzip.open(path)) if packed else path.open("rb") as file:
        size = file.seek(0, io.SEEK_END)
        file.seek(0)
        headers, whole = index_xdf(name, file, size)
        parts = _choose_eeg(name, headers)
        eeg, n_samples = parts[0], sum(part.n_samples for part in parts)
        check_size(name, eeg.n_channels, eeg.rate_hz, n_samples)
        cueing = [header for header in headers if _holds_cues(header)]
        streams = _load(name, Beginning(file, whole), [*parts, *cueing])

    pieces = sorted((streams[part.id] for part in parts), key=lambda piece: piece["time_stamps"][0])
    stamps = np.concatenate([piece["time_stamps"] for piece in pieces])
    values = [piece["time_series"] for piece in pieces]
    series = values[0] if len(values) == 1 else np.concatenate(values)
    if not np.isfinite(stamps).all():
        raise refusal(name, f"is damaged: it has time stamps that are no numbers; {COPY_AGAIN}")
    timeline = Timeline(stamps, eeg.rate_hz)
    rows, n_rows = timeline.rows, int(timeline.rows[-1]) + 1
    check_size(name, eeg.n_channels, eeg.rate_hz, n_rows)
    if whole < size or not eeg.closed:
        _warn(name, f"was cut off; read the {n_rows / eeg.rate_hz:.0f} s that are whole")
    if timeline.lost_share > _NOTABLE_LOSS:
        _warn(name, f"lost {timeline.lost_share:.0%} of its samples; check the amplifier's link")
    if timeline.jumps_back:
        _warn(name, "has time stamps that jump back; cues after the jump may be misplaced")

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
        for mark in trigger_marks(series[:, column].astype(float), eeg.rate_hz)
    ]
    why_no_cues = ""
    for header in cueing:
        placed = _place(header, streams[header.id], timeline)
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
        eeg.rate_hz,
        n_rows,
        labels,
        types,
        load,
        marks,
        path,
        own_classes=tuple(classes),
        ends_trials=bool(classes),
        simulated=eeg.text(f"{_OWN}/simulated") == "true"
        or eeg.text("desc/origin") == "simulation",
        why_no_cues=why_no_cues,
    )


def _warn(name: str, text: str) -> None:
    log.warning("%s", printable(f"{name} {text}"))


def _types(header: Header) -> list[str]:
    types = header.column("type")
    layout = (header.text("type"), header.n_channels, header.rate_hz, any(header.labels))
    is_unicorn = layout == ("Data", 17, 250, False)  # then motion, battery, counter, validation
    return ["eeg"] * 8 + ["misc"] * 9 if is_unicorn else types


def _holds_cues(header: Header) -> bool:
    return header.is_markers and header.n_samples > 0 and header.text("type") != markers.FRAMES_TYPE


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
            header.rate_hz >= limits.MIN_RATE_HZ,
            "eeg" in map(kind_of, header.labels, header.column("type")),
            header.text("type").lower() == "eeg",
            kind_of("", header.text("type")) == "eeg",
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
        _warn(name, f"has several EEG streams; read '{best.name}' and not {list_names(rivals)}")
    return parts


def _load(name: str, file: Beginning, headers: Sequence[Header]) -> dict[int, Any]:
    """pyxdf's streams by id. It tells of damage only in its log, and goes on without the part."""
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


def _place(header: Header, stream: Any, timeline: Timeline) -> list[Mark] | None:
    """A marker stream's marks on the EEG's rows; None if it has some and none of them fits."""
    values = stream["time_series"]
    if header.is_text:
        found = [Mark(i, text) for i, row in enumerate(values) for text in row if text.strip()]
    elif header.n_channels > 1 or header.text("type").lower() == "annotations":
        # MNE-LSL's player: a channel for each code, which holds the duration or -1.
        labels, hits = header.labels, np.argwhere(values).tolist()
        one_hot = all(labels) and len(hits) == len(values)
        found = [Mark(i, labels[j], max(float(values[i, j]), 0)) for i, j in hits if one_hot]
    elif header.rate_hz > 0:
        found = trigger_marks(values[:, 0].astype(float), header.rate_hz)
    else:
        found = [Mark(i, str(value)) for i, value in enumerate(values[:, 0])]
    rows = timeline.rows_at(stream["time_stamps"][[mark.sample for mark in found]])
    placed = [replace(m, sample=row) for m, row in zip(found, rows, strict=True) if row is not None]
    return placed if placed or not found else None
