"""Frames for web pages, from a server on loopback that has a thread of its own.

A browser queues all that it is sent, so each connection has at most one frame in flight. The next
is sent when the browser answers a ping or, on a connection to /ask, when the page itself sends a
message. Only the latter shows that the page is keeping up: pings are answered without it.

On /ask the answer is an empty message if no new frame comes in 50 ms, so that the page can age each
frame from when it asked. A page that was opened as a file has the origin "null", which any site can
also get, so it is not admitted by default.
"""

import asyncio
import logging
import math
import re
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from http import HTTPStatus

from websockets.asyncio.server import ServerConnection, serve
from websockets.exceptions import ConnectionClosed
from websockets.http11 import Request, Response

from online_bci.errors import UserError
from online_bci.frame import Frame
from online_bci.processes import Tolerated, in_background

_ORIGIN = re.compile(r"([a-z][a-z0-9+.-]*://[^\s/*?#@]+|null)/?")
_LOCAL = re.compile(r"https?://(localhost|127\.0\.0\.1|\[::1\])(:\d+)?")
_FRESH_S = 0.05  # a frame that is older is not sent, and an asking page waits no longer than this
_LINGER_S = 0.3
_MAX_TOLD = 20

log = logging.getLogger(__name__)
_library_log = logging.Logger("websockets", logging.CRITICAL)  # no tracebacks for bad requests


class WebSocketOutput:
    """Admits programs, pages served from this machine, and pages from `origins`."""

    def __init__(self, port: int, origins: Sequence[str] = ()) -> None:
        self.name = f"output --websocket {port}"
        self._feeding = Tolerated(self.name, "that page's connection is closed")
        self._origins = {_checked(origin) for origin in origins}
        try:
            self._socket = socket.create_server(("127.0.0.1", port))
        except OSError as error:
            raise UserError(
                f"--websocket {port}: the port is in use or not allowed; choose another above 1023"
            ) from error
        self._newest: tuple[Frame | None, float] = None, -math.inf
        self._wakes: set[asyncio.Event] = set()  # one for each connection
        self._told: set[str] = set()
        self._closing = asyncio.Event()
        self._loop = asyncio.new_event_loop()
        self._thread = in_background(
            self.name, lambda: self._loop.run_until_complete(self._serve())
        )

    def __call__(self, frame: Frame) -> None:
        self._newest = frame, time.monotonic()
        if self._wakes and self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._wake)

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._closing.set)
        self._thread.join(3 * _LINGER_S)  # a stuck connection must not delay the exit
        if not self._thread.is_alive():
            self._loop.close()

    def _wake(self) -> None:
        for wake in self._wakes:
            wake.set()

    async def _serve(self) -> None:
        async with serve(
            self._feed,
            sock=self._socket,
            process_request=self._admit,
            compression=None,
            ping_interval=None,  # a page that is paused in a debugger may stay
            close_timeout=_LINGER_S,
            max_size=1024,
            logger=_library_log,
        ):
            await self._closing.wait()
            await asyncio.sleep(_FRESH_S)  # for the last frame, which says `stopped`

    def _admit(self, connection: ServerConnection, request: Request) -> Response | None:
        """Any site's page can reach loopback, but cannot lie about its origin."""
        for origin in request.headers.get_all("Origin"):
            if origin not in self._origins and not _LOCAL.fullmatch(origin):
                if origin not in self._told and len(self._told) < _MAX_TOLD:
                    self._told.add(origin)
                    log.warning("--websocket: %s", _why_refused(origin))
                return connection.respond(HTTPStatus.FORBIDDEN, "see --websocket-origin\n")
        return None

    async def _feed(self, connection: ServerConnection) -> None:
        asks = connection.request is not None and connection.request.path == "/ask"
        wake, sent = asyncio.Event(), None
        self._wakes.add(wake)
        # Unread messages would fill the receive queue, and then block the answers to pings.
        reader = None if asks else asyncio.create_task(_discard_messages(connection))
        try:
            with self._feeding, suppress(ConnectionClosed):
                while True:
                    await (connection.recv() if asks else await connection.ping())
                    if self._fresh(sent) is None:
                        wake.clear()
                        with suppress(TimeoutError):
                            await asyncio.wait_for(wake.wait(), _FRESH_S)
                    if frame := self._fresh(sent):
                        await connection.send((sent := frame).to_json())
                    elif asks:  # the page ages a frame from its request, so have it ask again
                        await connection.send("")
        finally:
            self._wakes.discard(wake)
            if reader:
                reader.cancel()

    def _fresh(self, sent: Frame | None) -> Frame | None:
        frame, published = self._newest
        return frame if frame is not sent and time.monotonic() < published + _FRESH_S else None


async def _discard_messages(connection: ServerConnection) -> None:
    with suppress(ConnectionClosed):
        while True:
            await connection.recv()


def _checked(origin: str) -> str:
    """`origin` as a browser writes it."""
    if not (found := _ORIGIN.fullmatch(origin.lower())):
        raise UserError(
            f"--websocket-origin {origin}: give the page's scheme and host with no path or "
            "wildcard, as https://games.example.org"
        )
    return re.sub(r"^(http:.*):80$|^(https:.*):443$", r"\1\2", found[1])


def _why_refused(origin: str) -> str:
    if origin in ("null", "file://"):
        return "refused a page with no origin, as a file has; serve it from localhost"
    return f"refused a page from {origin[:200]}; if it is yours, name it with --websocket-origin"
