"""The board's pages: what they are sent, what they ask for, and whether one is being seen."""

import asyncio
import json
import math
import queue
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from starlette.applications import Starlette
from starlette.routing import WebSocketRoute
from starlette.types import ASGIApp
from starlette.websockets import WebSocket

from online_bci.board.session import ACTIONS
from online_bci.pages import DISCONNECTED, static_route

_STATIC = Path(__file__).with_name("static")
_CONSOLE_STATIC = _STATIC.parent.parent / "console" / "static"
_SHARED = ("base.css", "icon.svg", "dom.js", "classes.js", "awake.js")
_TICK_S = 0.05
_STALLED_S = 1.0  # without a drawing; less than the time to look, so that no prompt goes unseen


class Pages:
    """The loop sets `view` and takes `actions`. The web server's thread does the rest.

    A page answers each message once it has drawn it, and only then gets the next. A browser does
    not draw a page that is hidden, covered or stuck, so answers show that the cues are on a screen.
    """

    def __init__(self) -> None:
        self.view: dict[str, Any] = {}
        self.actions = queue.SimpleQueue[str]()
        self._drawn_at: dict[WebSocket, float] = {}

    @property
    def seen(self) -> bool:
        return self._first_seen() is not None

    def application(self) -> ASGIApp:
        files = [*(_CONSOLE_STATIC / name for name in _SHARED), *_STATIC.iterdir()]
        return Starlette(routes=[WebSocketRoute("/ws", self._serve), static_route(files, "board")])

    def _first_seen(self) -> WebSocket | None:
        since = time.monotonic() - _STALLED_S
        return next((page for page, at in self._drawn_at.copy().items() if at > since), None)

    async def _serve(self, page: WebSocket) -> None:
        await page.accept()
        drawn = asyncio.Event()
        sender = asyncio.create_task(self._send(page, drawn))
        try:
            while True:
                word = await page.receive_text()
                if word in ("drawn", "hidden"):
                    self._drawn_at[page] = time.monotonic() if word == "drawn" else -math.inf
                    drawn.set()
                elif word in ACTIONS:
                    self.actions.put(word)
        except (*DISCONNECTED, KeyError):  # KeyError: a message that is not text
            pass
        finally:
            sender.cancel()
            self._drawn_at.pop(page, None)

    async def _send(self, page: WebSocket, drawn: asyncio.Event) -> None:
        sent = None
        with suppress(*DISCONNECTED):
            while True:
                # Of two open pages only one speaks.
                view = self.view and self.view | {"speaks": self._first_seen() in (page, None)}
                drawn.clear()
                await page.send_text(json.dumps(view if view and view != sent else None))
                sent = view
                await drawn.wait()
                await asyncio.sleep(_TICK_S)
