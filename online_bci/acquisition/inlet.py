"""Reading an LSL stream with time limits, through the silences and restarts of its sender.

A silent stream is kept open while a successor is sought, which must have its name and host. Its
channel order, rate and unit may differ. A successor is refused if it was already on the network
more than 2 s before the first one's last sample, unless the host has rebooted, which resets its
clock.
"""

import ctypes
import logging
import math
import queue
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, Self

import numpy as np

from online_bci.acquisition import lsl
from online_bci.acquisition.lsl import Stream, Wanted, find_streams, successor, the_one
from online_bci.arrays import Floats
from online_bci.errors import UserError
from online_bci.processes import failure, in_background

log = logging.getLogger(__name__)

_OPEN_S = 2.0
_BUFFER_S = 360
_BUFFER_VALUES = 2**23  # what a stall may pile up, before the oldest samples are dropped
_PULL_SAMPLES = 1024
_FLOOD = 15.0  # times real time; a backlog comes as fast as the network can carry it
_CAUGHT_UP_S = 0.1
_PROBE_S = 0.04  # over which the speed of a backlog is measured
_LOOK_S = 0.2
_SILENCE_S = 1.0
_RETRY_S = 2.0  # of silence, before a sender that still answers is tried on a second connection
_COMPARE_S = 0.5  # how long that connection is given to bring samples
_CLOCK_WAIT_S = 2.0
_WAIT_S = 0.05


class StreamLostError(UserError):
    """The sender has gone, or does not answer. Find the stream anew to go on."""

    def __init__(self, stream: Stream) -> None:
        super().__init__(f"{stream} was lost; check its sender and the network")


class Inlet:
    """An open stream. Stamps are the sender's own: liblsl's smoothing would hide holes."""

    def __init__(self, stream: Stream) -> None:
        pylsl = lsl.load()
        self.stream = stream
        self.closed = self.has_sent = False
        self.host_offset_s = 0.0  # from the sender's LSL clock to ours, once it is measured
        # When the offset was last measured, which needs round trips of under about 0.3 s. If a
        # firewall blocks all measuring, it stays infinite, so that the link is not taken as slow.
        self.answered_at = math.inf
        self._measure_clocks = pylsl.lib.lib.lsl_time_correction_ex  # pylsl has no wrapper of it
        self._measure_clocks.restype = ctypes.c_double
        self._now: Callable[[], float] = pylsl.local_clock
        values_per_s = max(stream.rate_hz * stream.n_channels, 1)
        buffer_s = int(min(max(_BUFFER_VALUES / values_per_s, 2), _BUFFER_S))
        # liblsl's recovery would connect to any similar stream, with the old channels and rate.
        with self._lost_on_error():
            self._inlet: Any = pylsl.StreamInlet(stream.handle, max_buflen=buffer_s, recover=False)
            self._inlet.info(_OPEN_S)  # or else the first pull fetches it, with no time limit
            self._inlet.open_stream(_OPEN_S)
        self.match_clocks()  # starts the measurement
        self.heard_at = self._now()  # when samples last came, or else when it was opened

        # The C function turns any numeric format into doubles, in buffers that are made once.
        # pylsl's wrapper of it costs as much as decoding a hop.
        self._pull_doubles = pylsl.lib.lib.lsl_pull_chunk_d
        self._samples = np.empty((_PULL_SAMPLES, stream.n_channels))
        self._stamps = np.empty(_PULL_SAMPLES)
        self._samples_at = ctypes.c_void_p(self._samples.ctypes.data)
        self._stamps_at = ctypes.c_void_p(self._stamps.ctypes.data)
        self._error = ctypes.c_int()
        self._error_at = ctypes.byref(self._error)

    def pull(self, timeout_s: float) -> tuple[Floats, Floats]:
        """Samples × channels and their stamps, as soon as there are any; none after `timeout_s`."""
        samples, stamps = self.take(self.waiting() or 1, timeout_s)
        return samples.copy(), stamps.copy()

    def take(self, count: int, timeout_s: float) -> tuple[Floats, Floats]:
        """Wait for `count` samples (1024 at most). The arrays hold only until the next call."""
        width = self.stream.n_channels
        count = min(count, _PULL_SAMPLES)
        n_values = self._pull_doubles(
            self._inlet.obj,
            self._samples_at,
            self._stamps_at,
            ctypes.c_size_t(count * width),
            ctypes.c_size_t(count),
            ctypes.c_double(timeout_s),
            self._error_at,
        )
        if self._error.value:
            raise StreamLostError(self.stream)
        if n_values:
            self.heard_at, self.has_sent = self._now(), True
        return self._samples[: n_values // width], self._stamps[: n_values // width]

    def pull_markers(self, timeout_s: float) -> list[tuple[str, float]]:
        """The first channel of each waiting sample as text, with its stamp."""
        with self._lost_on_error():
            rows, stamps = self._inlet.pull_chunk(timeout_s, min_samples=1, as_numpy=True)
        texts = [
            value.decode(errors="replace") if isinstance(value, bytes) else f"{value:.15g}"
            for value in rows[:, 0].tolist()
        ]
        return list(zip(texts, stamps.tolist(), strict=True))

    def waiting(self) -> int:
        """How many samples have arrived and are not yet taken."""
        count: int = self._inlet.samples_available()
        return count

    def await_backlog(self, taken_time: float, longest_s: float) -> None:
        """Wait while samples flood in, until they reach from `taken_time` to the present."""
        now, waiting_s = self._now(), self.waiting() / self.stream.rate_hz
        deadline, probed_at, probed_s = now + longest_s, now, waiting_s
        while now < deadline and now - taken_time - waiting_s > _CAUGHT_UP_S:
            if now - probed_at > _PROBE_S:
                if waiting_s - probed_s < _FLOOD * (now - probed_at):
                    return
                probed_at, probed_s = now, waiting_s
            time.sleep(0.002)
            now, waiting_s = self._now(), self.waiting() / self.stream.rate_hz

    def match_clocks(self, timeout_s: float = 0.0) -> None:
        """Take up liblsl's last measurement, from any thread. One takes 0.7 s, every 2 s."""
        if (inlet := self._inlet) is None:
            return
        remote_time, round_trip_s, error = ctypes.c_double(), ctypes.c_double(), ctypes.c_int()
        offset_s = self._measure_clocks(
            inlet.obj,
            ctypes.byref(remote_time),
            ctypes.byref(round_trip_s),
            ctypes.c_double(timeout_s),
            ctypes.byref(error),
        )
        if not error.value:
            self.host_offset_s, self.answered_at = offset_s, remote_time.value + offset_s

    def close(self) -> None:
        self.closed = True
        self._inlet = None  # pylsl has no other way to destroy it

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextmanager
    def _lost_on_error(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:  # pylsl's TimeoutError and LostError
            raise StreamLostError(self.stream) from error


class Follower:
    """Searches in a thread, while its owner reads `inlet` and asks for the `next_inlet`.

    `first` is an open inlet, or a function that searches for the stream to start on. `check` raises
    UserError for an unsuitable stream. An error with the first stream is raised, for the user to
    fix. Later errors never end the search: they are logged and kept in `obstacle`.
    The same thread matches the two hosts' clocks, so an owner must not go on after a `failure`.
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
        self.failure: str | None = None
        self._wanted, self._check = wanted or Wanted(), check
        self._silence_s = max(silence_s, _SILENCE_S)
        # Each result comes with the old inlet's `heard_at`, and is dropped if that has since
        # changed.
        self._found = queue.SimpleQueue[tuple[Inlet | Exception, float | None]]()
        self._told: set[str] = set()
        self._closing = threading.Event()
        self._thread = in_background("watch on the stream", self._run, self._fail)

    def next_inlet(self, timeout_s: float) -> Inlet | None:
        """The inlet that has just taken the place of `inlet`, if one has."""
        if self.failure:
            raise UserError(self.failure)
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

    def _fail(self, words: str) -> None:
        self.failure = words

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
            foreseen = isinstance(error, UserError)
            trouble = str(error) if foreseen else failure("search for the stream", error)
            self.obstacle = None if lost else trouble
            if trouble not in self._told:
                self._told.add(trouble)
                log.warning("%s", trouble, exc_info=not foreseen)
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


class Reader:
    """Calls `read` in a loop. `read` returns whether any samples came.

    `on_connect` is called with the first stream, and with each that replaces it. If either
    raises, the reading ends, and `failure` says why.
    """

    def __init__(
        self,
        stream: Stream,
        read: Callable[[Inlet], bool],
        on_connect: Callable[[Stream], None] = lambda _: None,
    ) -> None:
        self.heard_at = -math.inf  # on this machine's LSL clock
        self.failure: str | None = None
        self._read, self._on_connect = read, on_connect
        self._connect(Inlet(stream))
        self._follower = Follower(self._inlet)
        self._stop = threading.Event()
        self._thread = in_background(f"reading of {stream}", self._run, self._fail)

    def close(self) -> None:
        self._stop.set()
        self._thread.join()
        self._follower.close()

    def _connect(self, inlet: Inlet) -> None:
        self._inlet = inlet
        inlet.match_clocks(_CLOCK_WAIT_S)
        self._on_connect(inlet.stream)

    def _fail(self, words: str) -> None:
        self.failure = words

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
