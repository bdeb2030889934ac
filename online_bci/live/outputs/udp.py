"""Frames as UDP datagrams. Sending never blocks."""

import logging
import socket
from typing import Any

from online_bci.errors import UserError
from online_bci.frame import Frame
from online_bci.live.outputs.message import encode

log = logging.getLogger(__name__)


def is_port(text: str) -> bool:
    return text.isdecimal() and len(text) <= 5 and 0 < int(text) < 2**16


class Datagrams:
    """A socket that sends to `target`, which the user gave with `flag`."""

    def __init__(self, flag: str, target: str) -> None:
        self._given = f"{flag} {target}"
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
