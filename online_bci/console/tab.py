"""One open page: its WebSocket, its clock, and the state last sent to it."""

import asyncio
import json
import logging
import math
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress
from functools import partial
from typing import Any

from starlette.websockets import WebSocket, WebSocketDisconnect

from online_bci.console.clock import PageClock, now
from online_bci.console.desk import Desk
from online_bci.console.monitor import Monitor
from online_bci.errors import UserError, printable

log = logging.getLogger(__name__)

_TICK_S = 0.035
_NOT_UNDERSTOOD = "the console did not understand this request; reload the page"
_DISCONNECTED = (WebSocketDisconnect, RuntimeError)  # RuntimeError: a send on a closed socket


class Tab:
    """Sends an update only after the page acknowledges the last, so a slow page has no backlog."""

    def __init__(self, socket: WebSocket, desk: Desk, worker: Executor) -> None:
        self._socket, self._desk, self._worker = socket, desk, worker
        self._clock = PageClock()
        self._last_view: dict[str, Any] = {}
        self._traced: tuple[Monitor | None, int] = (None, 0)
        self._sent_at = 0.0
        self._seen = asyncio.Event()
        self._tasks: set[asyncio.Task[None]] = set()
        self._actions: dict[str, Callable[..., Any]] = {
            action.__name__: partial(action, self._clock)
            for action in (desk.cued.record, desk.cued.resume, desk.train, desk.cued.begin_training)
        }
        for action in (
            *(desk.connect, desk.simulate, desk.name_channels),
            *(desk.list_headsets, desk.connect_headset, desk.disconnect),
            *(desk.cued.plan, desk.cued.stop_recording, desk.cued.cancel_training),
            *(desk.list_codes, desk.calibrate, desk.cancel_calibration),
            *(desk.describe_model, desk.serve, desk.watch, desk.stop_decoder),
            *(desk.set_budget, desk.drop_channels, desk.imagine),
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
        except (ValueError, TypeError, KeyError, OverflowError):
            with suppress(*_DISCONNECTED):
                await self._socket.close(1008, _NOT_UNDERSTOOD)
        finally:
            for task in (ticker, *self._tasks):
                task.cancel()
            self._desk.page_step.pop(self._clock, None)
            if session := self._desk.cued.session:
                session.left(self._clock)
            self._worker.submit(self._desk.cued.forget, self._clock)

    async def _tick(self) -> None:
        with suppress(*_DISCONNECTED):
            while True:
                message = _encode({"tick": True, "parts": self._changes() | self._traces()})
                self._seen.clear()
                self._sent_at = now()
                await self._socket.send_text(message)
                await self._seen.wait()
                await asyncio.sleep(_TICK_S)

    def _changes(self) -> dict[str, Any]:
        before, self._last_view = self._last_view, self._desk.view(self._clock)
        return {
            key: part
            for key, part in self._last_view.items()
            if key not in before or part != before[key]
        }

    def _traces(self) -> dict[str, Any]:
        monitor, (traced, since) = self._desk.source.monitor, self._traced
        if monitor is None or self._desk.page_step.get(self._clock) != "connect":
            return {}
        total, traces = monitor.traces(since if monitor is traced else 0)
        self._traced = (monitor, total)
        return {"traces": traces} if traces else {}

    async def _on_message(self, message: dict[str, Any], arrived: float) -> None:
        kind, session = message["type"], self._desk.cued.session
        if kind == "seen":
            self._clock.add(self._sent_at, _time(message), arrived)
            self._desk.page_step[self._clock] = str(message.get("step"))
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
            log.error("a request of the page failed: %r", error)
            return {"error": f"{_NOT_UNDERSTOOD} ({type(error).__name__})"}


def _time(message: dict[str, Any]) -> float:
    if not math.isfinite(time := float(message["time"])):
        raise ValueError("not a time")
    return time


def _encode(message: dict[str, Any]) -> str:
    return json.dumps(message, separators=(",", ":"))
