"""Following one stream through the silences and restarts of its sender."""

import logging
import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from online_bci.errors import UserError
from online_bci.live import lsl
from online_bci.live.lsl.discovery import Wanted, find_streams, successor, the_one
from online_bci.live.lsl.inlet import Inlet, StreamLostError
from online_bci.live.lsl.stream import Stream

_LOOK_S = 0.2
_SILENCE_S = 1.0
_RETRY_S = 2.0  # of silence, before a sender that still answers is tried on a second connection
_COMPARE_S = 0.5  # how long that connection is given to bring samples

log = logging.getLogger(__name__)


class Follower:
    """Searches in a thread, while its owner reads `inlet` and asks for the `next_inlet`.

    `first` is an open inlet, or a function that searches for the stream to start on. `check` raises
    UserError for an unsuitable stream. An error with the first stream is raised, for the user to
    fix. Later errors never end the search: they are logged and kept in `obstacle`.
    """

    def __init__(
        self,
        first: Inlet | Callable[[], Stream | None],
        wanted: Wanted | None = None,
        check: Callable[[Stream], object] = lambda _: None,
        silence_s: float = _SILENCE_S,
    ) -> None:
        self.inlet = first if isinstance(first, Inlet) else None
        self._first = first if callable(first) else lambda: None
        self.obstacle: str | None = None
        self._wanted, self._check = wanted or Wanted(), check
        self._silence_s = max(silence_s, _SILENCE_S)
        # Each result comes with the old inlet's `heard_at`, and is dropped if that has since
        # changed.
        self._found = queue.SimpleQueue[tuple[Inlet | Exception, float | None]]()
        self._told: set[str] = set()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="follower", daemon=True)
        self._thread.start()

    def next_inlet(self, timeout_s: float) -> Inlet | None:
        """The inlet that has just taken the place of `inlet`, if one has."""
        try:
            found, heard_at = self._found.get(timeout=timeout_s)
        except queue.Empty:
            return None
        if isinstance(found, Exception):
            raise found
        if self.inlet and self.inlet.heard_at != heard_at:
            found.close()
            return None
        old, self.inlet = self.inlet, found
        if old:
            old.close()
        return found

    def close(self) -> None:
        self._closing.set()
        self._thread.join()  # liblsl must not be in use while Python shuts down
        if self.inlet:
            self.inlet.close()

    def _run(self) -> None:
        while not self._closing.is_set():
            old = self.inlet
            if old:
                old.match_clocks()
            if old and not self._is_silent(old):
                self.obstacle = None
                self._told.clear()
                with suppress(queue.Empty):  # the stream has resumed, so drop any replacement
                    self._found.get_nowait()
            elif self._found.empty():
                self._search(old)
            self._closing.wait(_LOOK_S)

    def _is_silent(self, inlet: Inlet) -> bool:
        """Markers may well be minutes apart, so only their loss starts a search."""
        limit_s = self._silence_s if inlet.has_sent else _SILENCE_S
        return inlet.closed or (inlet.stream.is_signal and lsl.now() - inlet.heard_at > limit_s)

    def _search(self, old: Inlet | None) -> None:
        heard_at = old.heard_at if old else None
        try:
            found = self._successor(old) if old else self._open(self._first())
        except Exception as error:
            lost = isinstance(error, StreamLostError)
            if old is None and not lost:
                self._found.put((error, None))
                return
            trouble = str(error) if isinstance(error, UserError) else f"cannot search: {error!r}"
            self.obstacle = None if lost else trouble
            if trouble not in self._told:
                self._told.add(trouble)
                log.warning("%s", trouble)
            return
        self.obstacle = None
        if found and old is self.inlet:
            self._found.put((found, heard_at))

    def _successor(self, old: Inlet) -> Inlet | None:
        previous = old.stream
        seen = find_streams(replace(self._wanted, name=previous.name))
        if not previous.is_signal:
            alike = [s for s in seen if s.host == previous.host and not s.is_signal]
            return self._open(the_one(alike))
        if not self._is_silent(old):
            return None
        silent_s = lsl.now() - old.heard_at
        stream = successor(previous, old.heard_at - old.host_offset_s, seen, silent_s)
        if stream is None or stream.uid != previous.uid or old.closed:
            return self._open(stream)
        # After a cut in the network, the old connection can stay silent for minutes.
        if silent_s > _RETRY_S and (second := self._open(stream)):
            self._closing.wait(_COMPARE_S)
            if second.waiting():
                self._closing.wait(_COMPARE_S)  # a sender that has just resumed reaches both
                return second if self._is_silent(old) else None
        return None

    def _open(self, stream: Stream | None) -> Inlet | None:
        if stream is None:
            return None
        self._check(stream)
        return Inlet(stream)
