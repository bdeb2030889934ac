"""Checks that a file is all there. MNE reads what there is of one that was cut short."""

import gzip
import logging
import re
import struct
from pathlib import Path
from typing import BinaryIO

from online_bci.errors import UserError, printable
from online_bci.recordings.opened_file import COPY_AGAIN, check_size, refusal

_GDF_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 8, 8: 8, 16: 4, 17: 8}
_FIF_FILE_ID = 100

log = logging.getLogger(__name__)


def _cut_short(name: str, size: int, expected: int) -> UserError:
    return refusal(name, f"is cut short: it has {size:,} of {expected:,} bytes; {COPY_AGAIN}")


def _not_a(name: str, kind: str) -> UserError:
    return refusal(name, f"is damaged or not in {kind} format; check its extension or {COPY_AGAIN}")


def _take(name: str, file: BinaryIO, n: int) -> bytes:
    part = file.read(n)
    if len(part) < n:
        raise refusal(name, f"is cut short within its header; {COPY_AGAIN}")
    return part


def check_edf(name: str, path: Path) -> None:
    """EDF and BDF."""
    kind, magic, width = ("BDF", b"\xff", 3) if path.suffix.lower() == ".bdf" else ("EDF", b"0", 2)

    def number(field: bytes) -> float:
        try:
            return float(field.split(b"\0")[0].replace(b",", b"."))
        except ValueError:
            raise _not_a(name, kind) from None

    with path.open("rb") as file:
        if file.read(1) != magic:
            raise _not_a(name, kind)
        head = magic + _take(name, file, 255)
        n_records, record_s = int(number(head[236:244])), number(head[244:252]) or 1.0
        n = int(number(head[252:256]))
        if n < 1:
            raise _not_a(name, kind)
        fields = _take(name, file, 256 * n)
        lengths = [int(number(fields[216 * n + 8 * i :][:8])) for i in range(n)]
        notes = [i for i in range(n) if b"DF Annotations" in fields[16 * i : 16 * i + 16]]
        longest = max((lengths[i] for i in range(n) if i not in notes), default=0)
        if min(lengths) < 0 or longest == 0:
            raise refusal(name, f"holds no signal; {COPY_AGAIN}")

        start, record, size = file.tell(), width * sum(lengths), path.stat().st_size
        present, spare = divmod(size - start, record)
        if present < n_records:
            raise _cut_short(name, size, start + n_records * record)
        if spare and n_records > 0:
            raise refusal(
                name,
                f"is damaged: it has {size - start - n_records * record:,} bytes more than its "
                "header says, as after a transfer in text mode; copy it again as a binary file",
            )
        check_size(name, n - len(notes), longest / record_s, present * longest)
        if present != n_records:
            log.warning("%s was not closed properly; read all that is whole", printable(name))

        if head[195:197] == b"+D" and notes:  # MNE would join the pieces and misplace the cues
            onsets_s = []
            for index in (0, present - 1):
                file.seek(start + index * record + width * sum(lengths[: notes[0]]))
                onsets_s.append(number(file.read(32).split(b"\x14")[0]))
            if abs(onsets_s[1] - onsets_s[0] - (present - 1) * record_s) > 0.05:
                raise refusal(name, f"has pauses ({kind}+D); export each part as a file of its own")


def check_gdf(name: str, path: Path) -> None:
    size = path.stat().st_size
    with path.open("rb") as file:
        if file.read(4) != b"GDF ":
            raise _not_a(name, "GDF")
        head = b"GDF " + _take(name, file, 252)
        version = float(head[4:8])
        blocks = struct.unpack_from("<H", head, 184)[0]
        start = struct.unpack_from("<q", head, 184)[0] if version < 1.9 else 256 * blocks
        n_records, record_s, per, n = struct.unpack_from("<qIIH", head, 236)
        fields = _take(name, file, 256 * n)
        lengths = struct.unpack_from(f"<{n}I", fields, 216 * n)
        types = struct.unpack_from(f"<{n}I", fields, 220 * n)
        if not n or not set(types) <= set(_GDF_TYPE_BYTES):
            raise _not_a(name, "a known GDF")
        record = sum(_GDF_TYPE_BYTES[t] * length for t, length in zip(types, lengths, strict=True))
        end = start + n_records * record
        if size < end:
            raise _cut_short(name, size, end)
        check_size(name, n, max(lengths) * per / (record_s or 1), n_records * max(lengths))
        file.seek(end)
        if table := file.read(8):
            n_events = int.from_bytes(table[4:] if version < 1.94 else table[1:4], "little")
            end += 8 + n_events * (12 if table[0] == 3 else 6)
    if size < end:
        raise _cut_short(name, size, end)


def check_fif(name: str, path: Path) -> None:
    """Follow the chain of tags to the one that says it is the last."""
    with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
        if int.from_bytes(file.read(4), "big") != _FIF_FILE_ID:
            raise _not_a(name, "FIF")
        place = 0
        while file.seek(place) == place and len(tag := file.read(16)) == 16:
            size, following = struct.unpack(">8xii", tag)
            if following == -1:
                return
            if size < 0 or (following and following <= place):
                raise _not_a(name, "FIF")
            place = following or place + 16 + size
    raise refusal(name, f"is cut short; {COPY_AGAIN}")


def check_brainvision(name: str, path: Path, data: Path, n_channels: int, n_samples: int) -> None:
    """The header need not give the length, so the markers and the data's size must tell too."""
    header = path.read_text("latin-1")

    def setting(key: str) -> str:
        found = re.search(rf"^{key}=(.*)$", header, re.MULTILINE | re.IGNORECASE)
        return found[1].strip() if found else ""

    promised = [int(setting("DataPoints") or 0)]
    for markers in (path.parent / setting("MarkerFile"), path.with_suffix(".vmrk")):
        if markers.is_file():
            places = re.findall(r"^Mk\d+=[^,]*,[^,]*,(\d+)", markers.read_text("latin-1"), re.M)
            promised += [int(place) - 1 for place in places]
            break
    binary = setting("DataFormat").upper() == "BINARY"
    if n_samples < max(promised) or (binary and data.stat().st_size % (n_channels * n_samples)):
        raise refusal(name, f"its data file {data.name} is cut short; {COPY_AGAIN}")
