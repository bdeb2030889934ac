"""liblsl, loaded on first use: finding streams, what each says about itself, and sending one."""

import math
import os
import re
import time
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, Literal, Self
from xml.etree import ElementTree

from online_bci.arrays import Floats
from online_bci.errors import UserError
from online_bci.limits import MIN_RATE_HZ
from online_bci.recordings.channels import channel_column

# Loading pylsl with its log silenced, and lazily, so that file commands work without it.

_LOCAL_CONFIG = Path(__file__).parents[1] / "live" / "local.cfg"  # the manual names this place
_QUIET = "\n[log]\nlevel = -3\n"


@cache
def load() -> Any:
    """The pylsl module, with liblsl's own log silenced unless the user's settings ask for it."""
    try:
        import pylsl
    except (ImportError, OSError, RuntimeError) as error:
        raise UserError(
            "liblsl, the library behind LSL streams, cannot be loaded: install it with 'conda "
            "install -c conda-forge liblsl' or from https://github.com/sccn/liblsl/releases, and "
            "set PYLSL_LIB to its file (commands that only read files work without it)"
        ) from error
    # This text replaces the user's configuration file, so it must include that file's settings,
    # such as limits on the network.
    with suppress(NotImplementedError):  # liblsl before 1.17.7 stays talkative
        pylsl.set_config_content(_quietened(_users_config()))
    return pylsl


def keep_local() -> None:
    """Keep discovery on this machine, here and in child processes. Call it before any use of LSL.

    liblsl reads its settings once, when the first stream is made or sought.
    """
    os.environ["LSLAPICFG"] = str(_LOCAL_CONFIG)
    load.cache_clear()


def now() -> float:
    """This machine's LSL clock, in seconds."""
    return float(load().local_clock())


def _users_config() -> str:
    """The settings that liblsl would have read: only the first of these files that exists."""
    places = (
        os.environ.get("LSLAPICFG", ""),
        "lsl_api.cfg",
        "~/lsl_api/lsl_api.cfg",
        "/etc/lsl_api/lsl_api.cfg",
    )
    for place in filter(None, places):
        with suppress(OSError, RuntimeError):  # RuntimeError: the account has no home folder
            return Path(place).expanduser().read_text(encoding="utf-8-sig", errors="replace")
    return ""


def _quietened(config: str) -> str:
    # A key given twice makes liblsl drop the whole text.
    has_level = re.search(r"^\s*level\s*=", config, re.MULTILINE)
    return config if has_level else config + _QUIET


# What an LSL stream says about itself.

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


# Finding the streams on the network, and picking one without ever guessing between two.

SEARCH_S = 1.0  # a shorter search can miss a stream, such as the second of two with one name
_DESCRIBE_S, _CLOCK_S = 1.0, 2.0
_AT_ONCE = 16  # descriptions that are fetched in parallel
_HANDOVER_S = 2.0  # a sender may open its new outlet just before it lets the old one go


@dataclass(frozen=True)
class Wanted:
    """The user's criteria for the stream to take. None matches anything."""

    name: str | None = None
    host: str | None = None
    source_id: str | None = None
    first_uid: str | None = None  # of several that match, the one to start on

    def matches(self, stream: Stream) -> bool:
        return (
            self.name in (None, stream.name)
            and (self.host is None or self.host.casefold() == stream.host.casefold())
            and self.source_id in (None, stream.source_id)
        )

    def __str__(self) -> str:
        words = "a stream" if self.name is None else f"stream '{self.name}'"
        words += "" if self.host is None else f" on {self.host}"
        return words + ("" if self.source_id is None else f" with source id '{self.source_id}'")


def find_streams(wanted: Wanted | None = None, wait_s: float = SEARCH_S) -> list[Stream]:
    """The streams that answer within `wait_s`, with channel descriptions, sorted by name."""
    # Filter here: liblsl's queries return only one of two streams with the same name, and fail on
    # apostrophes.
    found = []
    for handle in load().resolve_streams(wait_s):
        with suppress(ValueError):
            found.append(parse_stream(handle.as_xml(), handle, described=False))
    with ThreadPoolExecutor(_AT_ONCE) as pool:  # a frozen sender must not hold up the others
        streams = pool.map(_described, filter((wanted or Wanted()).matches, found))
        return sorted(streams, key=lambda stream: (stream.name, stream.host, stream.created_at))


def the_one(streams: Sequence[Stream]) -> Stream | None:
    """The only one of `streams`, or None if there is none. Several are refused, and listed."""
    if len(streams) <= 1:
        return next(iter(streams), None)
    if len({stream.name for stream in streams}) > 1:
        raise UserError(f"several streams could be meant: {names(streams)}; pick one with --stream")
    each = ", ".join(f"on {stream.host} with source id '{stream.source_id}'" for stream in streams)
    if len({stream.host for stream in streams}) == len(streams):
        way_out = "pick one with --host"
    elif len({stream.source_id for stream in streams}) == len(streams):
        way_out = "pick one with --source-id"
    else:
        way_out = "stop or rename all but one, unless --host and --source-id tell them apart"
    raise UserError(f"{len(streams)} streams are named '{streams[0].name}' ({each}); {way_out}")


def choose_stream(wanted: Wanted, timeout_s: float = 10.0, *, markers: bool = False) -> Stream:
    """Wait for the one signal (or marker stream) that is `wanted`. A replay has to be named."""
    deadline = time.monotonic() + timeout_s
    while True:
        seen = [stream for stream in find_streams() if stream.is_signal != markers]
        # Slow signals, such as a daemon's probabilities, are no amplifier.
        likely = [s for s in seen if not s.replayed and (markers or s.rate_hz >= MIN_RATE_HZ)]
        candidates = list(filter(wanted.matches, seen if wanted.name else likely))
        if stream := the_one(candidates):
            return stream
        if time.monotonic() >= deadline:
            others = f"found only {names(seen)}" if seen else "no such stream is on the network"
            advice = "name another" if wanted.name else "name one"
            if not (wanted.name or markers) and any(stream.replayed for stream in seen):
                advice += " with --stream, as a replay or simulation is only taken by name"
            raise UserError(
                f"{wanted} was not found ({others}); start its sender, or {advice}: "
                "'online-bci streams' lists them"
            )


def successor(
    previous: Stream, last_heard: float, streams: Sequence[Stream], silent_s: float = 0.0
) -> Stream | None:
    """The stream that carries on from `previous`, whose last sample came at `last_heard`.

    That is `previous` itself or its restart: the same name from the same host, and a replay only
    after a replay. `last_heard` is on the sender's LSL clock, and was `silent_s` ago. Raises
    UserError if the only candidates may be another person's.
    """
    alike = [s for s in streams if s.is_signal and s.name == previous.name]
    restarts, refusal = [], None
    beside_until = max(previous.created_at, last_heard - _HANDOVER_S)
    for stream in alike:
        if stream.uid == previous.uid or not stream.described:
            continue
        if stream.host != previous.host:
            refusal = f"is not from {previous.host}"
        elif stream.replayed and not previous.replayed:
            refusal = f"is a {stream.origin}"
        elif stream.created_at < beside_until and not _rebooted(stream, min(silent_s, last_heard)):
            refusal = "was already there beside it"
        else:
            restarts.append(stream)
    same = [stream for stream in alike if stream.uid == previous.uid and stream.described]
    if refusal and not restarts and not same:
        raise UserError(
            f"another stream named '{previous.name}' {refusal}, so it may be another person; "
            "to take it, restart the program that reads the stream"
        )
    return the_one(restarts or same)


def names(streams: Iterable[Stream]) -> str:
    return ", ".join(f"'{s.name}'" + (f" (a {s.origin})" if s.origin else "") for s in streams)


def _rebooted(stream: Stream, within_s: float) -> bool:
    """Whether its host's LSL clock, which counts from boot, reads less than `within_s` now."""
    try:
        return stream.created_at < within_s and _clock_of(stream) < within_s
    except RuntimeError:
        return False


def _clock_of(stream: Stream) -> float:
    offset_s = float(_unopened(stream).time_correction(_CLOCK_S))
    return now() - offset_s


def _described(stream: Stream) -> Stream:
    try:
        inlet = _unopened(stream)
        return parse_stream(inlet.info(_DESCRIBE_S).as_xml(), stream.handle, described=True)
    except (RuntimeError, ValueError):  # pylsl's TimeoutError and LostError are RuntimeErrors
        return stream


def _unopened(stream: Stream) -> Any:
    """An inlet only for metadata and clock queries: the sender does not count it as a consumer."""
    return load().StreamInlet(stream.handle, max_buflen=1, recover=False)


# Streams that this program sends.

_BUFFER_S = 360


def open_outlet(
    name: str,
    kind: str,
    channels: Sequence[Mapping[str, str]],
    *,
    rate_hz: float = 0.0,
    format: str = "string",
    origin: str = "",
    recoverable: bool = True,
) -> Any:
    """A pylsl outlet. Each of `channels` maps label, type and unit to their values.

    If a `recoverable` stream goes away, a default inlet silently waits for it to return. With any
    other stream, the inlet raises an error.
    """
    if not name.strip() or not name.isprintable():
        raise UserError(f"'{name}' cannot name a stream; use letters, digits and punctuation")
    pylsl = load()
    # Recorders find a restarted stream by its source id, in a query that apostrophes would break.
    source_id = "online-bci:" + name.replace("'", "") if recoverable else ""
    info = pylsl.StreamInfo(name, kind, len(channels), rate_hz, format, source_id)
    if origin:
        info.desc().append_child_value(ORIGIN_TAG, origin)
    parent = info.desc().append_child("channels")
    for channel in channels:
        node = parent.append_child("channel")
        for tag, value in channel.items():
            node.append_child_value(tag, value)
    try:
        return pylsl.StreamOutlet(info, max_buffered=_BUFFER_S)
    except RuntimeError as error:
        raise UserError(f"stream '{name}' cannot be opened; check the network") from error


class SignalOutlet:
    """An EEG stream in microvolts, labelled with its `origin`, and its cues as NAME-markers."""

    def __init__(
        self,
        name: str,
        channels: Sequence[str],
        rate_hz: float,
        *,
        eog: Sequence[str] = (),
        origin: Literal["replay", "simulation", ""] = "replay",
    ) -> None:
        described = [
            {"label": label, "type": "EOG" if label in eog else "EEG", "unit": "microvolts"}
            for label in channels
        ]
        self._signal = open_outlet(
            name, "EEG", described, rate_hz=rate_hz, format="double64", origin=origin
        )
        self._markers = open_outlet(f"{name}-markers", "Markers", [{"label": "cue"}], origin=origin)

    def push(self, samples: Floats, newest_time: float, period_s: float | None = None) -> None:
        """Send samples × channels, in microvolts. The last is stamped `newest_time` (LSL clock).

        `period_s` spaces the stamps of a signal that runs faster or slower than its rate.
        """
        if period_s is None or len(samples) < 2:
            self._signal.push_chunk(samples, newest_time)
        else:
            stamps = [newest_time - lag * period_s for lag in reversed(range(len(samples)))]
            self._signal.push_chunk(samples, stamps)

    def mark(self, text: str, time: float) -> None:
        self._markers.push_sample([text], time)

    def has_consumers(self) -> bool:
        return bool(self._signal.have_consumers())

    def close(self) -> None:
        self._signal = self._markers = None  # pylsl has no other way to destroy them

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
