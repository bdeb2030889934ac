"""Recording an amplifier, with cues from this program or from another's marker stream."""

import time
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

import numpy as np

from online_bci.arrays import Floats
from online_bci.live import lsl
from online_bci.live.lsl.inlet import Inlet, StreamLostError
from online_bci.live.lsl.reader import Reader
from online_bci.live.lsl.stream import Stream
from online_bci.sessions.recorder import Recorder
from online_bci.sessions.xdf_headers import ChannelNotes

_PULL_S = 0.05
_CHUNK_GATHER_S = 0.002  # the rest of a chunk comes this soon after its first sample
_SILENT_S = 0.5  # the signal counts as lost after this long, plus one chunk's duration
_LONGEST_CHUNK_S = 1.0


class Capture:
    """Records `stream` into a new file until it is closed. Only the constructor raises.

    Give either the `classes` that `mark` will cue, or `markers`: another program's stream.
    `channel_names` names every column, and `eog` those that record the eyes.
    """

    def __init__(
        self,
        path: Path,
        stream: Stream,
        *,
        classes: Sequence[str] | None = None,
        markers: Stream | None = None,
        channel_names: Sequence[str] | None = None,
        eog: Sequence[str] = (),
    ) -> None:
        notes = ChannelNotes(tuple(channel_names or ()), tuple(eog))
        notes.check(stream)
        self.recorded_s = 0.0
        self.relayed: Counter[str] = Counter()  # how often each of the other program's markers came
        self._chunk_s = 0.0
        self._marked_at = 0.0
        with ExitStack() as stack:
            self._recorder = stack.enter_context(Recorder(path, classes=classes, notes=notes))
            self._signal = Reader(stream, self._read_signal, self._connect)
            stack.callback(self._signal.close)
            if markers:
                stack.callback(Reader(markers, self._read_markers).close)
            self._stack = stack.pop_all()

    @property
    def receiving(self) -> bool:
        """False while the amplifier is silent or lost."""
        return lsl.now() - self._signal.heard_at < _SILENT_S + self._chunk_s

    @property
    def failure(self) -> str | None:
        """Why nothing more can be saved, in one line."""
        return self._recorder.failure

    @property
    def paths(self) -> list[Path]:
        """The file, then any that were started because the amplifier's rate or channels changed."""
        return self._recorder.paths

    def mark(self, text: str, time: float) -> None:
        """Save a marker for `time` on this machine's LSL clock."""
        self._marked_at = time
        self._recorder.mark(text, time)

    def close(self) -> None:
        with self._stack:
            # The last marker's samples may still be on their way.
            until = min(self._marked_at, lsl.now()) + _PULL_S + self._chunk_s
            while self.receiving and self._signal.heard_at < until:
                time.sleep(0.01)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _connect(self, stream: Stream) -> None:
        self._early: list[tuple[Floats, Floats]] | None = None
        self._recorder.connect(stream)

    def _read_signal(self, inlet: Inlet) -> bool:
        # Samples queued before now have no known arrival time, so are saved with the next chunk.
        if self._early is None:
            self._early = _waiting(inlet)
        first = inlet.pull(_PULL_S)
        if not len(first[1]):
            return False
        time.sleep(_CHUNK_GATHER_S)
        parts, self._early = [*self._early, first, *_waiting(inlet)], []
        samples, stamps = (np.concatenate(column) for column in zip(*parts, strict=True))
        self._recorder.add_samples(samples, stamps, lsl.now(), inlet.host_offset_s)
        length_s = len(stamps) / inlet.stream.rate_hz
        self.recorded_s += length_s
        self._chunk_s = min(length_s, _LONGEST_CHUNK_S)
        return True

    def _read_markers(self, inlet: Inlet) -> bool:
        markers = inlet.pull_markers(_PULL_S)
        for text, stamp in markers:
            self._recorder.relay(text, stamp, lsl.now(), inlet.host_offset_s)
            self.relayed[text] += 1
        return bool(markers)


def _waiting(inlet: Inlet) -> list[tuple[Floats, Floats]]:
    """The samples that have already arrived. If the stream is lost, the next pull raises."""
    parts, left = [], inlet.waiting()
    with suppress(StreamLostError):
        while left > 0 and len((part := inlet.take(left, 0.0))[1]):
            parts.append((part[0].copy(), part[1].copy()))
            left -= len(part[1])
    return parts
