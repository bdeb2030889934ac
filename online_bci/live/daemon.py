"""The loop that turns an amplifier's samples into published frames, and silence into no_signal."""

import logging
import math
import threading
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from online_bci.engine.engine import Engine
from online_bci.frame import Frame
from online_bci.live import lsl
from online_bci.live.amplifier.connection import Amplifier, Piece
from online_bci.live.amplifier.search import Search
from online_bci.live.health import Health
from online_bci.live.lsl.inlet import StreamLostError

if TYPE_CHECKING:
    from online_bci.sessions.recorder import Recorder

STALE_S = 0.5 + 1e-6  # a frame further than this behind the newest sample is not published
_IDLE_S = 0.1  # between no_signal frames
_WAKE_S = 0.05  # the longest that the loop blocks: it bounds the error in timing a silence
_CHORES_S = 1.0

log = logging.getLogger(__name__)


class Daemon:
    """`publish` gets each frame first. `outputs` and `recorder` get it once that is done."""

    def __init__(
        self,
        engine: Engine,
        search: Search,
        publish: Callable[[bytes], object],
        health: Health,
        *,
        silence_s: float,
        outputs: Sequence[Callable[[Frame], None]] = (),
        recorder: "Recorder | None" = None,
    ) -> None:
        self._engine, self._search, self._publish, self._health = engine, search, publish, health
        self._silence_s, self._outputs, self._recorder = silence_s, outputs, recorder
        self._now: Callable[[], float] = lsl.load().local_clock
        self._amplifier: Amplifier | None = None
        self._quiet = True  # no_signal is going out
        self._idle_at = self._chores_at = self._framed_at = self._now()
        self._hop_s = engine.model.layout.hop_s
        self._last_time = -math.inf

    def run(self, stop: threading.Event) -> None:
        """Serve until `stop` is set. However it ends, the last frame says that it has."""
        try:
            while not stop.is_set():
                self._tick()
        finally:
            self._send([self._engine.idle("stopped", self._now())])
            if self._amplifier:
                self._amplifier.inlet.close()

    def _tick(self) -> None:
        amplifier = self._amplifier
        wait_s = min(_WAKE_S, max(self._idle_at - self._now(), 0.0))
        if amplifier is None or amplifier.inlet.closed:
            self._connect(self._search.result(wait_s))
        else:
            self._listen(amplifier, wait_s)
            if self._quiet:
                self._connect(self._search.result(0.0))
        now = self._now()
        if now >= self._idle_at:
            self._idle(now)
        if now >= self._chores_at:
            self._chores_at = now + _CHORES_S
            self._health.tick(now, self._amplifier)
            if amplifier and not amplifier.inlet.closed:
                amplifier.match_clocks()

    def _listen(self, amplifier: Amplifier, wait_s: float) -> None:
        taken = amplifier.taken
        try:
            pieces = amplifier.read(wait_s)
        except StreamLostError as error:
            amplifier.inlet.close()
            self._idle_at = self._now()
            self._search.resume(amplifier)
            log.warning("%s", error)
            return
        if self._decode(amplifier, pieces):
            self._framed_at = self._now()
            self._idle_at = self._framed_at + self._silence_s
            if self._quiet:
                self._quiet = False
                self._search.pause()
        elif amplifier.taken > taken and not self._quiet:
            # A trickle that never completes a hop must not keep a command standing.
            self._idle_at = min(self._now(), self._framed_at + self._hop_s) + self._silence_s

    def _decode(self, amplifier: Amplifier, pieces: list[Piece]) -> bool:
        """False if the pieces complete no hop."""
        frames: list[Frame] = []
        for samples, time, after_break in pieces:
            if after_break:
                self._engine.restart()
            frames += self._engine.push(samples, time)
        if not frames:
            return False
        fresh = []
        if self._now() - amplifier.heard_at < STALE_S:  # or else the stall was in this process
            for frame in frames:
                if amplifier.newest_time - frame.time <= STALE_S:
                    if frame.time <= self._last_time:  # jitter must not turn time back
                        frame = frame._replace(time=self._last_time + 1e-6)
                    self._last_time = frame.time
                    fresh.append(frame)
        self._health.decoded(len(frames) - len(fresh), self._send(fresh) - amplifier.heard_at)
        amplifier.scale.decoded(frames[-1].status == "ok")
        return True

    def _send(self, frames: list[Frame]) -> float:
        """Returns the time at which ZeroMQ had them all."""
        messages = []
        for frame in frames:
            messages.append(frame.to_json())
            self._publish(messages[-1].encode())
        sent_at = self._now()
        for frame, message in zip(frames, messages, strict=True):
            for output in self._outputs:
                output(frame)
            if self._recorder:
                self._recorder.add_frame(message, frame.time)
            self._health.published(frame)
        return sent_at

    def _idle(self, now: float) -> None:
        amplifier = self._amplifier
        if amplifier is None:
            detail = "no amplifier yet"
        else:
            if amplifier.inlet.closed or now - amplifier.heard_at >= self._silence_s:
                self._decode(amplifier, amplifier.flush())
            detail = "the stream was lost" if amplifier.inlet.closed else "the stream is silent"
            if not self._quiet:
                self._search.resume(amplifier)
        self._quiet = True
        self._send([self._engine.idle("no_signal", now, self._search.obstacle or detail)])
        self._idle_at = max(self._idle_at + _IDLE_S, now + _IDLE_S / 2)

    def _connect(self, amplifier: Amplifier | None) -> None:
        if amplifier is None:
            return
        if self._amplifier:
            self._amplifier.inlet.close()
        self._amplifier, stream = amplifier, amplifier.stream
        self._engine.open_stream(stream.name, stream.replayed)
        if self._recorder:
            self._recorder.connect(stream)
            amplifier.tap = self._recorder.add_samples
        self._search.resume(amplifier)  # until it sends, another may yet come in its place
        log.info(
            "decoding %s: %d channels at %g Hz%s",
            stream,
            stream.n_channels,
            stream.rate_hz,
            f", a {stream.origin}" if stream.replayed else "",
        )
