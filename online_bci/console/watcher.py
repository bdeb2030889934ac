"""Subscribing to a daemon like any other program, for what the page shows of its frames."""

import math
import re
import statistics
import threading
from collections import deque
from collections.abc import Callable
from typing import Any, TypeAlias

from online_bci.client import Subscription
from online_bci.console.clock import now
from online_bci.console.threshold_bounds import ThresholdBounds
from online_bci.errors import UserError
from online_bci.frame import Frame

CueOf: TypeAlias = Callable[[Frame], str | None]  # the class that was cued at a frame, if any

_TIMEOUT_S = 0.25
_SAME_MACHINE = re.compile(r"tcp://(127\.[\d.]+|localhost|\[::1\]):\d+|ipc://.*")
_LATENCIES_KEPT = 125
_LATENCY_EVERY_S = 0.5  # a figure that changes with every frame cannot be read
_DROP_ADVICE = re.compile(
    r"; to go on without, (calibrate again and )?use --drop-channels (.+) or --tolerate-bad \d+$"
)
# A loose electrode fails on and off, and the button to drop it must stay long enough to click.
_FAILING_S = 8.0


class Watcher:
    def __init__(self, endpoint: str, classes: tuple[str, ...], cue_of: CueOf | None) -> None:
        try:
            self._subscription = Subscription(endpoint, None, _TIMEOUT_S)
        except ValueError as error:
            raise UserError(str(error)) from error
        self.classes = classes  # until the frames name others
        self._shares_clock = bool(_SAME_MACHINE.fullmatch(endpoint))
        self._latencies_s: deque[float] = deque(maxlen=_LATENCIES_KEPT)
        self._latency_ms: float | None = None
        self._latency_at = self._expires = -math.inf
        self._frame: Frame | None = None
        self._decision: dict[str, Any] = {}
        self._cue_of = cue_of
        self.bounds = ThresholdBounds()
        self._failing: dict[str, Any] | None = None
        self._failing_at = -math.inf
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._receive, name="watcher", daemon=True)
        self._thread.start()

    @property
    def model_id(self) -> str | None:
        return self._frame.model_id if self._frame else None

    def view(self) -> dict[str, Any]:
        frame = self._frame
        if frame is None:
            return {"status": "waiting", "detail": "No frame has come yet."}
        origin = {"source": frame.source, "replayed": frame.replayed}
        if frame.status != "stopped" and now() > self._expires:
            return origin | {"status": "silent", "detail": "The decoder has gone silent."}
        return origin | self._decision | {"latency_ms": self._latency_ms}

    def close(self) -> None:
        self._stop.set()
        self._thread.join()

    def _receive(self) -> None:
        while not self._stop.is_set():
            if received := self._subscription.receive():
                self._take(received[0], now())
        self._subscription.close()

    def _take(self, frame: Frame, arrived: float) -> None:
        given = frame.probabilities
        if given and set(given) != set(self.classes):
            self.classes = tuple(given)
        probabilities = [given[name] for name in self.classes] if given else None
        self.bounds.take(frame)
        detail = frame.detail
        if detail and (found := _DROP_ADVICE.search(detail)):
            detail, self._failing_at = detail[: found.start()], arrived
            self._failing = {"channels": found[2].split(","), "can_fill": not found[1]}
        self._decision = {
            "status": frame.status,
            "detail": frame.detail,
            "cause": detail,  # without the advice on options: the page has a button instead
            "failing": self._failing if arrived - self._failing_at < _FAILING_S else None,
            "filled": frame.filled,
            "label": frame.label,
            "command": frame.command,
            "probabilities": probabilities,
            "cue": self._cue_of and self._cue_of(frame),
            "evidence": frame.evidence and [frame.evidence[name] for name in self.classes],
        }
        if given is None:
            self._latency_ms = None
        elif self._shares_clock:
            self._latencies_s.append(arrived - frame.time)
            if arrived - self._latency_at > _LATENCY_EVERY_S:
                self._latency_ms = 1e3 * statistics.median(self._latencies_s)
                self._latency_at = arrived
        self._expires, self._frame = arrived + _TIMEOUT_S, frame
