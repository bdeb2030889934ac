"""Reading a stream in a way that never hangs and never slips onto another sender."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager, suppress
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


class StreamLostError(UserError):
    """The sender has gone, or does not answer. Find the stream anew to go on."""

    def __init__(self, stream: Stream) -> None:
        super().__init__(f"{stream} was lost; check its sender and the network")


class Inlet:
    """An open stream. Stamps are the sender's own: liblsl's smoothing would hide holes."""

    def __init__(self, stream: Stream) -> None:
        pylsl = lsl.load()
        self.stream = stream
        self.closed = False
        values_per_s = max(stream.rate_hz * stream.n_channels, 1)
        buffer_s = int(min(max(_BUFFER_VALUES / values_per_s, 2), _BUFFER_S))
        # liblsl's recovery takes any look-alike, and keeps the old channel order and rate for it.
        self._inlet: Any = pylsl.StreamInlet(stream.handle, max_buflen=buffer_s, recover=False)
        with self._lost_on_error():
            self._inlet.info(_OPEN_S)  # or else the first pull fetches it, with no time limit
            self._inlet.open_stream(_OPEN_S)
        self.clock_offset_s()  # starts the measurement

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

    def clock_offset_s(self, timeout_s: float = 0.0) -> float | None:
        """What to add to the sender's LSL clock to get ours; None for the first second or so."""
        with suppress(RuntimeError):
            return float(self._inlet.time_correction(timeout_s))
        return None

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
