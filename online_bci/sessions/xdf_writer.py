"""Writing an XDF 1.0 file that is valid after every flush (format: github.com/sccn/xdf)."""

import os
import struct
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
from numpy.typing import NDArray

from online_bci.arrays import Floats
from online_bci.errors import printable

SAMPLE_TYPES = {
    "float32": "<f4",
    "double64": "<f8",
    "int8": "i1",
    "int16": "<i2",
    "int32": "<i4",
    "int64": "<i8",
}

_FILE_HEADER, _STREAM_HEADER, _SAMPLES, _CLOCK_OFFSET, _BOUNDARY, _STREAM_FOOTER = range(1, 7)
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
        self._chunk(_FILE_HEADER, _xml(element("info", version="1.0", datetime=began)))

    def add_stream(self, info: Element) -> int:
        """Declare a stream by its LSL description. Returns its stream id."""
        self._streams.append(_Stream(SAMPLE_TYPES.get(info.findtext("channel_format", ""))))
        self._chunk(_STREAM_HEADER, struct.pack("<I", len(self._streams)), _xml(info))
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
            self._chunk(_CLOCK_OFFSET, struct.pack("<Idd", stream, time, 0.0))
        self._chunk(_BOUNDARY, _BOUNDARY_MARK)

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
            self._chunk(_STREAM_FOOTER, struct.pack("<I", number), _xml(footer))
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
        self._chunk(_SAMPLES, struct.pack("<I", number), _number(len(stamps)), rows)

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
