"""An XDF file's streams and the end of its last complete chunk, without loading the samples."""

import io
import re
from collections import Counter
from dataclasses import dataclass
from typing import BinaryIO
from xml.etree import ElementTree

from online_bci.recordings.channel_xml import channel_column
from online_bci.recordings.formats.whole import not_a
from online_bci.recordings.opened_file import COPY_AGAIN, refusal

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
