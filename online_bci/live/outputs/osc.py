"""Frames as OSC messages. Sending never blocks."""

import logging
import socket
from collections.abc import Sequence
from typing import Any

from online_bci.errors import UserError
from online_bci.frame import Frame

log = logging.getLogger(__name__)


class OscOutput:
    """Each frame as a few OSC messages over UDP. They are states, so a lost one is made good."""

    def __init__(self, target: str, classes: Sequence[str]) -> None:
        from pythonosc.osc_message_builder import build_msg

        self._target, self._build = target, build_msg
        family, self._address = _resolve(target)
        # python-osc's own client cannot be closed before its version 1.10.
        self._socket = socket.socket(family, socket.SOCK_DGRAM)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        self._socket.setblocking(False)
        self._classes = list(classes)
        self._failing = False

    def __call__(self, frame: Frame) -> None:
        known = frame.probabilities
        # Zeros, since a NaN would spread through a game's physics.
        numbers = list(known.values()) if known else [0.0] * len(self._classes)
        try:
            self._send("/bci/command", [frame.command or "", frame.command_id])
            self._send("/bci/status", [frame.status])
            self._send("/bci/classes", self._classes)
            self._send("/bci/probabilities", numbers)
        except OSError as error:
            if not self._failing:
                log.warning("--osc %s: cannot send (%s); still trying", self._target, error)
            self._failing = True

    def close(self) -> None:
        self._socket.close()

    def _send(self, address: str, values: list[Any]) -> None:
        self._socket.sendto(self._build(address, values).dgram, self._address)


def _resolve(target: str) -> tuple[socket.AddressFamily, Any]:
    """A numeric address, so that no frame waits for a name server."""
    host, _, port = target.rpartition(":")
    if not (host and port.isdecimal() and len(port) <= 5 and 0 < int(port) < 2**16):
        raise UserError(
            f"--osc {target}: give HOST:PORT with a port up to 65535, as 127.0.0.1:9000"
        )
    try:
        found = socket.getaddrinfo(host.strip("[]"), int(port), type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError) as error:
        raise UserError(f"--osc {target}: the host is not known; give its IP address") from error
    # Most OSC receivers listen on IPv4 alone, though localhost names IPv6 first.
    family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    return family, address
