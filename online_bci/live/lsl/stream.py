"""What an LSL stream says about itself."""

import math
import re
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

from online_bci.recordings.channel_xml import channel_column

# A stream that is not live has <origin>replay</origin> or <origin>simulation</origin> in its
# description.
ORIGIN_TAG = "origin"
NOT_LIVE = ("replay", "simulation")

# liblsl passes on control characters, which XML forbids.
_CONTROL = re.compile(r"&#(?:0?[0-8]|1[124-9]|2\d|3[01]);|[\x00-\x08\x0b\x0c\x0e-\x1f]")


@dataclass(frozen=True)
class Stream:
    name: str
    type: str
    host: str
    source_id: str
    uid: str  # new each time the sender starts
    created_at: float  # on the sender's clock
    rate_hz: float  # 0 where samples come irregularly
    format: str  # float32, double64, string, int32, ...
    n_channels: int
    # One a channel, and "" where the sender gives none.
    labels: tuple[str, ...]
    types: tuple[str, ...]
    units: tuple[str, ...]
    origin: str  # "replay", "simulation", or "" for a person
    described: bool  # False if the sender did not answer: then the four above are unknown
    xml: str = field(repr=False, compare=False)  # the whole header, as XDF stores it
    handle: Any = field(repr=False, compare=False)  # pylsl's StreamInfo, to open an inlet with

    @property
    def replayed(self) -> bool:
        return bool(self.origin)

    @property
    def is_signal(self) -> bool:
        """Whether it carries numbers at a steady rate. Types are no guide: senders use any."""
        return self.format != "string" and self.n_channels > 0 and 0 < self.rate_hz < math.inf

    def __str__(self) -> str:
        return f"stream '{self.name}' on {self.host}"


def parse_stream(xml: str, handle: Any, *, described: bool) -> Stream:
    """Read a stream's header. Raises ValueError if it is not one."""
    xml = _CONTROL.sub("\ufffd", xml)
    try:
        root = ElementTree.fromstring(xml)
    except ElementTree.ParseError as error:
        raise ValueError(f"the description is not XML: {error}") from error
    origin = root.findtext(f"desc/{ORIGIN_TAG}", "")
    return Stream(
        name=root.findtext("name", ""),
        type=root.findtext("type", ""),
        host=root.findtext("hostname", ""),
        source_id=root.findtext("source_id", ""),
        uid=root.findtext("uid", ""),
        created_at=float(root.findtext("created_at", "0")),
        rate_hz=float(root.findtext("nominal_srate", "0")),
        format=root.findtext("channel_format", ""),
        n_channels=int(root.findtext("channel_count", "0")),
        labels=channel_column(root, "label", "name"),
        types=channel_column(root, "type"),
        units=channel_column(root, "unit"),
        origin=origin if origin in NOT_LIVE else "",
        described=described,
        xml=xml,
        handle=handle,
    )
