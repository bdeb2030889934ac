"""The chunks and samples of an XDF file, as far as they are whole (format: github.com/sccn/xdf).

pyxdf returns a damaged chunk's bytes as samples, and then skips all up to the next boundary chunk.
So the samples are read here, and pyxdf only corrects their clocks. XDF has no checksums: damage
shows in the lengths, in the byte that starts each sample, in the stamps, and as runs of zeros.

That sets limits. Samples with no stamp that are exactly 0 on every channel are taken for damage.
Where stamps jitter, a cue in the 2 s before damage may move by about 0.1 s. A chunk whose first
bytes are lost is lost whole, which is a second or less in LabRecorder's files and ours. A stream
whose description is lost cannot be read, nor can a damaged .xdfz.
"""

import math
import re
import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from mmap import mmap
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from online_bci.arrays import Floats, Ints
from online_bci.recordings.channels import channel_column

MAGIC = b"XDF:"
FILE_HEADER, STREAM_HEADER, SAMPLES, CLOCK_OFFSET, BOUNDARY, STREAM_FOOTER = range(1, 7)
STAMP_BYTES = 8  # a sample starts with this number, or with 0 if its stamp follows from the rate
SAMPLE_TYPES = {
    "float32": "<f4",
    "double64": "<f8",
    "int8": "i1",
    "int16": "<i2",
    "int32": "<i4",
    "int64": "<i8",
}

_CHUNK_HEAD = re.compile(rb"(?:\x01.|\x04.{4}|\x08.{8})[\x02-\x06]\x00", re.DOTALL)
_LONGEST_HEAD = 24  # bytes, up to a chunk's first sample
_MOST_MARKERS = 5000  # a stream with more samples is probably not one of markers
_FEWEST_ZEROS = 64  # bytes in a row that count as damage, if they also span two samples
_MARGIN = 3  # samples dropped beside damage: one garbage byte in 256 passes for a sample's start
_LONGEST_SKIP_S = 600.0  # between the stamps on either side of damage within one chunk
_WILD_S = 60.0  # a lone stamp this far from both its neighbours is damaged


@dataclass
class Chunk:
    """Where the samples of one chunk lie in the file."""

    start: int
    stop: int
    n_samples: int
    follows_damage: bool  # so earlier chunks of its stream may be lost
    is_torn: bool = False  # the damage that follows it may have begun in its last samples


@dataclass(eq=False)
class Stream:
    """A stream's description, and what the file holds of it."""

    xml: ElementTree.Element
    chunks: list[Chunk] = field(default_factory=list)
    clock_offsets: list[bytes] = field(default_factory=list)
    n_samples: int = 0
    is_closed: bool = False  # it has its footer
    n_recorded: int | None = None  # the samples that the footer counts
    may_count_short: bool = False  # some versions of LabRecorder leave the first one out
    is_broken: bool = False  # damage has come since its last chunk

    def __post_init__(self) -> None:
        self.name = self.text("name")
        self.rate_hz = float(self.text("nominal_srate"))
        self.n_channels = int(self.text("channel_count"))
        self.is_text = self.text("channel_format") not in SAMPLE_TYPES
        self.dtype = np.dtype(SAMPLE_TYPES.get(self.text("channel_format"), "u1"))
        self.value_bytes = self.n_channels * self.dtype.itemsize  # of text, the least

    def text(self, path: str) -> str:
        return self.xml.findtext(path, "").strip()

    def column(self, *tags: str) -> list[str]:
        return list(channel_column(self.xml, *tags))

    @property
    def labels(self) -> list[str]:
        return self.column("label", "name")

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


class Samples(NamedTuple):
    values: Any  # samples × channels: an array, or lists of text
    stamps: Floats  # in seconds
    breaks: Ints  # damage may have taken samples before these; after the last, at `len(stamps)`


def index_streams(data: mmap) -> tuple[list[Stream], list[range]]:
    """The streams, without their samples, and the stretches of bytes that are no chunk."""
    streams: dict[int, Stream] = {}
    damage = []
    place = previous = len(MAGIC)
    while place < len(data):
        if (stop := _take_chunk(data, place, streams)) and stop <= len(data):
            previous, place = place, stop
            continue
        is_cut_off = stop is not None or len(data) - place < _LONGEST_HEAD
        zeros_begin_here = data[place - 1] and not any(data[place : place + _LONGEST_HEAD])
        for stream in streams.values():
            stream.is_broken = True
            if is_cut_off or zeros_begin_here:
                continue
            if stream.chunks and stream.chunks[-1].stop == place:
                stream.chunks[-1].is_torn = True
            elif stream.clock_offsets[-1:] == [data[place - 16 : place]]:
                stream.clock_offsets.pop()
        # The last chunk's own length may be what is wrong, so search from its start.
        while found := _CHUNK_HEAD.search(data, previous + 1):
            previous = found.start()
            if (stop := _take_chunk(data, previous, streams)) and stop <= len(data):
                break
        damage.append(range(place, previous if found else len(data)))
        place = stop if found and stop else len(data)
    return list(streams.values()), damage


def _take_chunk(data: mmap, place: int, streams: dict[int, Stream]) -> int | None:
    """Note the chunk at `place`, unless it is cut off. Returns its end, or None if it is none."""
    length, start = _varying_int(data, place)
    stop = start + length
    tag, number = struct.unpack("<HI", data[start : start + 6].ljust(6, b"\xff"))
    stream, start = streams.get(number), start + 6
    if (tag, place) == (FILE_HEADER, len(MAGIC)) or (tag, length) == (BOUNDARY, 18):
        return stop if length > 0 else None
    if length < 6 or (stream is None) != (tag == STREAM_HEADER):
        return None
    if stream is None:
        if (xml := _parsed(data, start, stop)) is None:
            return None
        streams[number] = Stream(xml)
    elif tag == SAMPLES:
        n_samples, start = _varying_int(data, start)
        n_stamps, odd = divmod(stop - start - n_samples * (1 + stream.value_bytes), STAMP_BYTES)
        if min(n_samples, n_stamps) < 0 or (not stream.is_text and (odd or n_stamps > n_samples)):
            return None
        if stop <= len(data):
            stream.chunks.append(Chunk(start, stop, n_samples, stream.is_broken))
            stream.n_samples, stream.is_broken = stream.n_samples + n_samples, False
    elif (tag, length) == (CLOCK_OFFSET, 22):
        if stop <= len(data):
            time_s, offset_s = struct.unpack("<dd", data[start:stop])
            if _is_time(time_s) and abs(offset_s) < 1e19 and (time_s or not stream.clock_offsets):
                stream.clock_offsets.append(data[start:stop])
    elif tag == STREAM_FOOTER and data[start : start + 1] == b"<":
        footer = _parsed(data, start, stop)
        count = "" if footer is None else footer.findtext("sample_count", "").strip()
        stream.is_closed = stop <= len(data)
        stream.n_recorded = int(count) if count.isdecimal() else None
        stream.may_count_short = footer is not None and footer.find("clock_offsets") is not None
    else:
        return None
    return stop


def _varying_int(data: mmap | bytes, place: int) -> tuple[int, int]:
    """An integer that starts with its width, and where it ends; -1 if there is none."""
    width = data[place] if place < len(data) else 0
    stop = place + 1 + width
    return int.from_bytes(data[place + 1 : stop], "little") if width in (1, 4, 8) else -1, stop


def _parsed(data: mmap, start: int, stop: int) -> ElementTree.Element | None:
    try:
        return ElementTree.fromstring(data[start:stop].decode(errors="replace"))
    except ElementTree.ParseError:
        return None


def _is_time(seconds: float) -> bool:
    """Nineteen in twenty garbage doubles lie outside this range. Unix time in ns lies inside."""
    return seconds == 0 or 1e-15 < abs(seconds) < 1e19


def read_samples(data: mmap, stream: Stream) -> Samples:
    """The stream's whole samples, with their stamps as they were sent."""
    reader = _SampleReader(stream)
    for chunk in stream.chunks:
        reader.read(chunk, data[chunk.start : chunk.stop])
    return reader.result()


class _Sample(NamedTuple):
    stamp: float | None  # None if it follows from the rate
    values: Any  # bytes, or a list of texts


class _SampleReader:
    """Gathers one stream's samples, chunk by chunk."""

    def __init__(self, stream: Stream) -> None:
        self._stream, self._is_markers = stream, stream.is_markers
        self._period_s = 1 / stream.rate_hz if stream.rate_hz > 0 else 0.0
        self._step = 1 + stream.value_bytes  # of a sample with no stamp
        self._zeros = bytes(max(_FEWEST_ZEROS, 2 * self._step))
        self._margin = 1 if self._is_markers else _MARGIN + _FEWEST_ZEROS // self._step
        self._values: Any = [] if stream.is_text else bytearray()
        self._stamps: list[Floats] = [np.empty(0)]  # NaN where the time is not known
        self._breaks: list[int] = []
        self._count = 0
        self._time_s = 0.0  # of the latest sample; NaN after an unknown number were lost
        self._known_s = math.nan  # the latest time that was known

    def read(self, chunk: Chunk, body: bytes) -> None:
        if chunk.follows_damage:
            self._break()
        samples, stop = self._parse(body, 0, len(body))
        # A stream of triggers is mostly zeros, but no amplifier's channels are all exactly 0.
        is_zeroed = not self._is_markers and self._zeros in body
        if (len(samples), stop) != (chunk.n_samples, len(body)) or is_zeroed:
            if not self._salvage_unstamped(chunk, body):
                self._salvage(chunk, body)
        elif chunk.is_torn:
            self._keep(samples[: -self._margin])
            self._break()
        else:
            self._keep(samples)

    def result(self) -> Samples:
        stream, stamps, breaks = self._stream, np.concatenate(self._stamps), self._breaks
        if stream.is_broken:
            breaks.append(len(stamps))
        since = max((at for at in breaks if at < len(stamps)), default=0)
        if min(breaks, default=0) and stream.n_recorded and np.isnan(stamps[since:]).all():
            # No stamp follows the damage, so count back from the footer's number of samples.
            numbers = np.arange(since - len(stamps), 0) + stream.n_recorded
            stamps[since:] = stamps[0] + numbers * (self._period_s or math.nan)
        lost = np.isnan(stamps)
        if not self._is_markers:
            steps = np.abs(np.diff(stamps))
            is_wild = np.minimum(steps[:-1], steps[1:]) > _WILD_S
            lost[1:-1] |= is_wild & (np.abs(stamps[2:] - stamps[:-2]) < _WILD_S)
        if stream.is_text:
            values: Any = [row for row, gone in zip(self._values, lost, strict=True) if not gone]
        else:
            values = np.frombuffer(self._values, stream.dtype).reshape(-1, stream.n_channels)
            values = values[~lost] if lost.any() else values
        if self._count - stream.may_count_short == stream.n_recorded and not lost.any():
            breaks = []  # the damage took only other streams' chunks
        n_before = np.append(0, np.cumsum(~lost))
        at = np.append(np.flatnonzero(lost), breaks).astype(np.int64)
        return Samples(values, stamps[~lost], np.unique(n_before[at]))

    def _parse(self, body: bytes, place: int, limit: int) -> tuple[list[_Sample], int]:
        """The samples from `place` until one is malformed or passes `limit`, and where they end."""
        stream, samples = self._stream, []
        while place < limit:
            stamp, start = None, place + 1
            if body[place]:
                start += STAMP_BYTES
                if body[place] != STAMP_BYTES or start > limit:
                    break
                if not _is_time(stamp := struct.unpack_from("<d", body, place + 1)[0]):
                    break
            if stream.is_text:
                values, stop = _texts(body, start, stream.n_channels)
            else:
                values, stop = body[start : start + stream.value_bytes], start + stream.value_bytes
            if stop > limit:
                break
            samples.append(_Sample(stamp, values))
            place = stop
        return samples, place

    def _salvage(self, chunk: Chunk, body: bytes) -> None:
        """Keep the runs of whole samples. After damage, a likely stamp shows where one starts."""
        place = 0
        while place >= 0:
            zeros_at = body.find(self._zeros, place)
            samples, stop = self._parse(body, place, len(body) if zeros_at < 0 else zeros_at)
            stamped = [i for i, sample in enumerate(samples) if sample.stamp is not None]
            if place and stop == len(body) and not chunk.is_torn:
                self._keep(samples)
                return
            if not place or len(stamped) > 1:
                # A zeroed stamp puts all after it out of step, so only a later stamp vouches for
                # a sample.
                n_whole = min(stamped[-1] if stamped else 0, len(samples) - self._margin)
                self._keep(samples[: max(n_whole, 0)])
                place = stop
            self._break()
            place = self._next_stamp(body, place + 1)

    def _next_stamp(self, body: bytes, place: int) -> int:
        """Where a stamp soon after the latest one starts; -1 if none does."""
        while (place := body.find(STAMP_BYTES, place, len(body) - STAMP_BYTES)) >= 0:
            (stamp,) = struct.unpack_from("<d", body, place + 1)
            skip_s = stamp - self._known_s
            if _is_time(stamp) and (math.isnan(skip_s) or -1 < skip_s < _LONGEST_SKIP_S):
                break
            place += 1
        return place

    def _salvage_unstamped(self, chunk: Chunk, body: bytes) -> bool:
        """If no sample but the first has a stamp, the place of each is known: keep the whole."""
        stamp_bytes = len(body) - chunk.n_samples * self._step
        first, _ = self._parse(body, 0, min(stamp_bytes + self._step, len(body)))
        if self._stream.is_text or not first or stamp_bytes != body[0]:
            return False
        rows = body[stamp_bytes:]
        damaged = np.frombuffer(rows, np.uint8)[:: self._step] != 0
        damaged[0] = False
        damaged[-1] |= chunk.is_torn
        if not self._is_markers:
            for zeros in re.finditer(rb"\0{%d,}" % len(self._zeros), rows):
                damaged[zeros.start() // self._step : (zeros.end() - 1) // self._step + 1] = True
        near = np.convolve(damaged, np.ones(2 * _MARGIN + 1))[_MARGIN:-_MARGIN] > 0
        starts = range(self._step, len(rows), self._step)
        self._keep(first + [_Sample(None, rows[at + 1 : at + self._step]) for at in starts])
        self._stamps[-1][near] = np.nan
        return True

    def _keep(self, samples: Sequence[_Sample]) -> None:
        stamps, time_s = [], self._time_s
        for stamp, _ in samples:
            time_s = time_s + self._period_s if stamp is None else stamp
            stamps.append(time_s)
        values = [sample.values for sample in samples]
        self._values += values if self._stream.is_text else b"".join(values)
        self._stamps.append(np.array(stamps))
        self._count, self._time_s = self._count + len(samples), time_s
        if samples and not math.isnan(time_s):
            self._known_s = time_s

    def _break(self) -> None:
        self._breaks.append(self._count)
        self._time_s = math.nan


def _texts(body: bytes, place: int, n_channels: int) -> tuple[Any, int]:
    """One sample's texts and where they end, which is past the body if they are malformed."""
    texts: list[str] = []
    for _ in range(n_channels):
        length, start = _varying_int(body, place)
        if length < 0:
            return texts, len(body) + 1
        place = start + length
        texts.append(body[start:place].decode(errors="replace"))
    return texts, place
