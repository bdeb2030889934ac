"""Saving signal, markers and frames from a thread, so that no caller ever waits for the disk."""

import logging
import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any, Self

import numpy as np

from online_bci.acquisition import lsl
from online_bci.acquisition import xdf_writer as headers
from online_bci.acquisition.lsl import Stream
from online_bci.acquisition.stamps import JUMP_S, LATE_S, SAME_CLOCK_S, StampClock
from online_bci.acquisition.xdf_writer import ChannelNotes, XdfWriter
from online_bci.arrays import Floats
from online_bci.errors import UserError
from online_bci.files import DATE, check_output, named_after, unwritable
from online_bci.processes import in_background

# The daemon needs to know how old a sample is. A recording must above all keep the spacing of the
# samples, so one that arrives late keeps its place in time.

# Most change of the offset, in s per s: above any clock drift, too small to look like a gap.
_SLEW = 0.01


class Timeline:
    """Slews its offset towards `StampClock`'s, and undoes a clock jump at the exact sample.

    `host_offset_s` converts the sender's LSL clock to ours, and `arrived` is on ours.
    """

    def __init__(self, rate_hz: float) -> None:
        self._period_s = 1 / rate_hz
        self._offset_s = self._newest = self._arrived = math.nan
        self._clock = StampClock(rate_hz)

    def of_samples(self, stamps: Floats, arrived: float, host_offset_s: float) -> Floats:
        if not np.isfinite(stamps).all():
            start = arrived if math.isnan(self._newest) else self._newest + self._period_s
            stamps = start + np.arange(len(stamps)) * self._period_s
        self._clock.place(stamps, arrived, host_offset_s)
        if math.isnan(self._newest):
            self._offset_s, self._newest, self._arrived = self._clock.offset_s, stamps[0], arrived
        offsets = np.full(len(stamps), self._offset_s)
        leaps = np.diff(stamps, prepend=self._newest) - self._period_s
        for index in np.flatnonzero(np.abs(leaps) > JUMP_S):
            if leaps[index] < 0 or stamps[index] + offsets[index] > arrived + JUMP_S:
                offsets[index:] -= leaps[index]
                if arrived - self._arrived > LATE_S:  # samples may have been lost meanwhile
                    offsets[index:] = max(offsets[index], arrived - stamps[-1])

        error = self._clock.offset_s - offsets[-1] if self._clock.lag_s < LATE_S else 0.0
        most = _SLEW * min(arrived - self._arrived, len(stamps) * self._period_s)
        # If the stream paused but its timestamps did not, leave a gap, or later cues would be
        # misaligned.
        self._offset_s = offsets[-1] + (error if error > JUMP_S else max(-most, min(error, most)))
        self._newest, self._arrived = stamps[-1], arrived
        times: Floats = stamps + offsets
        return times

    def of_marker(self, stamp: float, arrived: float, host_offset_s: float) -> float:
        """A marker's time on our clock.

        Its timestamp may be on its sender's LSL clock or on the amplifier's. If it is on neither,
        the time of arrival is used.
        """
        own, shared = abs(arrived - stamp - host_offset_s), abs(stamp - self._newest)
        if shared < own and shared < SAME_CLOCK_S:
            return stamp + self._offset_s
        return stamp + host_offset_s if own < SAME_CLOCK_S else arrived


_log = logging.getLogger(__name__)

_WRITE_S = 0.1  # the most that is lost if the process is killed
_CHECKPOINT_S = 5.0  # the most that is lost in a power cut
_BACKLOG_VALUES = 2**25  # give up when 256 MB are waiting for a stalled disk


def check_new_recording(path: Path) -> None:
    """Refuse a path that already exists, is not .xdf, or cannot be written."""
    if path.suffix.lower() != ".xdf":
        raise UserError(f"{path}: recordings are XDF; give a name that ends in .xdf")
    check_output(path, (".xdf",), ())
    if os.path.lexists(path):
        raise UserError(
            f"{path}: exists, and is never overwritten; choose another name, or have each "
            f"start dated with {path.stem}-{DATE}.xdf"
        )


class Recorder:
    """One XDF file, on this machine's LSL clock. Only the constructor raises.

    `classes` are the cues that `mark` will be given, or None for another program's markers.
    When the disk fails, `failure` says so, and the file keeps all that came before.
    """

    def __init__(
        self,
        path: Path,
        *,
        classes: Sequence[str] | None = None,
        notes: ChannelNotes | None = None,
        frames: bool = False,
    ) -> None:
        check_new_recording(path)
        self.paths: list[Path] = []  # a new file starts if the amplifier's rate or channels change
        self.failure: str | None = None
        self._classes, self._notes, self._with_frames = classes, notes or ChannelNotes(), frames
        self._first: Stream | None = None  # the amplifier as the open file describes it
        self._columns: list[int] = []
        self._signal = 0
        self._timeline = Timeline(1.0)  # for markers that come before any amplifier
        self._queue: deque[tuple[Callable[..., None], tuple[Any, ...]]] = deque()
        self._values_in = self._values_out = 0  # each has one writing thread, so needs no lock
        self._wake, self._closing = threading.Event(), False
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._open(path)
        except OSError as error:
            raise unwritable(path, error) from error
        self._thread = in_background("recorder", self._write, self._fail)

    def connect(self, stream: Stream) -> None:
        """The samples that follow are from `stream`."""
        self._put(self._connect, stream)

    def add_samples(
        self, samples: Floats, stamps: Floats, arrived: float, host_offset_s: float
    ) -> None:
        """Queue all the stream's columns, with the sender's timestamps. The arrays are not copied.

        `arrived` is on this machine's LSL clock. `host_offset_s` converts the sender's clock to it.
        """
        self._values_in += samples.size
        if self._values_in - self._values_out > _BACKLOG_VALUES:
            self._fail("the disk does not keep up")
        if len(stamps):
            self._put(self._add_samples, samples, stamps, arrived, host_offset_s)

    def add_frame(self, text: str, time: float) -> None:
        self._put(self._add_frame, text, time)

    def mark(self, text: str, time: float) -> None:
        self._put(self._add_marker, text, time)
        self._wake.set()

    def relay(self, text: str, stamp: float, arrived: float, host_offset_s: float) -> None:
        """Another program's marker, with that program's stamp."""
        self._put(self._relay, text, stamp, arrived, host_offset_s)
        self._wake.set()

    def close(self) -> None:
        """Write what is waiting. A recording that never got a sample is removed."""
        self._closing = True
        self._wake.set()
        self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _put(self, action: Callable[..., None], *arguments: object) -> None:
        if not (self.failure or self._closing):
            self._queue.append((action, arguments))

    def _fail(self, cause: str) -> None:
        if not self.failure:
            self.failure = (
                f"{self.paths[-1]}: recording stopped ({cause}); all before that is saved, so "
                "make room or use another disk, and record the rest under a new name"
            )
            if self._with_frames:  # the daemon keeps decoding and never checks `failure`
                _log.error("%s", self.failure)

    # All that follows runs in the recorder's thread, once it has started.

    def _write(self) -> None:
        next_checkpoint = time.monotonic() + _CHECKPOINT_S
        try:
            while not self._closing or self._queue:
                self._wake.wait(0 if self._closing else _WRITE_S)
                self._wake.clear()
                for _ in range(len(self._queue)):
                    action, arguments = self._queue.popleft()
                    action(*arguments)
                if due := time.monotonic() >= next_checkpoint:
                    next_checkpoint = time.monotonic() + _CHECKPOINT_S
                    self._file.add_checkpoint(lsl.now())
                self._file.flush(to_disk=due)
            self._finish()
        except OSError as error:
            self._fail(error.strerror or str(error))
        finally:
            self._queue.clear()
            self._file.close()
        while self.paths and not self._values_out:
            with suppress(OSError):
                self.paths.pop().unlink()

    def _open(self, path: Path) -> None:
        file = XdfWriter(path)
        self._markers = file.add_stream(headers.marker_header(self._classes))
        self._frames = file.add_stream(headers.frame_header()) if self._with_frames else 0
        try:
            file.flush()
        except OSError:
            file.close()
            path.unlink()
            raise
        self._file = file
        self.paths.append(path)

    def _finish(self) -> None:
        self._file.add_checkpoint(lsl.now())
        self._file.finish()
        self._file.close()

    def _connect(self, stream: Stream) -> None:
        self._timeline = Timeline(stream.rate_hz)
        if self._first is not None:
            if columns := headers.column_order(self._first, stream):
                self._columns = columns
                return
            self._notes = self._notes.carried_over(self._first, stream)
            self._open_next()
            _log.warning(
                "%s came back with another rate or other channels; recording goes on in %s",
                stream,
                self.paths[-1],
            )
        self._first, self._columns = stream, list(range(stream.n_channels))
        self._signal = self._file.add_stream(headers.signal_header(stream, self._notes))
        self._file.add_checkpoint(lsl.now())

    def _open_next(self) -> None:
        self._finish()
        first = self.paths[0]
        for number in count(2):
            with suppress(FileExistsError):
                self._open(named_after(first, f"-{number}{first.suffix}"))
                return

    def _add_samples(self, samples: Floats, stamps: Floats, *timing: float) -> None:
        self._values_out += samples.size
        times = self._timeline.of_samples(stamps, *timing)
        self._file.add_samples(self._signal, samples[:, self._columns], times)

    def _relay(self, text: str, *timing: float) -> None:
        self._add_marker(text, self._timeline.of_marker(*timing))

    def _add_marker(self, text: str, time: float) -> None:
        self._file.add_texts(self._markers, [text], [time])

    def _add_frame(self, text: str, time: float) -> None:
        self._file.add_texts(self._frames, [text], [time])
