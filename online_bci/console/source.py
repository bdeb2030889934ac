"""Where the signal comes from: an LSL stream, a headset, or the simulated person."""

import secrets
from collections.abc import Mapping
from typing import Any

from online_bci.console.headset import Headset
from online_bci.console.monitor import Monitor
from online_bci.errors import UserError
from online_bci.live.lsl.discovery import Wanted, choose_stream, find_streams
from online_bci.live.lsl.stream import Stream
from online_bci.live.sources.simulated import SimulatedAmplifier

_LISTED = ("uid", "name", "host", "n_channels", "rate_hz", "origin")


class Source:
    """Holds one source at a time. Switching stops any simulator or bridge started for the last."""

    def __init__(self) -> None:
        self.person: SimulatedAmplifier | None = None
        self.imagined: str | None = None  # what the user has told that person to imagine
        self._headset: Headset | None = None
        self._monitor: Monitor | None = None
        self._streams: list[Stream] = []
        self._search_trouble: str | None = None

    @property
    def monitor(self) -> Monitor | None:
        headset = self._headset
        return headset.monitor if headset else self._monitor

    def view(self) -> dict[str, Any]:
        monitor, person, headset = self.monitor, self.person, self._headset
        ours = [sender.name for sender in (person, headset) if sender]
        streams = [stream for stream in self._streams if stream.name not in ours]
        return {
            "streams": [{key: getattr(stream, key) for key in _LISTED} for stream in streams],
            "search_trouble": self._search_trouble,
            "source": monitor and monitor.view() | {"simulated": person is not None},
            "quality": monitor and monitor.qualities,
            "headset": headset and headset.view(),
            "imagined": self.imagined,
        }

    def search(self) -> None:
        try:
            self._streams = [stream for stream in find_streams() if stream.is_signal]
        except UserError as error:
            self._search_trouble = str(error)

    def stream(self, uid: str) -> Stream:
        stream = next((stream for stream in self._streams if stream.uid == uid), None)
        if stream is None or not stream.described:
            raise UserError("that stream does not answer any more; check its sender")
        return stream

    def take_stream(self, stream: Stream) -> None:
        self._change(Monitor(stream), None)

    def take_person(self) -> None:
        person = SimulatedAmplifier(f"simulated-{secrets.token_hex(3)}")
        person.start()
        try:
            self._change(Monitor(choose_stream(Wanted(person.name))), person)
        except UserError:
            person.close()
            raise

    def take_headset(self, options: Mapping[str, str]) -> None:
        self.close()  # close first: it may be the same board, which only one process can open
        self._headset = Headset(options)

    def connected(self) -> Monitor:
        if (monitor := self.monitor) is None:
            raise UserError("no amplifier is connected; choose one in step 1")
        return monitor

    def sending(self) -> Monitor:
        if (monitor := self.connected()).silent:
            raise UserError(f"no samples come from {monitor.stream}; check the amplifier")
        return monitor

    def close(self) -> None:
        self._change(None, None)

    def _change(self, monitor: Monitor | None, person: SimulatedAmplifier | None) -> None:
        before = (self._monitor, self.person, self._headset)
        gone = [sender.name for sender in (self.person, self._headset) if sender]
        self._streams = [stream for stream in self._streams if stream.name not in gone]
        self._monitor, self.person, self._headset = monitor, person, None
        self.imagined = None
        for part in before:
            if part:
                part.close()
