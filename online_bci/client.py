"""Subscribe to the daemon: the newest frame, or word that there is none.

    with Client() as client:
        client.latest().command     # for a game loop: never blocks
        for frame in client: ...    # for a script: waits for each new frame

This module needs pyzmq and nothing else. The two machines' clocks need not agree. It knows an old
frame by where that frame has waited:

- For the program: a thread keeps the socket empty, and a frame ages from its arrival.
- For the whole process, which was suspended or held the GIL: the thread sees the gap in its own
  clock, drops the connection with all that is queued on it, and makes a new one.
- Behind a cut link: silence drops the connection too.
- On a slow link: the frames' `time` advances less than our clock, and the difference is added to
  their age. A delay that is there from the first frame cannot be seen, nor one that grows by under
  10 ms a second.

A message that is not a valid frame counts as silence.
"""

import logging
import math
import os
import re
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import NoneType
from typing import Self, get_args

import zmq

from online_bci.frame import FRAME_VERSION, Frame, Status

__all__ = ["DEFAULT_ENDPOINT", "Client", "Frame"]

log = logging.getLogger(__name__)

DEFAULT_ENDPOINT = "tcp://127.0.0.1:5555"
DAEMON_PUBLIC_FILE = "daemon.key"
CLIENT_SECRET_FILE = "client.key_secret"

_TICK_S = 0.02  # the socket's poll interval, and so the error of an arrival time
_RETRY_S = 1.0  # how long a new connection is given to bring its first frame
_REPEAT_S = 0.1  # how often the iterator says again that the daemon is silent
_DRIFT = 0.01  # how much slower than our clock the frames' clock, often an amplifier's, may run
_MAX_MESSAGE_BYTES = 1 << 20
_MAX_BATCH = 1000  # as many as libzmq queues; a flood must not keep the loop from ending


class Client:
    """The daemon's newest frame, kept up to date by a thread.

    When there is no valid frame, the client gives one of its own, with the status "no_signal", the
    reason "no_daemon" and no command. If its thread fails, the error is logged, and the reason is
    "client_failed" from then on. Such a frame's other keys are those of the last frame heard, and
    its `run_id` is empty if there was none. Use the client in a `with` block, or call `close`.

    Parameters
    ----------
    endpoint : str
        The daemon's address: "tcp://HOST:PORT" or "ipc://PATH". It may start later, or restart.
        A host's name is looked up in the background, for IPv4, with each new connection.
    keys : path, optional
        This client's folder, made by `online-bci keys`, for a daemon that has `--keys`.
    timeout_s : float
        How long a frame stays valid, in seconds; over 0.04. Raise it with `--signal-timeout`.

    Raises
    ------
    ValueError
        For a bad endpoint, key or timeout.
    """

    def __init__(
        self,
        endpoint: str = DEFAULT_ENDPOINT,
        *,
        keys: str | os.PathLike[str] | None = None,
        timeout_s: float = 0.25,
    ) -> None:
        self._subscription = Subscription(endpoint, keys, timeout_s)
        self._endpoint = endpoint
        self._silence = Frame(
            v=FRAME_VERSION,
            run_id="",
            seq=0,
            source="",
            replayed=False,
            sample=0,
            time=0.0,
            status="no_signal",
            detail=f"no frames from {endpoint}",
            probabilities=None,
            label=None,
            command=None,
            command_id=0,
            reason="no_daemon",
        )
        self._newest = (self._silence, -math.inf)  # a frame and its expiry, always set together
        self._first_due = _now() + timeout_s
        self._changed = threading.Condition()
        self._closed = False
        self._thread = threading.Thread(target=self._receive, name="online-bci client", daemon=True)
        self._thread.start()

    def latest(self) -> Frame:
        """The newest valid frame, or one with the status "no_signal". Never blocks."""
        frame, expires = self._newest
        return frame if _now() < expires else self._silence_after(frame)

    @property
    def connected(self) -> bool:
        """Whether frames are arriving: this tells a silent daemon from a silent amplifier.

        When an amplifier stops, this can be false for a moment, before the daemon says why.
        """
        return _now() < self._newest[1]

    def __iter__(self) -> Iterator[Frame]:
        """Each new frame until `close`, skipping those that came while the caller was busy.

        Silence is reported at once and then ten times a second, so a loop is never left waiting
        with a command in force.
        """
        given, due = None, self._first_due
        while not self._closed:
            with self._changed:
                frame, expires = self._newest
                now = _now()
                if frame is not given and now < expires:
                    given, due = frame, expires
                elif now >= due:
                    frame, due = self._silence_after(frame), now + _REPEAT_S
                else:
                    self._changed.wait(min(due - now, _REPEAT_S))
                    continue
            yield frame

    def close(self) -> None:
        """End the client and its iterators, from any thread. `latest` then gives no command."""
        self._closed = True
        self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _silence_after(self, last: Frame) -> Frame:
        silence = self._silence
        return last._replace(
            status="no_signal",
            detail=silence.detail,
            reason=silence.reason,
            faulty=(),
            probabilities=None,
            label=None,
            command=None,
            evidence=None,
        )

    def _receive(self) -> None:
        try:
            while not self._closed:
                if newest := self._subscription.receive(newest=True):
                    with self._changed:
                        self._newest = newest
                        self._changed.notify_all()
        except Exception as error:
            detail = f"the client of {self._endpoint} has failed, so start it again: {error!r}"
            self._silence = self._silence._replace(detail=detail, reason="client_failed")
            log.exception("%s", detail)  # if this blocks, the last frame still expires
        finally:
            self._newest = (self._newest[0], -math.inf)
            self._subscription.close()


class _Address:
    """An endpoint whose host name is resolved in the background, by one thread at a time.

    libzmq would resolve it again for each connection, and block all the others meanwhile.
    """

    def __init__(self, endpoint: str) -> None:
        self._named = re.fullmatch(r"tcp://([\w.-]*[a-zA-Z][\w.-]*):(\d+)", endpoint)
        self.numeric = None if self._named else endpoint  # the last that was found
        self._asking = threading.Lock()

    def refresh(self) -> None:
        if self._named and self._asking.acquire(blocking=False):
            threading.Thread(target=self._look_up, args=self._named.groups(), daemon=True).start()

    def _look_up(self, host: str, port: str) -> None:
        try:
            found = socket.getaddrinfo(host, None, socket.AF_INET, socket.SOCK_STREAM)
            known = [f"tcp://{address[0]}:{port}" for *_, address in found]
            if self.numeric not in known:
                self.numeric = known[0]
        except (OSError, UnicodeError) as error:  # each new connection asks again
            log.debug("cannot look up %s: %s", host, error)
        finally:
            self._asking.release()


class Subscription:
    """Every frame that is still fresh, for one thread that calls `receive` without pause. Internal.

    The socket is not conflated: libzmq aborts the process if such a socket gets a multipart
    message, and conflation does not reach the backlog in the kernel or on the network anyway.
    """

    _socket: zmq.Socket[bytes]
    _opened: float  # when this connection was asked for
    _target: str | None  # where to; None until the host's name is looked up
    _emptied: float
    _give_up: float  # when to replace the connection, unless a fresh frame comes first

    def __init__(
        self, endpoint: str, keys: str | os.PathLike[str] | None, timeout_s: float
    ) -> None:
        if not 2 * _TICK_S < timeout_s < math.inf:
            raise ValueError(f"timeout_s is {timeout_s}; give a finite time over {2 * _TICK_S} s")
        self.unreadable = 0  # messages that were not frames
        self._address, self._timeout_s = _Address(endpoint), timeout_s
        self._options = _socket_options(endpoint, keys)
        self._dated: tuple[Frame, float] | None = None
        self._arrived: list[tuple[Frame, float]] = []
        self._context = zmq.Context()
        try:
            self._connect()
        except zmq.ZMQError as error:
            self.close()
            raise ValueError(f"cannot connect to {endpoint}: {error.strerror}") from error

    def receive(self, *, newest: bool = False) -> tuple[Frame, float] | None:
        """The next frame, or the `newest`, and when it expires; or None after a short wait."""
        if not self._arrived:
            self._collect()
        if newest:
            del self._arrived[:-1]
        return self._arrived.pop(0) if self._arrived else None

    def _collect(self) -> None:
        """Drain the socket. Messages are dated to the previous drain, their earliest arrival."""
        emptied = self._emptied
        messages: list[list[bytes]] = []
        if self._socket.poll(round(_TICK_S * 1000)):
            with suppress(zmq.Again):
                while len(messages) < _MAX_BATCH:
                    messages.append(self._socket.recv_multipart(zmq.NOBLOCK))
        now = self._emptied = _now()
        moved = self._target != self._address.numeric
        if moved or now > self._give_up or now - emptied > self._timeout_s:
            # Frames queued anywhere on this connection are of unknown age. A new connection carries
            # only those published from now on.
            self._socket.close()
            self._connect()
            return
        for frame in map(_parse, messages):
            if frame is None:
                self.unreadable += 1
            elif (expires := min(emptied, self._published(frame, now)) + self._timeout_s) > now:
                self._arrived.append((frame, expires))
                self._give_up = now + self._timeout_s

    def close(self) -> None:
        self._socket.close()
        self._context.term()

    def _connect(self) -> None:
        self._opened = self._emptied = _now()
        self._give_up = self._opened + max(_RETRY_S, self._timeout_s)
        self._socket = self._context.socket(zmq.SUB)
        for option, value in self._options.items():
            self._socket.set(option, value)
        self._target = self._address.numeric
        self._address.refresh()
        if self._target:
            self._socket.connect(self._target)

    def _published(self, frame: Frame, now: float) -> float:
        """When `frame` would have arrived on our clock, had nothing held it up.

        The two clocks need not agree, only run at nearly one rate: a frame that is stamped 40 ms
        after another and comes 300 ms after it has waited 260 ms somewhere.
        """
        if frame.probabilities is None:  # it has no command, and its time may not be a sample's
            return now
        published = now
        if self._dated:
            previous, previous_published = self._dated
            if frame.run_id == previous.run_id and frame.time > previous.time:
                expected = previous_published + (frame.time - previous.time) * (1 + _DRIFT)
                published = min(now, max(expected, self._opened))
        self._dated = frame, published
        return published


def read_key(path: Path, kind: str) -> bytes:
    """The "public" or "secret" key in a ZeroMQ certificate file. Internal."""
    advice = "give a folder made by 'online-bci keys'"
    try:
        with path.open("rb") as file:
            text = file.read(1 << 16)
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}; {advice}") from error
    encoding = "utf-16" if text.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
    z85 = r"[-0-9a-zA-Z.:+=^!/*?&<>()\[\]{}@%$#]{40}"
    found = re.search(rf'(?m)^\s*{kind}-key\s*=\s*"({z85})"', text.decode(encoding, "replace"))
    if not found:
        raise ValueError(f"{path} holds no {kind} key; {advice}")
    return found[1].encode()


def _socket_options(endpoint: str, keys: str | os.PathLike[str] | None) -> dict[int, int | bytes]:
    address = re.fullmatch(r"tcp://[^\s*]+:([0-9]{1,5})|ipc://.+", endpoint)
    # libzmq would wrap a larger port around.
    if not (address and endpoint.isprintable() and 0 < int(address[1] or 1) < 65536):
        raise ValueError(f"{endpoint!r} is not an endpoint; write it like {DEFAULT_ENDPOINT}")
    options: dict[int, int | bytes] = {
        zmq.LINGER: 0,
        zmq.SUBSCRIBE: b"",
        zmq.MAXMSGSIZE: _MAX_MESSAGE_BYTES,
        zmq.IPV6: "[" in endpoint,
    }
    if keys is not None:
        folder = Path(keys)
        options[zmq.CURVE_SECRETKEY] = read_key(folder / CLIENT_SECRET_FILE, "secret")
        options[zmq.CURVE_PUBLICKEY] = read_key(folder / CLIENT_SECRET_FILE, "public")
        options[zmq.CURVE_SERVERKEY] = read_key(folder / DAEMON_PUBLIC_FILE, "public")
    return options


def _parse(parts: list[bytes]) -> Frame | None:
    """The frame in a message, if it is one whose values a caller can use unchecked."""
    try:
        (message,) = parts
        frame = Frame.from_json(message)
    except ValueError:
        return None
    classes = {} if frame.probabilities is None else frame.probabilities
    evidence = classes if frame.evidence is None else frame.evidence
    texts = (frame.detail, frame.reason, frame.model_id)
    sound = (
        all(type(n) is int for n in (frame.seq, frame.sample, frame.command_id))
        and all(type(text) is str for text in (frame.run_id, frame.source))
        and type(frame.replayed) is bool
        and _within(frame.time, -1e18, 1e18)
        and frame.status in get_args(Status)
        and type(classes) is dict
        and all(_within(p, 0, 1 + 1e-6) for p in classes.values())
        and type(evidence) is dict
        and evidence.keys() == classes.keys()
        and all(_within(amount, -1e18, 1e18) for amount in evidence.values())
        and all(type(text) in (str, NoneType) for text in texts)
        and all(type(name) is str for name in (*frame.filled, *frame.faulty, *frame.warnings))
        and (frame.threshold is None or _within(frame.threshold, 0, 1))
        and frame.label in (None, *classes)
        and frame.command in (None, *(classes if frame.status == "ok" else ()))
    )
    return frame if sound else None


def _within(value: object, low: float, high: float) -> bool:
    return isinstance(value, int | float) and low <= value <= high


def _now() -> float:
    """A monotonic clock that runs during system sleep. `time.monotonic` does only on Windows."""
    if sys.platform == "linux":
        return time.clock_gettime(time.CLOCK_BOOTTIME)
    if sys.platform == "darwin":
        return time.clock_gettime(time.CLOCK_MONOTONIC)
    return time.monotonic()
