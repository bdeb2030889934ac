"""Reading a followed stream in a thread, for callers that have no loop of their own."""

import logging
import math
import threading
from collections.abc import Callable

from online_bci.live import lsl
from online_bci.live.lsl.follower import Follower
from online_bci.live.lsl.inlet import Inlet, StreamLostError
from online_bci.live.lsl.stream import Stream

_CLOCK_WAIT_S = 2.0
_WAIT_S = 0.05

log = logging.getLogger(__name__)


class Reader:
    """Calls `read` in a loop. `read` returns whether any samples came.

    `on_connect` is called with the first stream, and with each that replaces it.
    """

    def __init__(
        self,
        stream: Stream,
        read: Callable[[Inlet], bool],
        on_connect: Callable[[Stream], None] = lambda _: None,
    ) -> None:
        self.heard_at = -math.inf  # on this machine's LSL clock
        self._read, self._on_connect = read, on_connect
        self._connect(Inlet(stream))
        self._follower = Follower(self._inlet)
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name="reader", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stop.set()
        self._thread.join()
        self._follower.close()

    def _connect(self, inlet: Inlet) -> None:
        self._inlet = inlet
        inlet.match_clocks(_CLOCK_WAIT_S)
        self._on_connect(inlet.stream)

    def _run(self) -> None:
        while not self._stop.is_set():
            self._listen()
            if inlet := self._follower.next_inlet(_WAIT_S if self._inlet.closed else 0.0):
                self._connect(inlet)
        self._listen()

    def _listen(self) -> None:
        try:
            if not self._inlet.closed and self._read(self._inlet):
                self.heard_at = lsl.now()
        except StreamLostError:
            self._inlet.close()
            # A lost signal is already shown on screen.
            if not (stream := self._inlet.stream).is_signal:
                log.warning("%s has gone; its markers will be taken if it returns", stream)
