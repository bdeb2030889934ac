"""Looking for the amplifier in a thread of its own, so that frames go out meanwhile."""

import logging
import queue
import threading
import time
from dataclasses import replace

from online_bci.engine.model import Model
from online_bci.errors import UserError
from online_bci.live import lsl
from online_bci.live.amplifier.connection import Amplifier
from online_bci.live.amplifier.wiring import Hints, misfit, wire
from online_bci.live.lsl.discovery import Wanted, find_streams, successor, the_one
from online_bci.live.lsl.inlet import Inlet, StreamLostError
from online_bci.live.lsl.stream import Stream

_RETRY_S = 2.0  # of silence, before a sender that still answers is tried on a second connection
_COMPARE_S = 0.5
_HANDOVER_S = 0.2  # for the daemon to take a find and pause the search

log = logging.getLogger(__name__)


class Search:
    """Finds the first amplifier at once, and after that one to follow it whenever asked.

    What is wrong with the first is the user's to mend, and is raised. Once the daemon has run,
    nothing ends it: the trouble is logged and kept in `obstacle`, and the search goes on.
    """

    def __init__(self, model: Model, wanted: Wanted, hints: Hints) -> None:
        self._model, self._wanted, self._hints = model, wanted, hints
        self.obstacle: str | None = None
        self._quiet: Amplifier | None = None
        # Each find comes with when its forerunner was last heard, which dates it.
        self._found: queue.SimpleQueue[tuple[Amplifier | Exception, float | None]]
        self._found = queue.SimpleQueue()
        self._told: set[str] = set()
        self._needed = threading.Event()
        self._needed.set()
        self._closed = False
        self._thread = threading.Thread(target=self._run, name="search", daemon=True)
        self._thread.start()

    def resume(self, quiet: Amplifier) -> None:
        """Look for what follows an amplifier that is silent or lost."""
        self._quiet = quiet
        self._needed.set()

    def pause(self) -> None:
        """Samples are coming: whatever is found now is not wanted."""
        self._needed.clear()
        self.obstacle = None
        while not self._found.empty():
            self.result(0.0)

    def result(self, timeout_s: float) -> Amplifier | None:
        try:
            found, heard_at = self._found.get(timeout=timeout_s)
        except queue.Empty:
            return None
        if isinstance(found, Exception):
            raise found
        if self._quiet and self._quiet.heard_at != heard_at:
            found.inlet.close()
            return None
        return found

    def close(self) -> None:
        self._closed = True
        self._needed.set()
        self._thread.join()  # liblsl must not be running while Python takes it down

    def _run(self) -> None:
        while self._needed.wait() and not self._closed:
            quiet = self._quiet
            heard_at = quiet.heard_at if quiet else None
            try:
                found = self._follow(quiet) if quiet else self._first()
            except StreamLostError as error:
                self._tell(logging.WARNING, str(error))
                continue
            except Exception as error:
                if self._quiet and isinstance(error, UserError):
                    self._tell(logging.WARNING, str(error))
                    self.obstacle = str(error)
                    continue
                self._found.put((error, None))
                return
            self.obstacle = None
            if found and self._needed.is_set() and quiet is self._quiet:
                self._told.clear()
                self._found.put((found, heard_at))
                time.sleep(_HANDOVER_S)
            elif found:
                found.inlet.close()

    def _first(self) -> Amplifier | None:
        seen = [s for s in find_streams() if s.is_signal or s.name == self._wanted.name]
        matching = [s for s in seen if s.is_signal and self._wanted.matches(s)]
        if self._wanted.name is not None:
            stream = the_one(matching)
        elif stream := the_one([s for s in matching if not self._passed_over(s)]):
            the_one([other for other in matching if other.name == stream.name])
        if stream and stream.described:
            return self._open(stream)
        self._tell(logging.INFO, f"waiting for {self._wanted} that fits the model")
        for other in seen:
            asked_for = self._wanted.matches(other)
            reason = self._passed_over(other) if asked_for else "was not asked for"
            self._tell(logging.INFO, f"passing over {other}: it {reason}")
        return None

    def _passed_over(self, stream: Stream) -> str | None:
        """Why a stream is not taken without being named."""
        if reason := misfit(stream, self._model, self._hints):
            return reason
        return f"is a {stream.origin}; name it with --stream" if stream.replayed else None

    def _follow(self, quiet: Amplifier) -> Amplifier | None:
        seen = find_streams(replace(self._wanted, name=quiet.stream.name))
        silent_s = lsl.now() - quiet.heard_at
        stream = successor(quiet.stream, quiet.heard_at_on_sender, seen, silent_s)
        if stream is None or not self._needed.is_set():
            return None
        if stream.uid != quiet.stream.uid or quiet.inlet.closed:
            return self._open(stream)
        # After a cut in the network, the old connection can stay silent for minutes.
        if silent_s > _RETRY_S:
            second = self._open(stream)
            time.sleep(_COMPARE_S)
            if second.inlet.waiting():
                time.sleep(_COMPARE_S)  # if the sender has just woken, the first will hear it too
                return second
        return None

    def _open(self, stream: Stream) -> Amplifier:
        wiring = wire(stream, self._model, self._hints)
        return Amplifier(Inlet(stream), wiring, self._model)

    def _tell(self, level: int, message: str) -> None:
        if message not in self._told:
            self._told.add(message)
            log.log(level, "%s", message)
