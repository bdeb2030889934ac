"""The ZeroMQ socket on which frames go out, and the CURVE keys that admit its clients.

`make_keys` writes ZeroMQ certificates, in plain text:

    daemon/daemon.key_secret     the daemon's pair of keys
    daemon/allowed/CLIENT.key    one allowed client's public key
    CLIENT/client.key_secret     that client's pair of keys
    CLIENT/daemon.key            the daemon's public key
"""

import errno
import ipaddress
import logging
import os
import re
import socket
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import zmq
from zmq.utils import z85

from online_bci.client import CLIENT_SECRET_FILE, DAEMON_PUBLIC_FILE, DEFAULT_ENDPOINT, read_key
from online_bci.errors import UserError
from online_bci.live.outputs import is_port
from online_bci.processes import Tolerated, in_background

log = logging.getLogger(__name__)

DAEMON_FOLDER = "daemon"
ALLOWED_FOLDER = "allowed"
_DAEMON_SECRET_FILE = "daemon.key_secret"
_LISTINGS = "[!.]*.key"  # a copy made on macOS can put ._chair.key beside chair.key
_MAX_REFUSALS_LOGGED = 100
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


def make_keys(folder: Path, clients: Sequence[str]) -> None:
    """Give each of `clients` a folder of keys, and the daemon one if it has none yet."""
    daemon = folder / DAEMON_FOLDER
    taken = {DAEMON_FOLDER}
    for name in clients:
        if not re.fullmatch(r"\w[\w-]{0,63}", name):
            raise UserError(f"{name!r} cannot name a client; use letters, digits, - and _")
        exists = os.path.lexists(folder / name) or os.path.lexists(_listed(daemon, name))
        if exists or name.casefold() in taken:
            raise UserError(
                f"{folder} already has keys named {name!r}, and keys are never overwritten; "
                "choose another name"
            )
        taken.add(name.casefold())
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not (daemon / _DAEMON_SECRET_FILE).exists():
            _write_certificate(daemon / _DAEMON_SECRET_FILE, *zmq.curve_keypair())
        daemon_public = _read(daemon / _DAEMON_SECRET_FILE, "public")
        for name in clients:
            public, secret = zmq.curve_keypair()
            _write_certificate(folder / name / CLIENT_SECRET_FILE, public, secret)
            _write_certificate(folder / name / DAEMON_PUBLIC_FILE, daemon_public)
            _write_certificate(_listed(daemon, name), public)
    except OSError as error:
        raise UserError(
            f"cannot write keys in {folder}: {error.strerror}; choose another folder"
        ) from error


def secure(socket: zmq.Socket[bytes], endpoint: str, keys: Path | None) -> None:
    """Prepare `socket` for binding to `endpoint`: encrypt it, or warn if it will be open to all.

    `keys` is the daemon's folder. A thread checks clients until the socket's context ends.
    """
    if keys is None:
        if not _is_local(endpoint):
            log.warning(
                "%s is open to the network: anyone on it can read the frames or pose as this "
                "daemon; make keys with 'online-bci keys' and pass --keys",
                endpoint,
            )
        return
    secret = _read(keys / _DAEMON_SECRET_FILE, "secret")
    allowed = keys / ALLOWED_FOLDER
    names = [path.stem for path in sorted(allowed.glob(_LISTINGS)) if _read(path, "public")]
    if not names:
        raise UserError(f"{allowed} lists no client; add one with 'online-bci keys'")
    # pyzmq's own authenticator runs on asyncio, which on Windows needs Tornado. The shadow keeps
    # Context.destroy() from closing this socket under the thread that uses it.
    requests: zmq.Socket[bytes] = zmq.Context.shadow(socket.context.underlying).socket(zmq.REP)
    requests.linger = 0
    requests.bind("inproc://zeromq.zap.01")
    in_background("check of clients", lambda: _admit(requests, allowed))
    socket.curve_secretkey = secret
    socket.curve_server = True
    log.info("frames are encrypted; allowed clients: %s", ", ".join(names))


def _admit(requests: zmq.Socket[bytes], allowed: Path) -> None:
    """Answer libzmq's question about each new connection (ZAP, ZeroMQ RFC 27).

    No error may end this loop: with nobody to ask, libzmq admits every client.
    """
    refused: set[str] = set()
    checking = Tolerated("check of a client's key", "the client is refused")
    with requests, suppress(zmq.ContextTerminated):
        while True:
            request, verdict = requests.recv_multipart(), b"400"
            with checking:
                _, _, _, address, _, _, key = request
                host = address.decode(errors="replace")
                if _is_listed(z85.encode(key), allowed):
                    verdict = b"200"
                elif host not in refused and len(refused) < _MAX_REFUSALS_LOGGED:
                    refused.add(host)  # it will try again every second
                    log.warning("refused a client at %s: its key is not in %s", host, allowed)
            requests.send_multipart([*request[:2], verdict, *[b""] * 3])


def _is_listed(key: bytes, allowed: Path) -> bool:
    """Read afresh each time, so that clients can be added and removed while the daemon runs."""
    try:
        paths = list(allowed.glob(_LISTINGS))
    except OSError:
        return False
    for path in paths:
        try:
            if read_key(path, "public") == key:
                return True
        except ValueError:  # half copied or just removed: skip it
            continue
    return False


def _is_local(endpoint: str) -> bool:
    if not endpoint.startswith("tcp://"):
        return True
    host = endpoint.removeprefix("tcp://").rpartition(":")[0].strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host in ("localhost", "lo", "lo0")


def _listed(daemon: Path, name: str) -> Path:
    return daemon / ALLOWED_FOLDER / f"{name}.key"


def _read(path: Path, kind: str) -> bytes:
    try:
        return read_key(path, kind)
    except ValueError as error:
        raise UserError(str(error)) from error


def _write_certificate(path: Path, public: bytes, secret: bytes | None = None) -> None:
    """ZeroMQ's certificate format, in a file that only its owner can read from the start."""
    text = b'curve\n    public-key = "%s"\n' % public
    if secret:
        text += b'    secret-key = "%s"\n' % secret
    path.parent.mkdir(mode=0o700, exist_ok=True)
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(text)
