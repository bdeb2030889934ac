"""Finding the streams on the network, and picking one without ever guessing between two."""

import time
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from online_bci.errors import UserError
from online_bci.limits import MIN_RATE_HZ
from online_bci.live import lsl
from online_bci.live.lsl.stream import Stream, parse_stream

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
    for handle in lsl.load().resolve_streams(wait_s):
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
    return lsl.now() - offset_s


def _described(stream: Stream) -> Stream:
    try:
        inlet = _unopened(stream)
        return parse_stream(inlet.info(_DESCRIBE_S).as_xml(), stream.handle, described=True)
    except (RuntimeError, ValueError):  # pylsl's TimeoutError and LostError are RuntimeErrors
        return stream


def _unopened(stream: Stream) -> Any:
    """An inlet only for metadata and clock queries: the sender does not count it as a consumer."""
    return lsl.load().StreamInlet(stream.handle, max_buflen=1, recover=False)
