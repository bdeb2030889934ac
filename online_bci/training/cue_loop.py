"""Running the protocol on a terminal or in a browser, and recording an amplifier under it."""

import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Literal, Protocol, Self

import numpy as np

from online_bci.acquisition import lsl
from online_bci.acquisition.inlet import Inlet, Reader, StreamLostError
from online_bci.acquisition.lsl import Stream
from online_bci.acquisition.recorder import Recorder
from online_bci.acquisition.xdf_writer import ChannelNotes
from online_bci.arrays import Floats
from online_bci.awake import KeepAwake
from online_bci.training.protocol import ProtocolSettings, Schedule, Step, plan

NO_SIGNAL = "signal"  # the `cause` of a pause when the signal is lost
_POLL_S = 0.02
_FIRST_SAMPLES_S = 2.0


class SignalSink(Protocol):
    """What records the signal and the cue markers: a `Capture` or a `LiveSource`."""

    @property
    def receiving(self) -> bool: ...

    @property
    def failure(self) -> str | None: ...

    def mark(self, text: str, time: float) -> None: ...


class Screen(Protocol):
    def show(self, step: Step, remaining_s: float) -> None:
        """Return only once `step` is drawn."""

    def show_no_signal(self) -> None: ...


class CueLoop:
    """A screen draws `schedule.step`, then calls `drawn`, and `elapsed` when its time is up.

    `turn` counts the steps shown, so that a late call about an earlier one is ignored. Call `check`
    often. `on_step` gets each step as it appears, and None at a pause or the end. `steps`, if
    given, replace those planned from `settings`.

    Thread-safe; hold `lock` to read several attributes consistently.
    """

    def __init__(
        self,
        settings: ProtocolSettings,
        sink: SignalSink,
        on_step: Callable[[Step | None], None] = lambda _: None,
        *,
        steps: Sequence[Step] = (),
    ) -> None:
        self.schedule = Schedule(steps or plan(settings), sink.mark)
        self.phase: Literal["running", "paused", "ended"] = "running"
        self.turn = 1
        self.cause = ""  # of the last pause
        self.dropped = False  # whether that pause dropped a trial
        self.lock = threading.RLock()
        self._sink, self._on_step = sink, on_step
        await_signal(sink)

    def drawn(self, turn: int, time: float) -> Step | None:
        """Note that the step appeared at `time`. Returns it, or None if `turn` is out of date."""
        with self.lock:
            if not self._is_current(turn):
                return None
            self.schedule.begin(time)
            self._on_step(self.schedule.step)
            return self.schedule.step

    def elapsed(self, turn: int) -> None:
        with self.lock:
            if self._is_current(turn):
                self.schedule.advance()
                self.turn += 1
                if self.schedule.step is None:
                    self.end()

    def check(self) -> None:
        if self._sink.failure:
            self.end()
        elif not self._sink.receiving:
            self.pause(NO_SIGNAL)

    def pause(self, cause: str) -> None:
        """The current trial is dropped, and repeated later."""
        with self.lock:
            if self.phase == "running":
                self._interrupt()
                self.phase, self.cause = "paused", cause

    def resume(self) -> bool:
        """False if it is not paused, or there is no signal."""
        with self.lock:
            if resumed := self.phase == "paused" and self._sink.receiving:
                self.phase = "running"
            return resumed

    def end(self) -> None:
        with self.lock:
            if self.phase != "ended":
                self._interrupt()
                self.phase = "ended"

    def _is_current(self, turn: int) -> bool:
        return self.phase == "running" and turn == self.turn

    def _interrupt(self) -> None:
        before = self.schedule.trials_dropped
        self.schedule.interrupt(lsl.now())
        self.turn, self.dropped = self.turn + 1, self.schedule.trials_dropped > before
        self._on_step(None)


def await_signal(sink: SignalSink) -> None:
    """Wait briefly for a new connection's first samples."""
    deadline = time.monotonic() + _FIRST_SAMPLES_S
    while not sink.receiving and time.monotonic() < deadline:
        time.sleep(_POLL_S)


def present(
    loop: CueLoop, screen: Screen, stop: threading.Event, tick: Callable[[], None] = lambda: None
) -> None:
    """Run `loop` to its end on this machine's clock, resuming when a lost signal returns.

    `tick` is called often while a step is on the screen.
    """
    turn, due = 0, 0.0
    try:
        while not stop.is_set():
            loop.check()
            if loop.resume():
                turn = 0
            if loop.phase == "ended":
                return
            with loop.lock:  # another thread may end a step early
                now_turn, step = loop.turn, loop.schedule.step
            if loop.phase == "paused":
                if turn != loop.turn:
                    turn = loop.turn
                    screen.show_no_signal()
                time.sleep(_POLL_S)
            elif turn != now_turn and step:
                turn = now_turn
                screen.show(step, loop.schedule.remaining_s)
                loop.drawn(turn, shown := lsl.now())
                due = shown + step.duration_s
            elif lsl.now() < due:
                tick()
                time.sleep(max(min(due - lsl.now(), _POLL_S), 0.0))
            else:
                loop.elapsed(turn)
    finally:
        loop.end()


# Recording an amplifier, with cues from this program or from another's marker stream.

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
            stack.enter_context(KeepAwake())
            self._recorder = stack.enter_context(Recorder(path, classes=classes, notes=notes))
            self._signal = Reader(stream, self._read_signal, self._connect)
            stack.callback(self._signal.close)
            self._markers = Reader(markers, self._read_markers) if markers else None
            if self._markers:
                stack.callback(self._markers.close)
            self._stack = stack.pop_all()

    @property
    def receiving(self) -> bool:
        """False while the amplifier is silent or lost."""
        return lsl.now() - self._signal.heard_at < _SILENT_S + self._chunk_s

    @property
    def failure(self) -> str | None:
        """Why nothing more can be saved, in one line."""
        parts = (self._recorder, self._signal, self._markers)
        return next((part.failure for part in parts if part and part.failure), None)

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
