"""The console's web server: routes, one WebSocket for each open page, start and shutdown."""

import asyncio
import json
import logging
import math
import time
import traceback
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route, WebSocketRoute
from starlette.types import ASGIApp
from starlette.websockets import WebSocket

from online_bci import pages
from online_bci.console.folder import Folder
from online_bci.console.monitor import Monitor
from online_bci.console.morning import Morning
from online_bci.console.record import PageClock, now
from online_bci.console.state import State
from online_bci.console.use import CueOf, DaemonView
from online_bci.console.wording import for_the_page
from online_bci.errors import UserError, printable
from online_bci.processes import Tolerated, failure, stop_requests
from online_bci.training.starting import OtherPersonError

log = logging.getLogger(__name__)

_TICK_S = 0.035
_NOT_UNDERSTOOD = "the console did not understand this request; reload the page"
_MALFORMED = (ValueError, TypeError, KeyError, OverflowError)  # what a bad request raises
_USUAL_PORT = 8750
_STATIC = Path(__file__).with_name("static")
_REPORT_POLICY = (
    "sandbox; default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'self'"
)


class Tab:
    """One open page. It gets an update only once it has seen the last, so it has no backlog."""

    def __init__(
        self, socket: WebSocket, state: State, worker: Executor, morning: Morning | None = None
    ) -> None:
        self._socket, self._state, self._worker, self._morning = socket, state, worker, morning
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
                state.recalibrate,
                state.cued.begin_training,
            )
        }
        for action in (
            *(state.connect, state.simulate, state.name_channels),
            *(state.list_headsets, state.connect_headset, state.disconnect),
            *(state.cued.plan, state.cued.stop_recording, state.cued.cancel_training),
            state.cued.learn_anyway,
            *(state.list_codes, state.choose_codes, state.calibrate, state.cancel_calibration),
            *(state.describe_model, state.serve, state.watch, state.stop_decoder),
            *(state.set_budget, state.drop_channels, state.imagine),
            *(state.open_board, state.close_board),
        ):
            self._actions[action.__name__] = action
        if morning:
            self._actions |= morning.actions(self._clock)

    async def run(self) -> None:
        await self._socket.accept()
        ticker = asyncio.create_task(self._tick())
        try:
            while True:
                await self._on_message(json.loads(await self._socket.receive_text()), now())
        except pages.DISCONNECTED:
            pass
        except _MALFORMED as error:
            _log_failed_request(error)
            with suppress(*pages.DISCONNECTED):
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
        with suppress(*pages.DISCONNECTED):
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
        own = {"morning": self._morning.view()} if self._morning else {}
        before, self._last_view = self._last_view, self._state.view(self._clock) | own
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
        with suppress(*pages.DISCONNECTED):
            answer |= {"id": request.get("id"), "parts": self._changes()}
            await self._socket.send_text(_encode(answer))

    def _carry_out(self, request: dict[str, Any]) -> dict[str, Any]:
        try:
            return {"result": self._actions[request["action"]](**request["fields"])}
        except UserError as error:
            kind = {"kind": "other_person"} if isinstance(error, OtherPersonError) else {}
            return {"error": printable(for_the_page(str(error))), **kind}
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


def application(state: State, worker: Executor, morning: Morning | None = None) -> ASGIApp:
    """`worker` carries out the pages' requests, and must take them one at a time."""

    def report(request: Request) -> Response:
        with suppress(UserError, OSError):
            path = state.folder.path(request.query_params.get("file", ""))
            if path.suffix == ".html" and path.is_file():
                return pages.file_response(path, _REPORT_POLICY)
        return pages.missing("console")

    async def socket(websocket: WebSocket) -> None:
        await Tab(websocket, state, worker, morning).run()

    files = pages.static_route(_STATIC.iterdir(), "console")
    return Starlette(routes=[WebSocketRoute("/ws", socket), Route("/report", report), files])


@dataclass(frozen=True)
class Running:
    """A daemon that is already running, which the console shows from the start."""

    endpoint: str
    model_path: Path
    cue_of: CueOf | None = None  # to show the cue beside the decision


def run_console(
    folder: Path,
    *,
    person: str | None = None,
    port: int | None = None,
    trust: bool = False,
    browser: bool = True,
    seconds: float | None = None,
    running: Running | None = None,
    on_ready: Callable[[str], None] | None = None,
) -> None:
    """Serve the page until Ctrl-C, SIGTERM or `seconds`. `on_ready` is given its address."""
    with (
        stop_requests() as stop,
        pages.listening_socket([_USUAL_PORT, 0] if port is None else [port]) as listener,
    ):
        url, working = pages.address_of(listener), Folder(folder, trust=trust)
        daemon = (
            DaemonView(running.endpoint, running.model_path, running.cue_of) if running else None
        )
        with (
            closing(State(working, daemon)) as state,
            ThreadPoolExecutor(1) as worker,
            nullcontext() if person is None else closing(Morning(state, worker, person)) as morning,
            pages.serving(application(state, worker, morning), listener, "console") as check,
        ):
            if on_ready:
                on_ready(url)
            if browser:
                pages.open_browser(url)
            until = time.monotonic() + (math.inf if seconds is None else seconds)
            while not stop.is_set() and time.monotonic() < until:
                check()
                time.sleep(0.05)
