"""Streams that this program sends."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

from online_bci.arrays import Floats
from online_bci.errors import UserError
from online_bci.live import lsl
from online_bci.live.lsl.stream import ORIGIN_TAG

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
    pylsl = lsl.load()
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
