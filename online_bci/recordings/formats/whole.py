"""Checks for truncated files, which MNE would read as far as they go."""

import gzip
import re
import struct
from pathlib import Path
from typing import BinaryIO

from online_bci.errors import UserError
from online_bci.recordings.opened_file import COPY_AGAIN, refusal

_FIF_FILE_ID = 100


def cut_short(name: str, size: int, expected: int) -> UserError:
    return refusal(name, f"is cut short: it has {size:,} of {expected:,} bytes; {COPY_AGAIN}")


def not_a(name: str, kind: str) -> UserError:
    return refusal(name, f"is damaged or not in {kind} format; check its extension or {COPY_AGAIN}")


def take(name: str, file: BinaryIO, n: int) -> bytes:
    part = file.read(n)
    if len(part) < n:
        raise refusal(name, f"is cut short within its header; {COPY_AGAIN}")
    return part


def check_fif(name: str, path: Path) -> None:
    """Follow the chain of tags to the one that says it is the last."""
    with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
        if int.from_bytes(file.read(4), "big") != _FIF_FILE_ID:
            raise not_a(name, "FIF")
        place = 0
        while file.seek(place) == place and len(tag := file.read(16)) == 16:
            size, following = struct.unpack(">8xii", tag)
            if following == -1:
                return
            if size < 0 or (following and following <= place):
                raise not_a(name, "FIF")
            place = following or place + 16 + size
    raise refusal(name, f"is cut short; {COPY_AGAIN}")


def check_brainvision(name: str, path: Path, data: Path, n_channels: int, n_samples: int) -> None:
    """Refuse a truncated data file. DataPoints is optional, so check the markers and size too."""
    header = path.read_text("latin-1")

    def setting(key: str) -> str:
        found = re.search(rf"^{key}=(.*)$", header, re.MULTILINE | re.IGNORECASE)
        return found[1].strip() if found else ""

    promised = [int(setting("DataPoints") or 0)]
    for markers in (
        path.parent / setting("MarkerFile"),
        path.with_suffix(path.suffix.replace("hdr", "mrk")),
    ):
        if markers.is_file():
            places = re.findall(r"^Mk\d+=[^,]*,[^,]*,(\d+)", markers.read_text("latin-1"), re.M)
            promised += [int(place) - 1 for place in places]
            break
    binary = setting("DataFormat").upper() == "BINARY"
    if n_samples < max(promised) or (binary and data.stat().st_size % (n_channels * n_samples)):
        raise refusal(name, f"its data file {data.name} is cut short; {COPY_AGAIN}")
