"""The ZeroMQ socket on which frames go out."""

import errno
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import zmq

from online_bci.client import DEFAULT_ENDPOINT
from online_bci.errors import UserError
from online_bci.live.outputs.curve_keys import secure
from online_bci.live.outputs.udp import is_port

_QUEUED_FRAMES = 1000  # for each subscriber; past that it loses frames, and nobody else does
_LINGER_MS = 300  # enough for `stopped` to leave; a stuck subscriber cannot hold up the exit
_LARGEST_REQUEST_BYTES = 4096  # subscribers send only a handshake and a subscription


@contextmanager
def open_publisher(endpoint: str, keys: Path | None = None) -> Iterator[zmq.Socket[bytes]]:
    """A bound PUB socket, encrypted if `keys` names the daemon's folder of keys."""
    with zmq.Context() as context, context.socket(zmq.PUB) as publisher:
        publisher.sndhwm = _QUEUED_FRAMES
        publisher.linger = _LINGER_MS
        publisher.maxmsgsize = _LARGEST_REQUEST_BYTES
        publisher.tcp_keepalive = 1  # forget subscribers whose host has vanished
        target = _checked(endpoint)
        publisher.ipv6 = "[" in target
        secure(publisher, target, keys)
        _bind(publisher, target, endpoint)
        yield publisher


def _checked(endpoint: str) -> str:
    """`endpoint` as ZeroMQ takes it. Its own checks let too much through."""
    scheme, _, place = endpoint.partition("://")
    if scheme == "tcp":
        host, _, port = place.rpartition(":")
        if not (host and (port == "*" or is_port(port))):  # ZeroMQ would take 99999 for 34463
            raise UserError(
                f"--bind {endpoint}: needs a port from 1 to 65535, as in {DEFAULT_ENDPOINT}"
            )
        return f"tcp://{'127.0.0.1' if host == 'localhost' else host}:{port}"
    if scheme != "ipc" or not place:
        raise UserError(f"--bind {endpoint}: is not an address; write it like {DEFAULT_ENDPOINT}")
    if _answers(place):  # ZeroMQ would take it over without a word
        raise _busy(endpoint)
    return endpoint


def _bind(publisher: zmq.Socket[bytes], target: str, endpoint: str) -> None:
    try:
        publisher.bind(target)
    except zmq.ZMQError as error:
        if error.errno in (errno.EADDRINUSE, zmq.EADDRINUSE):
            raise _busy(endpoint) from error
        raise UserError(
            f"--bind {endpoint}: cannot be bound ({zmq.strerror(error.errno or 0)}); use an IP "
            f"address of this machine and a port above 1023, as in {DEFAULT_ENDPOINT}"
        ) from error


def _busy(endpoint: str) -> UserError:
    return UserError(
        f"--bind {endpoint}: the address is already in use, perhaps by another daemon; stop that "
        "or choose another port"
    )


def _answers(path: str) -> bool:
    if (family := getattr(socket, "AF_UNIX", None)) is None:
        return False
    with socket.socket(family) as probe:
        probe.settimeout(1.0)
        try:
            probe.connect(path)
        except OSError:
            return False
    return True
