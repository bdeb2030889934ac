"""A sitting fed by an amplifier. It has no user interface: a screen draws its `state`."""

import logging
import queue
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import date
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
from online_bci.arrays import Floats
from online_bci.awake import KeepAwake
from online_bci.calibration.calibrate import LEARNING_DECODER
from online_bci.calibration.preparation import model_rate_hz
from online_bci.decoders.registry import method_named
from online_bci.dsp.filters import HOP
from online_bci.engine.engine import Engine
from online_bci.engine.model import Model
from online_bci.engine.model_output import ModelOutput
from online_bci.engine.pipeline import blank_model
from online_bci.engine.signal_match import ENOUGH_S, SignalMatch
from online_bci.errors import UserError
from online_bci.frame import Frame
from online_bci.live.daemon import Daemon, DaemonSettings
from online_bci.processes import in_background
from online_bci.recordings.channels import kind_of, pick_channels
from online_bci.recordings.columns import montage_of
from online_bci.recordings.cues import codes
from online_bci.recordings.opened_file import Mark, Source
from online_bci.recordings.recording import Recording
from online_bci.training.cue_loop import CueLoop
from online_bci.training.feedback import Feedback, FreeRun, FreeRunResult, free_run_steps
from online_bci.training.protocol import Step, extra_run, plan
from online_bci.training.recalibration import Unusable, extra_trials
from online_bci.training.scoreboard import Score
from online_bci.training.segments import AFTER_TRIAL_S, Segment, SegmentCutter, Trial
from online_bci.training.sitting import Sitting, SittingSettings

log = logging.getLogger(__name__)

_TICK_S = 0.02
_SWAP_S = 0.2  # models are not swapped within this time before a cue
_FRAMES_KEPT = 5000  # a few minutes
_STALE_HOPS = 5
_PULL_S = 0.05
_MOST_UNKNOWN = 100  # kinds of marker


@dataclass(frozen=True)
class LiveState:
    """What a screen draws."""

    step: Step | None  # the one on the screen; None in a pause, and with another program's cues
    receiving: bool
    has_model: bool
    feedback: float | None  # -1 to 1, or from 0 for a beginner; None when there is none to show
    score: Score
    advice: tuple[str, ...]
    # Of the signal to the start model's; None for the first few seconds, or with no such model.
    match: SignalMatch | None
    free_run: FreeRunResult | None  # so far
    trouble: str | None  # bad signal, a failed refit or save, or the `failure` that ends it all
    unusable: Unusable | None = None  # what is wrong with the signal now
    n_trials: int = 0  # of the protocol, with those that a recalibration has added


class LiveSource:
    """Decodes, records and feeds `sitting` until it is closed. Only the constructor raises.

    With `markers`, another program gives the cues. Otherwise `begin` returns the loop for a screen
    to run. `publish` gets the frames, and `on_step` is as for `CueLoop`. Any thread may call.
    """

    def __init__(
        self,
        amplifier: Stream,
        recording_path: Path,
        settings: SittingSettings,
        start: Model | None,
        output: ModelOutput,
        *,
        markers: Stream | None = None,
        publish: Callable[[bytes], object] = lambda _: None,
        on_step: Callable[[Step | None], None] = lambda _: None,
    ) -> None:
        ChannelNotes(tuple(settings.hints.channel_names or ()), settings.eog).check(amplifier)
        blank, hints = _blank_for(amplifier, settings, start)
        method_named(LEARNING_DECODER)  # import it now, or the import would delay a frame
        self.loop: CueLoop | None = None
        self.cap_checked = False  # `state.match` is there, unless the model cannot be compared
        self.outside_cues: OutsideCues | None = None
        self._on_step, self._failure = on_step, ""
        self._events = queue.SimpleQueue[Callable[[], None]]()
        self._feedback, self._free_run = Feedback(beginner=settings.beginner), FreeRun()
        self._frames: deque[tuple[Frame, Sequence[str]]] = deque(maxlen=_FRAMES_KEPT)
        self._compared: list[Floats] | None = [] if start else None  # None once that is over
        self._step: Step | None = None
        self._turn, self._shown_at, self._marked_at = 0, 0.0, 0.0
        self._unusable: Unusable | None = None
        self._faults_told: set[str | None] = set()
        self._fitting_asked = False
        self._no_free_run: tuple[str, ...] = ()
        with ExitStack() as stack:
            self.sitting = Sitting(
                blank, settings, start, output, replayed=amplifier.replayed, in_background=True
            )
            stack.enter_context(KeepAwake())
            stack.callback(self.sitting.close)
            self._handed_over = model = self.sitting.running
            wire(amplifier, model, hints)
            self._engine = Engine(model, settings=self.sitting.engine_settings(model))
            template = Recording(
                name=recording_path.name,
                signal=np.empty((0, len(model.channels))),
                rate_hz=model.rate_hz,
                channels=model.channels,
                eog=model.eog,
                source_channels=blank.source_channels,
                simulated=amplifier.origin == "simulation",
                date=date.today().isoformat(),  # a sitting that runs past midnight is still one
            )
            self._cutter = SegmentCutter(
                template, settings.protocol.imagery_s, own_cues=not markers
            )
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
            self._in_thread("sitting", self._follow, stack)
            self._in_thread("decoder", self._daemon.run, stack)
            if markers:
                known = (*(settings.learner.classes or ()), *model.classes)
                self.outside_cues = OutsideCues(markers, settings.events, known, self._on_marker)
                stack.callback(self.outside_cues.close)
            self._stack = stack.pop_all()

    def begin(self) -> CueLoop:
        """The protocol, and then the free run."""
        protocol, targets = self.sitting.settings.protocol, self.sitting.settings.targets
        steps, free = list(plan(protocol)), free_run_steps(protocol, targets)
        if free and steps[-1].kind == "ready":  # "That was all" is not true before a free run
            steps.pop()
        self._events.put(self._stop_comparing)
        self.loop = CueLoop(protocol, self, self._shown, steps=[*steps, *free])
        return self.loop

    @property
    def state(self) -> LiveState:
        sitting, free_run, unusable = self.sitting, self._free_run.result, self._unusable
        return LiveState(
            step=self._step,
            receiving=self.receiving,
            has_model=bool(self._handed_over.decoder),
            feedback=self._feedback.value,
            score=sitting.score,
            advice=sitting.advice + self._no_free_run,
            match=sitting.match,
            free_run=free_run if free_run.targets or free_run.waited_s else None,
            trouble=self.failure or (unusable and unusable.detail) or sitting.trouble,
            unusable=unusable,
            n_trials=self.loop.schedule.n_trials if self.loop else 0,
        )

    @property
    def receiving(self) -> bool:
        return self._daemon.receiving

    @property
    def failure(self) -> str | None:
        """Why the sitting cannot go on, or its model is not where it should be, in one line."""
        cues = self.outside_cues.failure if self.outside_cues else None
        causes = (self._failure, cues, self._recorder.failure, self.sitting.failure)
        return "; and ".join(filter(None, causes)) or None

    @property
    def paths(self) -> list[Path]:
        """The recording, then any started because the amplifier's rate or channels changed."""
        return self._recorder.paths

    def mark(self, text: str, time: float) -> None:
        self._on_marker(text, text, time)

    def close(self) -> None:
        """Returns once the last trial is learned from and the model saved, which takes seconds."""
        with self._stack:
            if self.loop:
                self.loop.end()
            until = min(self._marked_at, lsl.now()) + AFTER_TRIAL_S
            while self.receiving and self._cutter.newest_time < until > lsl.now() - 1:
                time.sleep(_TICK_S)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _in_thread(
        self, name: str, job: Callable[[threading.Event], None], stack: ExitStack
    ) -> None:
        """Any error in `job` ends the sitting, or the person would train in vain."""

        def fail(cause: str) -> None:
            self._failure = cause

        def run() -> None:
            try:
                job(stop)
            except UserError as error:  # no fault of ours, so it needs no traceback
                fail(str(error))

        stop = threading.Event()
        stack.callback(in_background(name, run, fail).join)
        stack.callback(stop.set)

    # These run in the daemon's, the screen's and the markers' threads, so they only queue the work.

    def _on_frame(self, frame: Frame) -> None:
        self._events.put(partial(self._see, frame, self._engine.model))

    def _on_signal(self, piece: Piece) -> None:
        own = piece._replace(samples=piece.samples.copy())
        self._events.put(partial(self._hear, own, self._engine.model.channels))

    def _on_marker(self, text: str, word: str | None, time: float) -> None:
        self._recorder.mark(text, time)
        if word:
            self._marked_at = time
            self._events.put(partial(self._cutter.tell, word, time))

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
            for path in self.paths[len(self.sitting.sources) :]:
                self.sitting.add_source({"name": path.name, "sha256": None, "signal_sha256": None})
            for segment, trial in self._cutter.segments(last=last):
                self._pass_on(segment, trial)
            if last:
                return
            busy = self.sitting.busy  # read first: once it is False, the newest model is there
            self._hand_over()
            if self._step and self._step.kind == "fitting":
                if self.sitting.recalibrating:
                    self._add_trials_or_end()
                elif not busy:
                    self._prepare_free_run()

    def _hear(self, piece: Piece, channels: Sequence[str]) -> None:
        self._cutter.hear(piece, channels)
        start = self.sitting.start
        if start and self._compared is not None and channels == start.channels:
            self._compared = [*self._compared * (not piece.after_break), piece.samples]
            if sum(map(len, self._compared)) >= ENOUGH_S * start.rate_hz:
                self.sitting.compare(np.concatenate(self._compared))
                self._compared, self.cap_checked = [], True

    def _stop_comparing(self) -> None:
        self._compared = None

    def _see(self, frame: Frame, model: Model) -> None:
        self._frames.append((frame, model.classes))
        self._unusable = Unusable.of(frame)
        if self._unusable and frame.reason not in self._faults_told:
            self._faults_told.add(frame.reason)
            log.warning("Nothing is learned while the signal is bad: %s", frame.detail)
        free = self._step is not None and self._step.kind == "target"
        self._feedback.follow(frame, model.sharpness, self._cutter.cued, free=free)
        if self._free_run.sees_hit(frame):
            self._end_step()

    def _show(self, step: Step | None, turn: int, time: float) -> None:
        self._step, self._turn, self._shown_at, self._feedback.value = step, turn, time, None
        self._free_run.show(step, time)

    def _end_step(self) -> None:
        assert self.loop
        self.loop.elapsed(self._turn)

    def _pass_on(self, segment: Segment, trial: Trial | None) -> None:
        by_hop = self._frames_by_hop(segment)
        if not (trial and segment.is_trial):
            self.sitting.take(segment, by_hop=by_hop)
            return
        since = [each for each in self._frames if each[0].time > trial.time]
        after = self._cutter.positions([frame.time for frame, _ in since]) - trial.start
        length, rate_hz = (trial.stop or trial.start) - trial.start, segment.recording.rate_hz
        frames = [(n / rate_hz, f) for n, (f, _) in zip(after, since, strict=True) if n <= length]
        self.sitting.take(segment, since[0][1] if since else (), frames, by_hop)
        if self.sitting.match:
            self._stop_comparing()

    def _frames_by_hop(self, segment: Segment) -> list[Frame | None]:
        """For each hop of the segment that was just cut, the newest frame, unless that is stale."""
        frames = [frame for frame, _ in self._frames]
        ends = self._cutter.cut_at - np.arange(len(segment.recording.signal) // HOP)[::-1] * HOP
        places = np.append(-np.inf, self._cutter.positions([frame.time for frame in frames]))
        newest = np.searchsorted(places, ends, "right") - 1
        fresh = ends - places[newest] < _STALE_HOPS * HOP
        return [frames[at - 1] if ok else None for at, ok in zip(newest, fresh, strict=True)]

    def _hand_over(self) -> None:
        model, step, cutter = self.sitting.running, self._step, self._cutter
        if model is self._handed_over:
            return
        if step and step.kind in ("cross", "wait"):
            late = lsl.now() > self._shown_at + step.duration_s - _SWAP_S
        else:
            late = bool(cutter.cued) and not (self.outside_cues and cutter.back_to_back)
        if not late:
            self._handed_over = model
            self._daemon.use_model(model, self.sitting.engine_settings(model), new_run=False)

    @property
    def _last_trial_taken(self) -> bool:
        return self._cutter.newest_time > self._marked_at + 2 * AFTER_TRIAL_S

    def _add_trials_or_end(self) -> None:
        assert self.loop
        settings, board = self.sitting.settings, self.sitting.scoreboard
        protocol, most = settings.protocol, settings.extra_trials
        if self._last_trial_taken:
            labels = extra_trials(board.final_score, board.undecided, protocol.classes, most)
            with self.loop.lock:
                if labels and self.loop.schedule.n_trials == protocol.n_trials:
                    self.loop.schedule.extend(extra_run(protocol, labels))
            self._end_step()

    def _prepare_free_run(self) -> None:
        assert self.loop
        if not self._fitting_asked:
            if self._last_trial_taken:
                self._fitting_asked = True
                self.sitting.conclude()
        elif self._engine.model is not self._handed_over:
            return
        elif self._engine.gives_commands:
            self._end_step()
        else:
            self._no_free_run = ("There is no free run, since no model gives commands yet.",)
            self.loop.end()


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

    @property
    def failure(self) -> str | None:
        return self._reader.failure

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


def _blank_for(
    stream: Stream, settings: SittingSettings, start: Model | None
) -> tuple[Model, Hints]:
    """A decoder-less model of the stream's EEG and EOG, and the hints to connect it with."""
    hints, eog, left_out = settings.hints, settings.eog, settings.left_out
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
