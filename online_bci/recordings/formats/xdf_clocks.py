"""Bringing the streams of an XDF file to one clock.

A recorder measures the offset of each sender's LSL clock from its own. That says nothing of
stamps which the sender took from another clock, such as Unix time.
"""

import io
import logging
import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyxdf

from online_bci.arrays import Floats
from online_bci.recordings.formats.xdf_chunks import (
    CLOCK_OFFSET,
    MAGIC,
    SAMPLES,
    STREAM_FOOTER,
    STREAM_HEADER,
    Samples,
    Stream,
)

FAR_S = 600.0  # times that lie further apart are taken to be on different clocks
_UNIX_S = 1e9  # 32 years, for which no computer has been switched on
_RESET_S = 1.0
_FEWEST_CHUNKS = 5
_LONGEST_TURN_S = 1.1  # between two chunks of a stream; LabRecorder's is 0.5 s


def synchronised(stream: Stream, samples: Samples) -> Samples:
    """`samples` with those of their stamps that are on the sender's LSL clock on the recorder's."""
    values, stamps, breaks = samples
    if not len(stamps) or not stream.clock_offsets:
        return samples
    offsets = np.frombuffer(b"".join(stream.clock_offsets), "<f8").reshape(-1, 2)
    restarts, jumps = (np.flatnonzero(np.diff(t) < -_RESET_S) + 1 for t in (offsets[:, 0], stamps))
    if 0 < len(restarts) == len(jumps) and min(map(len, np.split(offsets, restarts))) > 1:
        # A restarted clock may show the same times again, which pyxdf cannot tell apart.
        parts = zip(np.split(stamps, jumps), np.split(offsets, restarts), strict=True)
        stamps = np.concatenate([_corrected(*part, None) for part in parts])
    else:
        stamps = _corrected(stamps, offsets, stream.n_recorded)
    return Samples(values[: len(stamps)], stamps, breaks[breaks <= len(stamps)])


def _corrected(stamps: Floats, offsets: Floats, n_recorded: int | None) -> Floats:
    """The fitted drift holds only near the offsets: over 50 years, their jitter makes minutes."""
    fitted = _fitted(stamps.copy(), offsets, n_recorded)
    stamps = stamps[: len(fitted)]
    times, values = offsets[np.argsort(offsets[:, 0])].T
    nearest = np.searchsorted((times[1:] + times[:-1]) / 2, stamps)
    apart_s = np.abs(stamps - times[nearest])
    held = np.where((apart_s > _UNIX_S / 2) & (stamps > _UNIX_S), 0.0, values[nearest])
    return np.where(apart_s > FAR_S, stamps + held, fitted)


def _fitted(stamps: Floats, offsets: Floats, n_recorded: int | None) -> Floats:
    """`stamps` on the recorder's clock, by pyxdf's robust fit to the offsets across clock resets.

    It is given a file with the offsets and one empty chunk, into which `on_chunk` puts the stamps.
    It drops a last stamp that a known fault of liblsl adds beyond the footer's count.
    """
    header = (
        "<info><name>stamps</name><channel_count>1</channel_count>"
        "<nominal_srate>0</nominal_srate><channel_format>int8</channel_format></info>"
    )
    chunks = [(STREAM_HEADER, header.encode()), (SAMPLES, b"\1\0")]
    chunks += [(CLOCK_OFFSET, offset.tobytes()) for offset in offsets]
    if n_recorded is not None:
        chunks.append((STREAM_FOOTER, b"<info><sample_count>%d</sample_count></info>" % n_recorded))
    file = b"".join(struct.pack("<BIHI", 4, len(body) + 6, tag, 1) + body for tag, body in chunks)

    def hold_back(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.ERROR  # its warnings speak of that made-up file

    logger = logging.getLogger("pyxdf.pyxdf")
    logger.addFilter(hold_back)
    try:
        (loaded,), _ = pyxdf.load_xdf(
            io.BytesIO(MAGIC + file),
            on_chunk=lambda _values, _stamps, info, _id: (np.empty((len(stamps), 0)), stamps, info),
            dejitter_timestamps=False,
        )
    finally:
        logger.removeFilter(hold_back)
    return np.asarray(loaded["time_stamps"])


def is_unix(stamps: Floats) -> bool:
    return bool(_UNIX_S < np.median(stamps) < 5 * _UNIX_S)


def clock_name(stamps: Floats) -> str:
    return "Unix time" if is_unix(stamps) else "another clock"


class Tie(NamedTuple):
    shift_s: float  # add it to the markers' stamps
    error_s: float  # about the most by which it is off


def tie_by_order(
    eeg: Sequence[Stream], eeg_stamps: Floats, markers: Stream, stamps: Floats
) -> Tie | None:
    """Relate two clocks by the order of their streams' chunks; None if that does not tell.

    A recorder takes each stream's new samples in turn, at a steady pace. So a marker happened
    before the next chunk of EEG ended, and at most a turn before the previous one did.
    """
    chunks = [chunk for part in eeg for chunk in part.chunks if chunk.n_samples]
    own = [chunk for chunk in markers.chunks if chunk.n_samples]
    ends, own_ends = (np.cumsum([chunk.n_samples for chunk in each]) for each in (chunks, own))
    if (ends[-1], own_ends[-1]) != (len(eeg_stamps), len(stamps)):  # damage has taken some
        return None
    written = eeg_stamps[ends - 1]
    after = np.searchsorted([chunk.start for chunk in chunks], [chunk.start for chunk in own])
    between = (after > 0) & (after < len(chunks))
    if len(np.unique(after[between])) < _FEWEST_CHUNKS:
        return None
    turn_s = float(np.median(np.diff(written)))
    latest = (written[after[between]] - stamps[own_ends - 1][between]).min()
    # A stalled link holds the EEG back, which only widens the bounds from below.
    earliest = (written[after[between] - 1] - stamps[own_ends - 1][between]).max() - turn_s
    if not 0 < turn_s < _LONGEST_TURN_S or earliest > latest + turn_s / 2:
        return None
    return Tie(float(earliest + latest) / 2, float(max(latest - earliest, turn_s)) / 2)
