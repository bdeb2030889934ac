"""A live training sitting, with no user interface: a terminal or a page draws its `state`."""

import queue
import threading
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np

from online_bci.acquisition import lsl
from online_bci.acquisition.connection import Piece
from online_bci.acquisition.inlet import Inlet, Reader
from online_bci.acquisition.lsl import Stream, Wanted
from online_bci.acquisition.recorder import Recorder
from online_bci.acquisition.stamps import SAME_CLOCK_S
from online_bci.acquisition.wiring import Hints, misfit, wire
from online_bci.acquisition.xdf_writer import ChannelNotes
from online_bci.calibration.calibrate import LEARNING_DECODER
from online_bci.calibration.preparation import model_rate_hz
from online_bci.decoders.registry import method_named
from online_bci.engine.engine import Engine
from online_bci.engine.model import Model
from online_bci.engine.pipeline import EngineSettings, blank_model
from online_bci.errors import UserError
from online_bci.frame import Frame
from online_bci.live.daemon import Daemon, DaemonSettings
from online_bci.recordings.channels import kind_of, pick_channels
from online_bci.recordings.columns import montage_of
from online_bci.recordings.cues import codes
from online_bci.recordings.opened_file import Mark, Source
from online_bci.recordings.recording import Recording
from online_bci.training.background import BackgroundLearner, Setup
from online_bci.training.cue_loop import CueLoop
from online_bci.training.feedback import Coach, FreeRunResult, free_run_steps
from online_bci.training.learner import LearnerSettings
from online_bci.training.protocol import ProtocolSettings, Step, plan
from online_bci.training.scoreboard import Score
from online_bci.training.segments import AFTER_TRIAL_S, Lesson, LessonCutter
from online_bci.training.signal_match import Likeness
from online_bci.training.starting import Provenance, suited

# A training sitting's settings, and the state that a screen draws.

_MOST_TARGETS = 1000


@dataclass(frozen=True)
class SittingSettings:
    protocol: ProtocolSettings = field(default_factory=ProtocolSettings)
    learner: LearnerSettings = field(default_factory=LearnerSettings)
    targets: int = 10  # in the free run; 0 leaves it out
    beginner: bool = False  # feedback only ever moves the right way
    events: dict[str, str] = field(default_factory=dict)  # what another program's markers mean
    hints: Hints = field(default_factory=Hints)
    eog: tuple[str, ...] = ()  # EOG channels that the amplifier does not mark as such
    left_out: tuple[str, ...] = ()  # channels to leave out of the model
    silence_s: float = 0.5  # the trial is dropped after this long without samples

    def __post_init__(self) -> None:
        if not 0 <= self.targets <= _MOST_TARGETS:
            raise UserError(f"--targets is {self.targets}; give from 0 to {_MOST_TARGETS}")
        if not 0.01 <= self.silence_s <= 60:
            raise UserError(
                f"--signal-timeout {self.silence_s:g} is not between 0.01 and 60 seconds"
            )


@dataclass(frozen=True)
class SittingState:
    step: Step | None  # the one on the screen; None in a pause, and with another program's cues
    receiving: bool
    has_model: bool
    feedback: float | None  # -1 to 1, or from 0 for a beginner; None when there is none to show
    score: Score
    advice: tuple[str, ...]
    # Of the signal to the start model's; None for the first few seconds, or with no such model.
    likeness: Likeness | None
    free_run: FreeRunResult | None  # so far
    trouble: str | None  # a failed refit or save; or the `failure` that ends the sitting


# Choosing a training sitting's channels and rate from the stream, before any model is fitted.


def blank_for(
    stream: Stream, hints: Hints, eog: Sequence[str], left_out: Sequence[str], start: Model | None
) -> tuple[Model, Hints]:
    """A decoder-less model of the stream's EEG and EOG, and the hints to connect it with."""
    labels = hints.channel_names or stream.labels
    if start and not any(labels):  # as the daemon would name them
        electrodes = [name for name in start.source_channels if kind_of(name) != "other"]
        layouts = (start.source_channels, electrodes)
        labels = next((names for names in layouts if len(names) == stream.n_channels), labels)
        hints = replace(hints, channel_names=labels) if any(labels) else hints
    types = [""] * len(labels) if hints.channel_names else stream.types
    rate_hz, nothing = hints.rate_hz or stream.rate_hz, np.empty((0, len(labels)))
    source = Source(str(stream), rate_hz, 0, labels, types, lambda _: nothing, [], None)
    montage = montage_of(source, eog, (), start.channels if start else ())
    unwanted = [montage.names[i] for i in pick_channels(left_out, montage.names, str(stream))]
    kept = [name for name in montage.channels if name not in unwanted]
    blank = blank_model(
        tuple(name for name in kept if name not in montage.eog),
        tuple(name for name in kept if name in montage.eog),
        model_rate_hz([Recording(str(stream), nothing, rate_hz, montage.names)]),
        montage.names,
    )
    if misfit(stream, blank, hints):  # some columns have no label, or share one
        hints = replace(hints, channel_names=montage.names)
    return blank, hints


# Another program's markers, read as the cues of a training sitting.

_PULL_S = 0.05
_MOST_UNKNOWN = 100


class OutsideCues:
    """Calls `on_marker` with each marker's text, its meaning or None, and its time on our clock.

    Markers are interpreted as in a file, with `events` as `--events`. A marker that names one of
    `classes` is a cue of that class.
    """

    def __init__(
        self,
        stream: Stream,
        events: Mapping[str, str],
        classes: Sequence[str],
        on_marker: Callable[[str, str | None, float], None],
    ) -> None:
        self.unknown: Counter[str] = Counter()  # counts of unrecognised markers
        self._events, self._classes, self._on_marker = events, classes, on_marker
        self._reader = Reader(stream, self._read)

    def close(self) -> None:
        self._reader.close()

    def _read(self, inlet: Inlet) -> bool:
        markers = inlet.pull_markers(_PULL_S)
        for text, stamp in markers:
            arrived, time = lsl.now(), stamp + inlet.host_offset_s
            code = text if text in self._classes else codes.tidy(text)
            word = codes.meanings([Mark(0, code)], self._events, self._classes)[0]
            if word is None and len(self.unknown) < _MOST_UNKNOWN:
                self.unknown[code] += 1
            self._on_marker(text, word, time if abs(arrived - time) < SAME_CLOCK_S else arrived)
        return bool(markers)


_TICK_S = 0.02
_SWAP_S = 0.2  # models are not swapped within this time before a cue


class Sitting:
    """Decodes, records and learns from its start until it is closed. Only the constructor raises.

    With `markers`, another program gives the cues. Otherwise `begin` returns the loop for a screen
    to run. `publish` gets the frames, `settings_for` gives the engine's settings for a model, and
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
        settings_for: Callable[[Model], EngineSettings] = lambda _: EngineSettings(),
        on_step: Callable[[Step | None], None] = lambda _: None,
    ) -> None:
        ChannelNotes(tuple(settings.hints.channel_names or ()), settings.eog).check(amplifier)
        blank, hints = blank_for(amplifier, settings.hints, settings.eog, settings.left_out, start)
        start = start and suited(start, blank.channels, settings.learner)
        self._running = model = start or blank
        wire(amplifier, model, hints)
        method_named(LEARNING_DECODER)  # import it now, or the import would delay a frame
        self.loop: CueLoop | None = None
        self._settings, self._settings_for, self._on_step = settings, settings_for, on_step
        self._past, self._replayed = Provenance.of(start), amplifier.replayed
        self._events = queue.SimpleQueue[Callable[[], None]]()
        self._failure: str | None = None
        self._no_free_run: tuple[str, ...] = ()
        self._fitting_asked, self._marked_at, self._turn = False, 0.0, 0
        self._engine = Engine(model, settings=settings_for(model) if start else None)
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
            has_model=bool(self._running.decoder),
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
            self._daemon.use_model(model, self._settings_for(model), new_run=False)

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
