"""Frames as bytes, and as UDP datagrams, OSC messages and LSL streams. Sending never blocks."""

import logging
import math
import socket
from collections.abc import Sequence
from functools import partial
from typing import Any

import orjson

from online_bci.acquisition.lsl import open_outlet
from online_bci.errors import UserError
from online_bci.frame import Frame

log = logging.getLogger(__name__)


def encode(frame: Frame) -> bytes:
    """The values of `frame.to_json()`, in a quarter of the time. The message is always ASCII."""
    try:
        message = orjson.dumps(frame.to_dict())
    except orjson.JSONEncodeError:  # such as a name with a lone surrogate
        return frame.to_json().encode()
    return message if message.isascii() else frame.to_json().encode()


def is_port(text: str) -> bool:
    return text.isdecimal() and len(text) <= 5 and 0 < int(text) < 2**16


class Datagrams:
    """A socket that sends to `target`, which the user gave with `flag`."""

    def __init__(self, flag: str, target: str) -> None:
        self._given = f"{flag} {target}"
        self.name = f"output {self._given}"  # for the daemon's log
        family, self._address = self._resolve(target)
        self._socket = socket.socket(family, socket.SOCK_DGRAM)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        self._socket.setblocking(False)
        self._failing = False

    def send(self, datagram: bytes) -> None:
        try:
            self._socket.sendto(datagram, self._address)
        except OSError as error:
            if not self._failing:
                log.warning("%s: cannot send (%s); still trying", self._given, error)
            self._failing = True

    def close(self) -> None:
        self._socket.close()

    def _resolve(self, target: str) -> tuple[socket.AddressFamily, Any]:
        """A numeric address, so that no frame waits for a name server."""
        host, _, port = target.rpartition(":")
        if not (host and is_port(port)):
            raise UserError(
                f"{self._given}: give HOST:PORT with a port up to 65535, as 127.0.0.1:9000"
            )
        try:
            found = socket.getaddrinfo(host.strip("[]"), int(port), type=socket.SOCK_DGRAM)
        except (OSError, UnicodeError) as error:
            raise UserError(f"{self._given}: the host is not known; give its IP address") from error
        # Most receivers listen on IPv4 alone, though localhost names IPv6 first.
        family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        return family, address


class UdpOutput(Datagrams):
    """Each frame as one datagram, with the bytes that ZeroMQ carries."""

    def __init__(self, target: str) -> None:
        super().__init__("--udp", target)

    def __call__(self, frame: Frame) -> None:
        self.send(encode(frame))


class OscOutput(Datagrams):
    """Each frame as a few OSC messages over UDP. They carry state, so a lost one does no harm.

    `classes` are sent until a frame names others, as it does after the model is swapped.
    """

    def __init__(self, target: str, classes: Sequence[str]) -> None:
        # python-osc's own client cannot be closed before its version 1.10.
        from pythonosc.osc_message_builder import build_msg

        super().__init__("--osc", target)
        self._build, self._classes = build_msg, list(classes)

    def __call__(self, frame: Frame) -> None:
        # Zeros, since a NaN would spread through a game's physics.
        known = frame.probabilities or dict.fromkeys(self._classes, 0.0)
        self._classes = list(known)
        messages: dict[str, list[Any]] = {
            "/bci/command": [frame.command or "", frame.command_id],
            "/bci/status": [frame.status],
            "/bci/classes": self._classes,
            "/bci/probabilities": list(known.values()),
        }
        for address, values in messages.items():
            self.send(self._build(address, values).dgram)


class LslOutput:
    """The probabilities as stream NAME, and changes of command and status as NAME-markers.

    Neither stream has a source id, so an inlet gets `LostError` when the daemon ends.
    `rate_hz` is in frames a second, and 0 if they come irregularly.
    """

    def __init__(self, name: str, classes: Sequence[str], rate_hz: float) -> None:
        self.name = f"output --lsl-out {name}"
        channels = [{"label": label, "type": "probability"} for label in classes]
        # A receiver must get an error if the daemon is killed, or its last command would stay in
        # force.
        outlet = partial(open_outlet, recoverable=False)
        self._numbers = outlet(name, "Probabilities", channels, rate_hz=rate_hz, format="float32")
        self._markers = outlet(f"{name}-markers", "Markers", [{"label": "event"}])
        self._unknown = [math.nan] * len(classes)
        self._status: str | None = None
        self._command: tuple[str, int] | None = None

    def __call__(self, frame: Frame) -> None:
        known = frame.probabilities
        self._numbers.push_sample(list(known.values()) if known else self._unknown, frame.time)
        command = None if frame.command is None else (frame.command, frame.command_id)
        if self._command and command != self._command:
            self._markers.push_sample([f"release/{self._command[0]}"], frame.time)
        if frame.status != self._status:
            self._markers.push_sample([f"status/{frame.status}"], frame.time)
        if command and command != self._command:
            self._markers.push_sample([f"command/{command[0]}"], frame.time)
        self._status, self._command = frame.status, command
