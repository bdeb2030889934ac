"""The loop that turns an amplifier's samples into published frames, and silence into no_signal."""

import logging
import math
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import Protocol, TypeAlias

from online_bci.acquisition import lsl
from online_bci.acquisition.connection import Connection, Piece
from online_bci.acquisition.inlet import Follower, Inlet, StreamLostError
from online_bci.acquisition.lsl import Stream, Wanted
from online_bci.acquisition.stamps import LATE_S
from online_bci.acquisition.wiring import Hints, follow_amplifier
from online_bci.arrays import Floats
from online_bci.engine.engine import Engine
from online_bci.engine.model import Model
from online_bci.engine.pipeline import EngineSettings
from online_bci.errors import UserError
from online_bci.frame import Frame
from online_bci.live.health import Health
from online_bci.live.outputs import encode
from online_bci.live.watchdog import Watchdog
from online_bci.processes import Tolerated, failure

log = logging.getLogger(__name__)

_IDLE_S = 0.1  # between no_signal frames
_WAKE_S = 0.05  # the longest that the loop blocks: it bounds the error in timing a silence
_HEALTH_S = 1.0  # between updates of the log's statistics
_STARTING_S = 1.0  # for the first samples to come, and their unit to be judged
_GONE_S = 2.0  # after this much silence, a stream is called silent and no longer late
_STILL_GOING = "decoding and the other outputs go on"

_DELIVERY_S = 0.003  # after a frame, leave the core to ZeroMQ's thread and the subscribers
_MARGIN_S = 0.0008  # for a timer's delay; caches cool again in about 3 ms
_REMEMBERED = 5  # hops

Job: TypeAlias = Callable[[], None]


class IdleWork:
    """Runs `prepare` soon after each frame, and `rehearse` just before the next hop is expected.

    A core that has slept for 40 ms has cold caches, and decodes a hop several times slower than a
    busy one. A rehearsal warms them. A hop that comes at another time does not get that gain.
    """

    def __init__(self, prepare: Job, rehearse: Job, clock: Callable[[], float]) -> None:
        self._prepare, self._rehearse, self._now = prepare, rehearse, clock
        self._arrived: float | None = None
        self._intervals_s: deque[float] = deque(maxlen=_REMEMBERED)
        self._rehearsals_s: deque[float] = deque([0.0], maxlen=_REMEMBERED)
        self._jobs: list[tuple[float, Job]] = []  # in the order of their times

    def plan(self, arrived: float) -> None:
        """A frame has just left, for samples that came at `arrived`. Undone jobs are dropped."""
        now = self._now()
        self._jobs = [(now + _DELIVERY_S, self._prepare)]
        if self._arrived is not None:
            self._intervals_s.append(arrived - self._arrived)
            start = arrived + _median(self._intervals_s) - _median(self._rehearsals_s) - _MARGIN_S
            if start > now + 2 * _DELIVERY_S:
                self._jobs.append((start, self._timed_rehearsal))
        self._arrived = arrived

    def wait_s(self, longest_s: float) -> float:
        """How long the daemon may block before the next job is due."""
        if not self._jobs:
            return longest_s
        return min(max(self._jobs[0][0] - self._now(), 0.0), longest_s)

    def run_due(self) -> None:
        """Run the next job if it is due. One at most, so that a waiting hop is read first."""
        if self._jobs and self._now() >= self._jobs[0][0]:
            self._jobs.pop(0)[1]()

    def _timed_rehearsal(self) -> None:
        started = self._now()
        self._rehearse()
        # Capped, so that a stall of the machine cannot leave no time for any later rehearsal.
        self._rehearsals_s.append(min(self._now() - started, _DELIVERY_S))


def _median(values: deque[float]) -> float:
    return sorted(values)[len(values) // 2]


@dataclass(frozen=True)
class DaemonSettings:
    wanted: Wanted = field(default_factory=Wanted)
    hints: Hints = field(default_factory=Hints)
    silence_s: float = 0.25  # without samples, before no_signal goes out
    log_every_s: float = 0.0  # between summaries; 0 for none


class Recorder(Protocol):
    """Keeps the signal as it was sent, and the frames. No call may block."""

    def connect(self, stream: Stream) -> None: ...

    def add_samples(
        self, samples: Floats, stamps: Floats, arrived: float, host_offset_s: float
    ) -> None: ...

    def add_frame(self, text: str, time: float) -> None: ...


class Daemon:
    """`publish` gets each frame first. `outputs` and `recorder` get it once that is done.

    Then `on_signal` gets what the engine was given, in arrays that hold only during the call.
    An output or recorder that raises is logged, and tried again with the next frame. Any other
    error may have come from a guard of commands, so it ends the run.

    `run` may be in any thread. All else that is public, but `swap`, is for any other.
    """

    def __init__(
        self,
        engine: Engine,
        settings: DaemonSettings,
        *,
        publish: Callable[[bytes], object] = lambda _: None,
        outputs: Sequence[Callable[[Frame], None]] = (),
        recorder: Recorder | None = None,
        on_signal: Callable[[Piece], None] | None = None,
    ) -> None:
        self._engine, self._settings, self._publish = engine, settings, publish
        self._recorder, self._on_signal = recorder, on_signal
        self._publishing = Tolerated("ZeroMQ output", _STILL_GOING)
        self._recording = Tolerated("recorder", _STILL_GOING)
        self._outputs = [
            (output, Tolerated(getattr(output, "name", "output"), _STILL_GOING))
            for output in outputs
        ]
        self._now: Callable[[], float] = lsl.load().local_clock
        self.receiving = False  # False while no_signal is going out
        self._connection: Connection | None = None
        self._jobs: deque[Job] = deque()
        self._failure: str | None = None
        self._idle_at = self._health_at = self._framed_at = self._connected_at = self._now()
        self._health = Health(settings.log_every_s, self._now())
        self._last_time = -math.inf
        self._idle_work = IdleWork(engine.prepare, self._rehearse, self._now)
        self._watchdog: Watchdog | None = None
        self._watch(engine.model)

    def run(self, stop: threading.Event) -> None:
        """Serve until `stop` is set. However it ends, the last frame says so, and why."""
        given = self._settings
        follower = follow_amplifier(
            lambda: self._engine.model, given.wanted, given.hints, given.silence_s
        )
        why = None
        with closing(follower):
            try:
                while not stop.is_set():
                    self._tick(follower)
            except Exception as error:
                why = str(error) if isinstance(error, UserError) else failure("daemon", error)
                raise
            finally:
                self._send([self._engine.idle("stopped", self._now(), why, "daemon_failed")])
                if self._watchdog:
                    self._watchdog.close()

    def use_model(
        self, model: Model, settings: EngineSettings | None = None, *, new_run: bool = True
    ) -> None:
        """Between two hops, call `Engine.use_model`; or log why the model does not fit."""
        self.between_hops(lambda: self.swap(model, settings, new_run))

    def between_hops(self, job: Job) -> None:
        """Have the loop call `job`, which may then change the engine. It must not block."""
        self._jobs.append(job)

    def fail(self, why: str) -> None:
        """End the run, with this in its last frame."""
        self._failure = why

    def swap(self, model: Model, settings: EngineSettings | None, new_run: bool = True) -> None:
        """What `use_model` does, for a job that is already between two hops."""
        connection = self._connection
        try:
            unbroken = connection is None or connection.convert_for(model)
        except UserError as error:
            log.warning("model %s is refused, and the old one goes on: %s", model.id, error)
            return
        self._watch(model)
        self._engine.use_model(model, new_run=new_run, settings=settings)
        if connection and not unbroken:
            self._engine.open_stream(connection.stream.name, connection.stream.replayed)
        if new_run:  # a learner hands over after every trial
            log.info("decoding with model %s: %s", model.id, ", ".join(model.classes))
            log.info("it is %s", model.whose)

    def _watch(self, model: Model) -> None:
        """Wait for a user's estimator as long as for a silence, but never for a stale answer."""
        if self._watchdog:
            self._watchdog.close()
        if model.estimator is not None:
            period_s = int(model.parameters["stride"]) * model.layout.hop_s
            self._watchdog = Watchdog(min(max(self._settings.silence_s, period_s), LATE_S))
            self._engine.run_estimator = self._watchdog

    def _tick(self, follower: Follower) -> None:
        if why := self._failure or follower.failure:
            raise UserError(why)
        connection = self._connection
        wait_s = min(_WAKE_S, max(self._idle_at - self._now(), 0.0))
        if connection and not connection.inlet.closed:
            self._listen(connection, wait_s)
            wait_s = 0.0
        if not self.receiving and (inlet := follower.next_inlet(wait_s)):
            self._connect(inlet)
        if self._jobs:
            self._jobs.popleft()()
        now = self._now()
        if now >= self._idle_at:
            self._idle(now, follower.obstacle)
        if now >= self._health_at:
            self._health_at = now + _HEALTH_S
            self._health.tick(now, self._connection)

    def _listen(self, connection: Connection, wait_s: float) -> None:
        taken, silence_s = connection.taken, self._settings.silence_s
        try:
            pieces = connection.read(self._idle_work.wait_s(wait_s))
        except StreamLostError as error:
            connection.inlet.close()
            self._idle_at = self._now()
            log.warning("%s", error, extra={"event": "fault"})
            return
        published = self._decode(connection, pieces)
        if published:
            self._idle_work.plan(connection.inlet.heard_at)
        else:
            self._idle_work.run_due()
        now = self._now()
        if connection.pace.objection:
            self.receiving = False
            self._idle_at = now + _IDLE_S if published else min(self._idle_at, now + _IDLE_S)
        elif published:
            self.receiving, self._framed_at, self._idle_at = True, now, now + silence_s
        elif connection.taken > taken and self.receiving:
            # A trickle that never completes a hop must not keep a command standing.
            hop_s = self._engine.model.layout.hop_s
            self._idle_at = min(now, self._framed_at + hop_s) + silence_s

    def _rehearse(self) -> None:
        if self._connection:
            self._connection.rehearse()
        for _ in range(2):  # the second pass is cheap, and trains the branch predictor
            encode(self._engine.rehearse())

    def _decode(self, connection: Connection, pieces: list[Piece]) -> bool:
        """Every sample is decoded, but only fresh frames go out. False if none did."""
        frames: list[Frame] = []
        for samples, time, after_break in pieces:
            if after_break:
                self._engine.restart()
            frames += self._engine.push(samples, time)
        fresh = self._fresh(connection, frames) if frames else []
        if frames:
            latency_s = self._send(fresh) - connection.inlet.heard_at
            self._health.decoded(len(frames) - len(fresh), latency_s)
            connection.conversion.scale.decoded(frames[-1].status == "ok")
        if self._on_signal:
            for piece in pieces:
                self._on_signal(piece)
        return bool(fresh)

    def _fresh(self, connection: Connection, frames: list[Frame]) -> list[Frame]:
        now = self._now()
        if objection := connection.pace.objection:
            # Lag may turn out to be a pause of the sender. Meanwhile only warm-up is reported.
            warming = frames[-1].status == "warming_up"
            why = {"detail": objection, "reason": connection.pace.reason}
            frames = [frames[-1]._replace(time=now, **why)] if warming else []
        since, fresh = connection.fresh_since(now), []
        for frame in frames:
            if frame.time >= since or objection:
                if frame.time <= self._last_time:  # jitter must not turn time back
                    frame = frame._replace(time=self._last_time + 1e-6)
                if not objection:
                    self._last_time = frame.time
                fresh.append(frame)
        return fresh

    def _send(self, frames: list[Frame]) -> float:
        """Returns the time at which ZeroMQ had them all."""
        messages = []
        for frame in frames:
            messages.append(encode(frame))
            with self._publishing:
                self._publish(messages[-1])
        sent_at = self._now()
        for frame, message in zip(frames, messages, strict=True):
            for output, tolerated in self._outputs:
                with tolerated:
                    output(frame)
            if self._recorder:
                with self._recording:
                    self._recorder.add_frame(message.decode(), frame.time)
            self._health.published(frame)
        return sent_at

    def _idle(self, now: float, obstacle: str | None) -> None:
        if connection := self._connection:
            inlet = connection.inlet
            if inlet.closed or now - inlet.heard_at >= self._settings.silence_s:
                self._decode(connection, connection.conversion.flush())
        reason, detail = ("unusable_stream", obstacle) if obstacle else self._why_no_signal(now)
        self.receiving = False
        self._send([self._engine.idle("no_signal", now, detail, reason)])
        self._idle_at = max(self._idle_at + _IDLE_S, now + _IDLE_S / 2)

    def _why_no_signal(self, now: float) -> tuple[str, str]:
        """A frame's `reason` and `detail`."""
        if (connection := self._connection) is None:
            return "no_amplifier", "no amplifier yet"
        if connection.inlet.closed:
            return "stream_lost", "the stream was lost"
        pace, quiet_s = connection.pace, now - connection.inlet.heard_at
        if pace.objection and quiet_s < _GONE_S:
            return pace.reason, pace.objection
        if quiet_s < _IDLE_S and connection.waiting > LATE_S * connection.stream.rate_hz:
            return "catching_up", "the signal is late: decoding has yet to catch up with it"
        if now < self._connected_at + _STARTING_S:
            return "starting", "the stream is starting"
        if advice := pace.bursts(now, self._settings.silence_s):
            return "bursts", advice
        return "silent", "the stream is silent"

    def _connect(self, inlet: Inlet) -> None:
        try:
            self._connection = Connection(inlet, self._engine.model, self._settings.hints)
        except UserError:  # the model was replaced during the search; the next one reports it
            inlet.close()
            return
        stream, self._connected_at = self._connection.stream, inlet.heard_at
        self._engine.open_stream(stream.name, stream.replayed)
        if self._recorder:
            self._connection.tap = self._record_samples
            with self._recording:
                self._recorder.connect(stream)
        log.info(
            "decoding %s: %d channels at %g Hz%s",
            stream,
            stream.n_channels,
            stream.rate_hz,
            f", a {stream.origin}" if stream.replayed else "",
        )

    def _record_samples(
        self, samples: Floats, stamps: Floats, arrived: float, host_offset_s: float
    ) -> None:
        assert self._recorder
        with self._recording:
            self._recorder.add_samples(samples, stamps, arrived, host_offset_s)
