"""Reading an LSL stream with time limits on every call, and no reconnection to another sender."""

import ctypes
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np

from online_bci.arrays import Floats
from online_bci.errors import UserError
from online_bci.live import lsl
from online_bci.live.lsl.stream import Stream

_OPEN_S = 2.0
_BUFFER_S = 360
_BUFFER_VALUES = 2**23  # what a stall may pile up, before the oldest samples are dropped
_PULL_SAMPLES = 1024
_FLOOD = 15.0  # times real time; a backlog comes as fast as the network can carry it
_CAUGHT_UP_S = 0.1
_PROBE_S = 0.04  # over which the speed of a backlog is measured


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
