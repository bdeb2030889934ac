"""Which stream the daemon starts on: the one that was asked for, or the one that fits."""

import logging
from collections.abc import Callable

from online_bci.engine.model import Model
from online_bci.live.amplifier.wiring import Hints, misfit, wire
from online_bci.live.lsl.discovery import Wanted, find_streams, the_one
from online_bci.live.lsl.follower import Follower
from online_bci.live.lsl.stream import Stream

log = logging.getLogger(__name__)


def follow_amplifier(
    model: Callable[[], Model], wanted: Wanted, hints: Hints, silence_s: float
) -> Follower:
    """A follower that takes only streams which fit the current `model()`."""
    told: set[str] = set()

    def passed_over(stream: Stream) -> str | None:
        """Why a stream cannot be chosen automatically; None if it can."""
        if reason := misfit(stream, model(), hints):
            return reason
        return f"is a {stream.origin}; name it with --stream" if stream.replayed else None

    def first() -> Stream | None:
        seen = [s for s in find_streams() if s.is_signal or s.name == wanted.name]
        matching = [s for s in seen if s.is_signal and wanted.matches(s)]
        if wanted.name is not None:
            stream = the_one([s for s in matching if s.uid == wanted.first_uid] or matching)
        elif stream := the_one([s for s in matching if not passed_over(s)]):
            the_one([other for other in matching if other.name == stream.name])
        if stream and stream.described:
            return stream
        lines = [f"waiting for {wanted} that fits the model"]
        for other in seen:
            reason = passed_over(other) if wanted.matches(other) else "was not asked for"
            lines.append(f"passing over {other}: it {reason}")
        for line in lines:
            if line not in told:
                told.add(line)
                log.info("%s", line)
        return None

    return Follower(first, wanted, lambda stream: wire(stream, model(), hints), silence_s)
