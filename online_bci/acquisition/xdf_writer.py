"""Writing a recording as XDF 1.0, valid after every flush. docs/recording.md has its streams."""

import os
import struct
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, fromstring, tostring

import numpy as np
from numpy.typing import NDArray

from online_bci.acquisition.lsl import Stream
from online_bci.arrays import Floats
from online_bci.errors import UserError, printable
from online_bci.recordings.channels import channel_nodes
from online_bci.recordings.formats.xdf_chunks import (
    BOUNDARY,
    CLOCK_OFFSET,
    FILE_HEADER,
    SAMPLE_TYPES,
    SAMPLES,
    STREAM_FOOTER,
    STREAM_HEADER,
)
from online_bci.recordings.recording import DESC_TAG, FORMAT, FRAMES_TYPE

# Writing an XDF 1.0 file that is valid after every flush (format: github.com/sccn/xdf).

_BOUNDARY_MARK = bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")
_STAMP_BYTES = 8


@dataclass
class _Stream:
    sample_type: str | None  # None for strings
    count: int = 0
    first: float = 0.0
    last: float = 0.0


class XdfWriter:
    """Gathers chunks, and appends them on `flush`. All stamps must be on one clock.

    Raises FileExistsError rather than touch a file that is there.
    """

    def __init__(self, path: Path) -> None:
        self._file = path.open("xb", buffering=0)
        self._whole_bytes = 0
        self._pending = [b"XDF:"]
        self._streams: list[_Stream] = []
        began = datetime.now().astimezone().isoformat(timespec="seconds")
        self._chunk(FILE_HEADER, _xml(element("info", version="1.0", datetime=began)))

    def add_stream(self, info: Element) -> int:
        """Declare a stream by its LSL description. Returns its stream id."""
        self._streams.append(_Stream(SAMPLE_TYPES.get(info.findtext("channel_format", ""))))
        self._chunk(STREAM_HEADER, struct.pack("<I", len(self._streams)), _xml(info))
        return len(self._streams)

    def add_samples(self, stream: int, samples: NDArray[Any], stamps: Floats) -> None:
        values = ("values", self._streams[stream - 1].sample_type, samples.shape[1:])
        rows = np.empty(len(stamps), dtype=[("size", "u1"), ("stamp", "<f8"), values])
        rows["size"], rows["stamp"], rows["values"] = _STAMP_BYTES, stamps, samples
        self._samples(stream, rows.tobytes(), stamps.tolist())

    def add_texts(self, stream: int, texts: Sequence[str], stamps: Sequence[float]) -> None:
        encoded = (text.encode("utf-8", "replace") for text in texts)
        rows = (
            struct.pack("<Bd", _STAMP_BYTES, stamp) + _number(len(text)) + text
            for text, stamp in zip(encoded, stamps, strict=True)
        )
        self._samples(stream, b"".join(rows), stamps)

    def add_checkpoint(self, time: float) -> None:
        """Add zero clock offsets, and a boundary chunk at which readers resume after corruption."""
        for stream in range(1, len(self._streams) + 1):
            self._chunk(CLOCK_OFFSET, struct.pack("<Idd", stream, time, 0.0))
        self._chunk(BOUNDARY, _BOUNDARY_MARK)

    def flush(self, *, to_disk: bool = False) -> None:
        """Append what was gathered. On an OSError, the file is as it was before the call."""
        rest = memoryview(b"".join(self._pending))
        self._pending.clear()
        try:
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError:
            with suppress(OSError):
                self._file.truncate(self._whole_bytes)
                self._file.seek(self._whole_bytes)
            raise
        self._whole_bytes = self._file.tell()
        if to_disk:
            os.fsync(self._file.fileno())

    def finish(self) -> None:
        """Append the footers, which readers can do without."""
        self.flush()
        for number, stream in enumerate(self._streams, start=1):
            footer = element(
                "info",
                first_timestamp=stream.first,
                last_timestamp=stream.last,
                sample_count=stream.count,
            )
            self._chunk(STREAM_FOOTER, struct.pack("<I", number), _xml(footer))
        self.flush(to_disk=True)

    def close(self) -> None:
        with suppress(OSError):
            self._file.close()

    def _samples(self, number: int, rows: bytes, stamps: Sequence[float]) -> None:
        if not stamps:
            return
        stream = self._streams[number - 1]
        if not stream.count:
            stream.first = stamps[0]
        stream.count, stream.last = stream.count + len(stamps), stamps[-1]
        self._chunk(SAMPLES, struct.pack("<I", number), _number(len(stamps)), rows)

    def _chunk(self, tag: int, *parts: bytes) -> None:
        self._pending += [_number(2 + sum(map(len, parts))), struct.pack("<H", tag), *parts]


def element(tag: str, /, **children: object) -> Element:
    """An XML element with one child of text for each keyword."""
    parent = Element(tag)
    for name, value in children.items():
        SubElement(parent, name).text = printable(str(value))  # XML cannot hold control codes
    return parent


def _xml(root: Element) -> bytes:
    return b'<?xml version="1.0"?>' + tostring(root, encoding="unicode").encode("utf-8", "replace")


def _number(value: int) -> bytes:
    return struct.pack("<BB", 1, value) if value < 256 else struct.pack("<BI", 4, value)


# The descriptions of a recording's three streams. docs/recording.md has the format.


@dataclass(frozen=True)
class ChannelNotes:
    """The user's corrections to an amplifier's channel names and types."""

    names: tuple[str, ...] = ()  # one for every column, in place of the amplifier's labels
    eog: tuple[str, ...] = ()  # the EOG channels

    def check(self, stream: Stream) -> None:
        if self.names and len(self.names) != stream.n_channels:
            raise UserError(
                f"{stream} has {stream.n_channels} channels, but {len(self.names)} names were "
                "given; name every column in order, counters and triggers too"
            )
        given = [name.casefold() for name in self.names if name]
        if twice := [name for name in self.names if given.count(name.casefold()) > 1]:
            raise UserError(f"the channel name '{twice[0]}' is given twice; give each once")
        labels = [label for label in self.names or stream.labels if label]
        for name in self.eog:
            if name.casefold() not in map(str.casefold, labels):
                way_out = f"it has {', '.join(labels)}" if labels else "name its channels first"
                raise UserError(f"{stream} has no channel '{name}' to mark as EOG; {way_out}")

    def carried_over(self, old: Stream, new: Stream) -> "ChannelNotes":
        """The notes on `old`, as far as they still hold for `new`."""
        if not self.names or new.labels == old.labels:
            return self
        renamed = dict(zip(old.labels, self.names, strict=True)) if _all_differ(old.labels) else {}
        return ChannelNotes(tuple(renamed.get(label, label) for label in new.labels), self.eog)


def signal_header(stream: Stream, notes: ChannelNotes) -> Element:
    """The amplifier's own description, with the user's notes put in."""
    info = fromstring(stream.xml)
    _child(info, "nominal_srate").text = repr(stream.rate_hz)  # the user may have corrected it
    desc = _child(info, "desc")
    if notes.names or notes.eog:
        _child(desc, "channels")[:] = nodes = channel_nodes(info)
        eog = {name.casefold() for name in notes.eog}
        for node, label in zip(nodes, notes.names or stream.labels, strict=True):
            _child(node, "label").text = printable(label)
            if label.casefold() in eog:
                _child(node, "type").text = "EOG"
    if stream.origin == "simulation":
        _child(_child(desc, DESC_TAG), "simulated").text = "true"
    return info


def marker_header(classes: Sequence[str] | None) -> Element:
    """`classes` is None when the markers are another program's."""
    info, ours = _text_header("Markers"), element(DESC_TAG, format=FORMAT)
    if classes is not None:
        parent = SubElement(ours, "classes")
        for name in classes:
            SubElement(parent, "class").text = name
    _child(info, "desc").append(ours)
    return info


def frame_header() -> Element:
    return _text_header(FRAMES_TYPE)


def column_order(first: Stream, later: Stream) -> list[int] | None:
    """The index in `later` of each column of `first`; None if one XDF stream cannot hold both."""
    if any(getattr(first, key) != getattr(later, key) for key in ("rate_hz", "format", "origin")):
        return None
    wanted, found = (list(zip(s.labels, s.units, strict=True)) for s in (first, later))
    if wanted == found:
        return list(range(len(found)))
    if sorted(wanted) == sorted(found) and _all_differ(first.labels):
        return [found.index(column) for column in wanted]
    return None


def _all_differ(labels: Sequence[str]) -> bool:
    return len(set(labels)) == len(labels)


def _text_header(kind: str) -> Element:
    return element(
        "info",
        name=f"online-bci-{kind.lower()}",
        type=kind,
        channel_count=1,
        nominal_srate=0,
        channel_format="string",
        desc="",
    )


def _child(parent: Element, tag: str) -> Element:
    found = parent.find(tag)
    return SubElement(parent, tag) if found is None else found
