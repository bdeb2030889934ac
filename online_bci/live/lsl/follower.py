"""Reading one stream in a thread, through silences and restarts of its sender."""

import logging
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from online_bci.errors import UserError
from online_bci.live import lsl
from online_bci.live.lsl.discovery import Wanted, find_streams, successor, the_one
from online_bci.live.lsl.inlet import Inlet, StreamLostError
from online_bci.live.lsl.stream import Stream

_log = logging.getLogger(__name__)

_SEARCH_AFTER_S = 2.0
_CLOCK_WAIT_S = 2.0


class Follower:
    """Calls `read(inlet, host_offset_s)` again and again; it says whether anything came.

    `on_connect` is told of the first stream, and of each that takes its place.
    """

    def __init__(
        self,
        stream: Stream,
        read: Callable[[Inlet, float], bool],
        on_connect: Callable[[Stream], None] = lambda _: None,
    ) -> None:
        self.heard_at = -math.inf  # on this machine's LSL clock
        self._stream, self._read, self._on_connect = stream, read, on_connect
        self._inlet: Inlet | None = None
        self._host_offset_s = 0.0
        self._refusal = ""
        self._stop = threading.Event()
        self._open(stream)
        self._thread = threading.Thread(target=self._run, name="follower", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stop.set()
        self._thread.join()

    def _open(self, stream: Stream) -> None:
        inlet = Inlet(stream)
        self._host_offset_s = inlet.clock_offset_s(_CLOCK_WAIT_S) or 0.0
        self._stream, self._inlet, self._opened_at = stream, inlet, lsl.now()
        self._on_connect(stream)

    def _run(self) -> None:
        searcher = ThreadPoolExecutor(1)  # a silent inlet is still read during a search
        search: Future[list[Stream]] | None = None
        while not self._stop.is_set():
            self._listen()
            if search is None:
                if self._inlet is None or self._is_silent():
                    search = searcher.submit(find_streams, Wanted(self._stream.name))
            elif search.done():
                if self._inlet is None or self._is_silent():
                    self._change_over(search.result())
                search = None
        self._listen()
        self._inlet = None
        searcher.shutdown(wait=False)

    def _is_silent(self) -> bool:
        """Markers may well be minutes apart, so only their loss starts a search."""
        return self._stream.is_signal and lsl.now() - self.heard_at > _SEARCH_AFTER_S

    def _listen(self) -> None:
        if self._inlet is None:
            time.sleep(0.05)
            return
        if (offset_s := self._inlet.clock_offset_s()) is not None:
            self._host_offset_s = offset_s
        try:
            if self._read(self._inlet, self._host_offset_s):
                self.heard_at = lsl.now()
        except StreamLostError:
            self._inlet = None
            if not self._stream.is_signal:  # the signal's loss is on the screen
                _log.warning("%s has gone; its markers will be taken if it returns", self._stream)

    def _change_over(self, found: list[Stream]) -> None:
        old = self._stream
        try:
            if old.is_signal:
                heard_at = max(self.heard_at, self._opened_at)
                new = successor(old, heard_at - self._host_offset_s, found, lsl.now() - heard_at)
            else:
                new = the_one([s for s in found if s.host == old.host and not s.is_signal])
            if new and (self._inlet is None or new.uid != old.uid):
                self._open(new)
        except StreamLostError:
            return  # it went again, or is frozen: search on
        except UserError as error:
            if str(error) != self._refusal:
                self._refusal = str(error)
                _log.warning("%s", error)
