"""The console's web server: routes, one WebSocket for each open page, start and shutdown."""

import asyncio
import json
import logging
import math
import time
import traceback
import webbrowser
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import uvicorn
from starlette.applications import Starlette
from starlette.datastructures import Headers
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route, WebSocketRoute
from starlette.types import ASGIApp, Receive, Scope, Send
from starlette.websockets import WebSocket, WebSocketDisconnect

from online_bci.console.folder import Folder
from online_bci.console.monitor import Monitor
from online_bci.console.record import PageClock, now
from online_bci.console.state import State
from online_bci.console.use import CueOf, DaemonView, listening_socket
from online_bci.errors import UserError, printable
from online_bci.processes import Tolerated, failure, in_background, stop_requests

log = logging.getLogger(__name__)

_TICK_S = 0.035
_NOT_UNDERSTOOD = "the console did not understand this request; reload the page"
_DISCONNECTED = (WebSocketDisconnect, RuntimeError)  # RuntimeError: a send on a closed socket
_MALFORMED = (ValueError, TypeError, KeyError, OverflowError)  # what a bad request raises
_USUAL_PORT = 8750
_LARGEST_MESSAGE = 2**20
_STATIC = Path(__file__).with_name("static")
# Not from `mimetypes`: the Windows registry may map .js to text/plain.
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_PAGE_POLICY = "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
_REPORT_POLICY = (
    "sandbox; default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'self'"
)


class Tab:
    """One open page. It gets an update only once it has seen the last, so it has no backlog."""

    def __init__(self, socket: WebSocket, state: State, worker: Executor) -> None:
        self._socket, self._state, self._worker = socket, state, worker
        self._clock = PageClock()
        self._last_view: dict[str, Any] = {}
        self._traced: tuple[Monitor | None, int] = (None, 0)
        self._sent_at = 0.0
        self._seen = asyncio.Event()
        self._tasks: set[asyncio.Task[None]] = set()
        self._actions: dict[str, Callable[..., Any]] = {
            action.__name__: partial(action, self._clock)
            for action in (
                state.record,
                state.cued.resume,
                state.train,
                state.cued.begin_training,
            )
        }
        for action in (
            *(state.connect, state.simulate, state.name_channels),
            *(state.list_headsets, state.connect_headset, state.disconnect),
            *(state.cued.plan, state.cued.stop_recording, state.cued.cancel_training),
            *(state.list_codes, state.choose_codes, state.calibrate, state.cancel_calibration),
            *(state.describe_model, state.serve, state.watch, state.stop_decoder),
            *(state.set_budget, state.drop_channels, state.imagine),
        ):
            self._actions[action.__name__] = action

    async def run(self) -> None:
        await self._socket.accept()
        ticker = asyncio.create_task(self._tick())
        try:
            while True:
                await self._on_message(json.loads(await self._socket.receive_text()), now())
        except _DISCONNECTED:
            pass
        except _MALFORMED as error:
            _log_failed_request(error)
            with suppress(*_DISCONNECTED):
                await self._socket.close(1008, _NOT_UNDERSTOOD)
        finally:
            for task in (ticker, *self._tasks):
                task.cancel()
            self._state.page_step.pop(self._clock, None)
            if session := self._state.cued.session:
                session.left(self._clock)
            self._worker.submit(self._forget)

    def _forget(self) -> None:
        with Tolerated("clearing up after a page", "the console goes on"):
            self._state.cued.forget(self._clock)

    async def _tick(self) -> None:
        updating = Tolerated("update of a page", "it is tried again")
        with suppress(*_DISCONNECTED):
            while True:
                message = None
                with updating:
                    message = _encode({"tick": True, "parts": self._changes() | self._traces()})
                if message:
                    self._seen.clear()
                    self._sent_at = now()
                    await self._socket.send_text(message)
                    await self._seen.wait()
                await asyncio.sleep(_TICK_S)

    def _changes(self) -> dict[str, Any]:
        before, self._last_view = self._last_view, self._state.view(self._clock)
        return {
            key: part
            for key, part in self._last_view.items()
            if key not in before or part != before[key]
        }

    def _traces(self) -> dict[str, Any]:
        monitor, (traced, since) = self._state.source.monitor, self._traced
        if monitor is None or self._state.page_step.get(self._clock) != "connect":
            return {}
        total, traces = monitor.traces(since if monitor is traced else 0)
        self._traced = (monitor, total)
        return {"traces": traces} if traces else {}

    async def _on_message(self, message: dict[str, Any], arrived: float) -> None:
        kind, session = message["type"], self._state.cued.session
        if kind == "seen":
            self._clock.add(self._sent_at, _time(message), arrived)
            self._state.page_step[self._clock] = str(message.get("step"))
            self._seen.set()
        elif kind == "ask":
            task = asyncio.create_task(self._answer(message))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
        elif session is None:
            return
        elif kind == "drawn":
            session.drawn(self._clock, int(message["turn"]), _time(message))
        elif kind == "shown":
            session.shown(self._clock, int(message["turn"]), _time(message))
        elif kind == "elapsed":
            session.elapsed(self._clock, int(message["turn"]))
            # Send the next step now, without waiting for a tick.
            await self._socket.send_text(_encode({"parts": self._changes()}))
        elif kind == "pause":
            session.loop.pause("hidden" if message.get("cause") == "hidden" else "user")

    async def _answer(self, request: dict[str, Any]) -> None:
        answer = await asyncio.wrap_future(self._worker.submit(self._carry_out, request))
        with suppress(*_DISCONNECTED):
            answer |= {"id": request.get("id"), "parts": self._changes()}
            await self._socket.send_text(_encode(answer))

    def _carry_out(self, request: dict[str, Any]) -> dict[str, Any]:
        try:
            return {"result": self._actions[request["action"]](**request["fields"])}
        except UserError as error:
            return {"error": printable(str(error))}
        except Exception as error:  # the page must get its answer, and the session go on
            _log_failed_request(error)
            return {"error": f"{_NOT_UNDERSTOOD} ({type(error).__name__})"}


def _log_failed_request(error: Exception) -> None:
    """A bad request gets one line. It holds the calls, in case the fault is ours after all."""
    words = failure("page's request", error)
    if isinstance(error, _MALFORMED):
        calls = traceback.extract_tb(error.__traceback__)
        trail = " > ".join(f"{Path(call.filename).name}:{call.lineno}" for call in calls)
        log.error("%s (%s)", words, trail)
    else:
        log.error("%s", words, exc_info=error)


def _time(message: dict[str, Any]) -> float:
    if not math.isfinite(time := float(message["time"])):
        raise ValueError("not a time")
    return time


def _encode(message: dict[str, Any]) -> str:
    return json.dumps(message, separators=(",", ":"))


def application(state: State, worker: Executor, port: int) -> ASGIApp:
    """`worker` carries out the pages' requests, and must take them one at a time."""
    files = {path.name: path for path in _STATIC.iterdir() if path.suffix in _TYPES}

    def page(request: Request) -> Response:
        path = files.get(request.path_params["name"] or "index.html")
        return _file(path, _PAGE_POLICY) if path else _missing()

    def report(request: Request) -> Response:
        with suppress(UserError, OSError):
            path = state.folder.path(request.query_params.get("file", ""))
            if path.suffix == ".html" and path.is_file():
                return _file(path, _REPORT_POLICY)
        return _missing()

    async def socket(websocket: WebSocket) -> None:
        await Tab(websocket, state, worker).run()

    routes = [WebSocketRoute("/ws", socket), Route("/report", report), Route("/{name:path}", page)]
    return _guarded(Starlette(routes=routes), port)


def _guarded(app: ASGIApp, port: int) -> ASGIApp:
    """Reject requests with a foreign Host or Origin header.

    Any web site can make a browser call loopback, by DNS rebinding or by a cross-origin request.
    """
    names = ("127.0.0.1", "localhost")
    hosts = {f"{name}:{port}" for name in names} | set(names if port == 80 else ())
    origins = {f"http://{host}" for host in hosts}

    async def guard(scope: Scope, receive: Receive, send: Send) -> None:
        headers = Headers(scope=scope)
        ours = headers.get("host", "").lower() in hosts
        if ours and origins.issuperset(headers.getlist("origin")):
            await app(scope, receive, send)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close"})  # before the handshake, this is a 403
        else:
            refusal = f"The console answers only its own page, http://127.0.0.1:{port}/"
            await PlainTextResponse(refusal, 403)(scope, receive, send)

    return guard


def _file(path: Path, policy: str) -> Response:
    headers = {
        "Content-Security-Policy": policy,
        "X-Content-Type-Options": "nosniff",
        "Cache-Control": "no-store",
    }
    return Response(path.read_bytes(), headers=headers, media_type=_TYPES[path.suffix])


def _missing() -> Response:
    return PlainTextResponse("The console has no such page.", 404)


@dataclass(frozen=True)
class Running:
    """A daemon that is already running, which the console shows from the start."""

    endpoint: str
    model_path: Path
    cue_of: CueOf | None = None  # to show the cue beside the decision


def run_console(
    folder: Path,
    *,
    port: int | None = None,
    browser: bool = True,
    seconds: float | None = None,
    running: Running | None = None,
    on_ready: Callable[[str], None] | None = None,
) -> None:
    """Serve the page until Ctrl-C, SIGTERM or `seconds`. `on_ready` is given its address."""
    with (
        stop_requests() as stop,
        listening_socket([_USUAL_PORT, 0] if port is None else [port]) as listener,
    ):
        port, working = listener.getsockname()[1], Folder(folder)
        daemon = (
            DaemonView(running.endpoint, running.model_path, running.cue_of) if running else None
        )
        with closing(State(working, daemon)) as state, ThreadPoolExecutor(1) as worker:
            config = uvicorn.Config(
                application(state, worker, port),
                lifespan="off",
                log_config=None,
                log_level="error",
                proxy_headers=False,
                ws_max_size=_LARGEST_MESSAGE,
                ws_per_message_deflate=False,
                timeout_graceful_shutdown=2,
            )
            server = uvicorn.Server(config)
            failures: list[str] = []
            thread = in_background("web server", lambda: server.run([listener]), failures.append)
            try:
                url = f"http://127.0.0.1:{port}/"
                if on_ready:
                    on_ready(url)
                if browser:  # in a thread, as opening a text-mode browser blocks
                    in_background("opening of a browser", lambda: _open(url))
                until = time.monotonic() + (math.inf if seconds is None else seconds)
                while thread.is_alive() and not stop.is_set() and time.monotonic() < until:
                    time.sleep(0.05)
            finally:
                server.should_exit = True
                thread.join()
            if failures:
                raise UserError(f"{failures[0]}; start the console again")


def _open(url: str) -> None:
    if not webbrowser.open(url):
        log.warning("no browser could be opened; go to %s in yours", url)
