"""A live training sitting, with no user interface: a terminal or a page draws its `state`."""

import queue
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from online_bci.calibration.assembly import LEARNING_DECODER
from online_bci.decoders.registry import method_named
from online_bci.engine.engine import Engine
from online_bci.engine.model import Model
from online_bci.errors import UserError
from online_bci.frame import Frame
from online_bci.learning.background import BackgroundLearner, Setup
from online_bci.learning.lessons import AFTER_TRIAL_S, Lesson
from online_bci.learning.provenance import Provenance
from online_bci.learning.starting import suited
from online_bci.live import lsl
from online_bci.live.amplifier.conversion import Piece
from online_bci.live.amplifier.wiring import wire
from online_bci.live.daemon import Daemon, DaemonSettings
from online_bci.live.lsl.discovery import Wanted
from online_bci.live.lsl.stream import Stream
from online_bci.recordings.recording import Recording
from online_bci.sessions.coach import Coach
from online_bci.sessions.cue_loop import CueLoop
from online_bci.sessions.cued_protocol import Step, plan
from online_bci.sessions.free_run import free_run_steps
from online_bci.sessions.lesson_cutter import LessonCutter
from online_bci.sessions.outside_cues import OutsideCues
from online_bci.sessions.recorder import Recorder
from online_bci.sessions.sitting_state import SittingSettings, SittingState
from online_bci.sessions.stream_montage import blank_for
from online_bci.sessions.xdf_headers import ChannelNotes

_TICK_S = 0.02
_SWAP_S = 0.2  # models are not swapped within this time before a cue


class Sitting:
    """Decodes, records and learns from its start until it is closed. Only the constructor raises.

    With `markers`, another program gives the cues. Otherwise `begin` returns the loop for a screen
    to run. `publish` gets the frames, `options_for` gives the engine's keywords for a model, and
    `on_step` is as for `CueLoop`. Any thread may call.
    """

    def __init__(
        self,
        model_path: Path,
        recording_path: Path,
        amplifier: Stream,
        settings: SittingSettings,
        *,
        start: Model | None = None,
        markers: Stream | None = None,
        publish: Callable[[bytes], object] = lambda _: None,
        options_for: Callable[[Model], dict[str, Any]] = lambda _: {},
        on_step: Callable[[Step | None], None] = lambda _: None,
    ) -> None:
        ChannelNotes(tuple(settings.hints.channel_names or ()), settings.eog).check(amplifier)
        blank, hints = blank_for(amplifier, settings.hints, settings.eog, settings.left_out, start)
        start = start and suited(start, blank.channels, settings.learner)
        self._running = model = start or blank
        wire(amplifier, model, hints)
        method_named(LEARNING_DECODER)  # import it now, or the import would delay a frame
        self.loop: CueLoop | None = None
        self._settings, self._options_for, self._on_step = settings, options_for, on_step
        self._past, self._replayed = Provenance.of(start), amplifier.replayed
        self._events = queue.SimpleQueue[Callable[[], None]]()
        self._failure: str | None = None
        self._no_free_run: tuple[str, ...] = ()
        self._fitting_asked, self._marked_at, self._turn = False, 0.0, 0
        self._engine = Engine(model, **(options_for(model) if start else {}))
        template = Recording(
            name=recording_path.name,
            signal=np.empty((0, len(model.channels))),
            rate_hz=model.rate_hz,
            channels=model.channels,
            eog=model.eog,
            source_channels=blank.source_channels,
            simulated=amplifier.origin == "simulation",
        )
        cutter = LessonCutter(template, settings.protocol.imagery_s, own_cues=not markers)
        self._coach = Coach(cutter, start, self._teach, self._end_step, beginner=settings.beginner)
        with ExitStack() as stack:
            self._learner = BackgroundLearner(Setup(settings.learner, start, model_path))
            stack.callback(self._learner.close)
            self._recorder = Recorder(
                recording_path,
                classes=None if markers else settings.protocol.classes,
                notes=ChannelNotes(tuple(hints.channel_names or ()), settings.eog),
                frames=True,
            )
            stack.enter_context(self._recorder)
            wanted = Wanted(amplifier.name, amplifier.host, first_uid=amplifier.uid)
            self._daemon = Daemon(
                self._engine,
                DaemonSettings(wanted, hints, settings.silence_s),
                publish=publish,
                outputs=[self._on_frame],
                recorder=self._recorder,
                on_signal=self._on_signal,
            )
            for job in (self._follow, self._daemon.run):
                self._in_thread(job, stack)
            self.outside_cues = None
            if markers:
                known = (*(settings.learner.classes or ()), *model.classes)
                self.outside_cues = OutsideCues(markers, settings.events, known, self._on_marker)
                stack.callback(self.outside_cues.close)
            self._stack = stack.pop_all()

    def begin(self) -> CueLoop:
        """The protocol, and then the free run."""
        protocol = self._settings.protocol
        steps, free = list(plan(protocol)), free_run_steps(protocol, self._settings.targets)
        if free and steps[-1].kind == "ready":  # "That was all" is not true before a free run
            steps.pop()
        self._coach.comparing = False
        self.loop = CueLoop(protocol, self, self._shown, steps=[*steps, *free])
        return self.loop

    @property
    def state(self) -> SittingState:
        coach = self._coach
        free_run = coach.free_run.result
        return SittingState(
            step=coach.step,
            receiving=self.receiving,
            has_model=bool(self._running.parameters),
            feedback=coach.feedback.value,
            score=coach.score,
            advice=coach.advice + self._no_free_run,
            likeness=coach.likeness,
            free_run=free_run if free_run.targets or free_run.waited_s else None,
            trouble=self.failure or self._learner.trouble,
        )

    @property
    def receiving(self) -> bool:
        return self._daemon.receiving

    @property
    def failure(self) -> str | None:
        """Why the sitting cannot go on, in one line."""
        return self._failure or self._recorder.failure

    @property
    def paths(self) -> list[Path]:
        """The recording, then any started because the amplifier's rate or channels changed."""
        return self._recorder.paths

    @property
    def saved(self) -> bool:
        """Whether a model of this sitting is on disk."""
        return self._learner.saved

    def mark(self, text: str, time: float) -> None:
        self._on_marker(text, text, time)

    def close(self) -> None:
        """Returns once the last trial is learned from and the model saved, which takes seconds."""
        with self._stack:
            if self.loop:
                self.loop.end()
            until = min(self._marked_at, lsl.now()) + AFTER_TRIAL_S
            while self.receiving and self._coach.cutter.newest_time < until > lsl.now() - 1:
                time.sleep(_TICK_S)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _in_thread(self, job: Callable[[threading.Event], None], stack: ExitStack) -> None:
        def guarded() -> None:
            try:
                job(stop)
            # Any error must end the sitting, or the person trains in vain.
            except Exception as error:
                self._failure = str(error) if isinstance(error, UserError) else repr(error)

        stop, thread = threading.Event(), threading.Thread(target=guarded, daemon=True)
        thread.start()
        stack.callback(thread.join)
        stack.callback(stop.set)

    # These run in the daemon's, the screen's and the markers' threads, so they only queue the work.

    def _on_frame(self, frame: Frame) -> None:
        self._events.put(partial(self._coach.see, frame, self._engine.model))

    def _on_signal(self, piece: Piece) -> None:
        own = piece._replace(samples=piece.samples.copy())
        self._events.put(partial(self._coach.hear, own, self._engine.model.channels))

    def _on_marker(self, text: str, word: str | None, time: float) -> None:
        self._recorder.mark(text, time)
        if word:
            self._marked_at = time
            self._events.put(partial(self._coach.cutter.tell, word, time))

    def _shown(self, step: Step | None) -> None:
        assert self.loop
        self._events.put(partial(self._show, step, self.loop.turn, lsl.now()))
        self._on_step(step)

    # All that follows runs in the sitting's thread.

    def _follow(self, stop: threading.Event) -> None:
        while True:
            last = stop.wait(_TICK_S)
            for _ in range(self._events.qsize()):
                self._events.get()()
            self._coach.pass_on(last=last)
            if last:
                self._learner.conclude(self._provenance())
                return
            busy = self._learner.busy
            self._hand_over()
            if self._coach.step and self._coach.step.kind == "fitting" and not busy:
                self._prepare_free_run()

    def _show(self, step: Step | None, turn: int, time: float) -> None:
        self._turn = turn
        self._coach.show(step, time)

    def _end_step(self) -> None:
        assert self.loop
        self.loop.elapsed(self._turn)

    def _teach(self, lesson: Lesson) -> None:
        self._learner.teach(lesson, self._provenance())

    def _provenance(self) -> Provenance:
        sources = [{"name": p.name, "sha256": None, "signal_sha256": None} for p in self.paths]
        sitting = self._coach.scoreboard.entry(replayed=self._replayed)
        return self._past.after(sources, self._settings.events, sitting)

    def _hand_over(self) -> None:
        model, coach = self._learner.running, self._coach
        if model is None or model is self._running:
            return
        if (step := coach.step) and step.kind in ("cross", "wait"):
            late = lsl.now() > coach.shown_at + step.duration_s - _SWAP_S
        else:
            late = bool(coach.cutter.cued) and not (self.outside_cues and coach.cutter.back_to_back)
        if not late:
            self._running = model
            self._daemon.use_model(model, new_run=False, **self._options_for(model))

    def _prepare_free_run(self) -> None:
        assert self.loop
        if not self._fitting_asked:
            if self._coach.cutter.newest_time > self._marked_at + 2 * AFTER_TRIAL_S:
                self._fitting_asked = True
                self._learner.conclude(self._provenance())
        elif self._engine.model is not self._running:
            return
        elif self._engine.gives_commands:
            self._end_step()
        else:
            self._no_free_run = ("There is no free run, since no model gives commands yet.",)
            self.loop.end()
