"""A sitting on a terminal, from recordings or from an amplifier, and its summary."""

import logging
import threading
import time
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from online_bci.acquisition.lsl import Wanted
from online_bci.acquisition.recorder import check_new_recording
from online_bci.acquisition.wiring import Hints, parse_unit
from online_bci.calibration.sources import recordings_of
from online_bci.cli.cue_screen import ScoreLines, TrainScreen, screen_of
from online_bci.cli.options import ReadingOptions, name_list
from online_bci.cli.output import progress_bar, say
from online_bci.cli.record import find_amplifier, quoted, relay
from online_bci.cli.sitting_options import LiveOptions, TrainDecodingOptions, TrainProtocolOptions
from online_bci.cli.summaries import print_model
from online_bci.engine.model import Model
from online_bci.engine.model_output import ModelOutput
from online_bci.errors import UserError
from online_bci.files import DATE, atomic_write, check_output, dated, named_after
from online_bci.live.zeromq import open_publisher
from online_bci.processes import stop_requests
from online_bci.recordings.channels import list_names
from online_bci.recordings.cues.given import parse_events
from online_bci.training.cue_loop import present
from online_bci.training.learner import LearnerSettings
from online_bci.training.live_source import LiveSource
from online_bci.training.recorded_source import RecordedSource
from online_bci.training.sitting import Sitting, SittingSettings
from online_bci.training.starting import budget_of

log = logging.getLogger(__name__)

_FIRST_SIGNAL_S = 15.0  # to find the amplifier again, and compare it with the --start model's


@dataclass(frozen=True)
class Job:
    """What a command asks of a sitting, whatever its source."""

    output: ModelOutput
    start: Model | None
    classes: tuple[str, ...] | None
    eog: tuple[str, ...]
    reading: ReadingOptions
    decoding: TrainDecodingOptions

    @property
    def settings(self) -> SittingSettings:
        decoding = self.decoding
        budget = decoding.false_per_minute or budget_of(self.start)
        return SittingSettings(
            learner=LearnerSettings(self.classes, budget, decoding.tolerate_bad),
            engine=decoding.engine_settings,
            eog=self.eog,
            left_out=decoding.left_out,
        )


def from_recordings(job: Job, files: list[Path], frames: Path | None = None) -> None:
    start = job.start
    with progress_bar() as progress, ExitStack() as stack:
        recordings = recordings_of(
            files,
            eog_channels=job.eog,
            usual_events=start.events if start else None,
            needed_channels=start.channels if start else (),
            **job.reading.keywords(),
        )
        job.decoding.check_for(len(recordings[0].channels))
        source = RecordedSource(recordings, job.settings, start, job.output)
        lines = stack.enter_context(atomic_write(frames)) if frames else None
        for done, (path, recording) in enumerate(zip(files, recordings, strict=True)):
            for frame in source.frames(recording):
                if frame.seq % 100 == 1:
                    share = (done + frame.time / recording.duration_s) / len(files)
                    progress(f"Learning from {path}", share)
                if lines:
                    lines.write(frame.to_json(file=str(path)).encode() + b"\n")
        progress("Cross-validating", 0.99)
        source.conclude()
        sitting = source.sitting
        if sitting.failure:  # before the frames, which may fail too and hide where the model is
            raise UserError(sitting.failure)
    _print_summary(sitting, "While it learned", sitting.advice)
    log.info("Saved %s", " and ".join(str(path) for path in (job.output.path, frames) if path))


def from_amplifier(job: Job, live: LiveOptions, protocol: TrainProtocolOptions) -> None:
    settings, reading = _live_settings(job, live, protocol), job.reading
    path = dated(live.record) if live.record else named_after(job.output.path, f"-{DATE}.xdf")
    check_new_recording(path)
    check_output(path, (".xdf",), [job.output.path])
    with ExitStack() as stack:
        publisher = stack.enter_context(open_publisher(live.bind, live.keys)) if live.bind else None
        wanted = Wanted(live.stream, live.host, live.source_id)
        amplifier, cues = find_amplifier(wanted, reading.markers, reading.channel_names)
        job.decoding.check_for(amplifier.n_channels)
        stop = stack.enter_context(stop_requests())
        source = LiveSource(
            amplifier,
            path,
            settings,
            job.start,
            job.output,
            markers=cues,
            publish=publisher.send if publisher else lambda _: None,
        )
        stack.enter_context(source)
        length = (
            "until Ctrl-C" if cues else f"for about {settings.protocol.duration_s / 60:.1f} min"
        )
        log.info("Recording %s to %s, and training %s", amplifier, path, length)
        _await_signal(source, stop, compared=job.start is not None and not cues)
        if cues:
            lines = ScoreLines()
            relay(source, stop, lambda: lines.show(source.state))
        else:
            with screen_of(partial(TrainScreen, lambda: source.state), settings.protocol) as screen:
                present(source.begin(), screen, stop, screen.refresh)
        log.info("Fitting on the last trials")
    _sum_up(source, job.output.path)


def _live_settings(job: Job, live: LiveOptions, options: TrainProtocolOptions) -> SittingSettings:
    settings, reading = job.settings, job.reading
    protocol = options.settings(job.start.classes) if job.start else options.settings()
    usual, events = TrainProtocolOptions(), parse_events(reading.events) if reading.events else {}
    if reading.markers and replace(options, classes=None, imagery=usual.imagery) != usual:
        raise UserError(
            "with --markers the other program gives the cues; drop the protocol's options, "
            "but for --classes and --imagery"
        )
    if not isinstance(events, dict):
        raise UserError("live cues have no table of onsets; give --events as CODE=class,...")
    if live.keys and not live.bind:
        raise UserError("--keys does nothing without --bind ENDPOINT")
    unit_uv = None if live.unit is None else parse_unit(live.unit)
    return replace(
        settings,
        learner=replace(
            settings.learner, classes=job.classes if reading.markers else protocol.classes
        ),
        events=events or (job.start.events if job.start else {}),
        protocol=protocol,
        targets=live.targets,
        beginner=live.beginner,
        hints=Hints(name_list(reading.channel_names), unit_uv, reading.rate),
        silence_s=live.signal_timeout,
    )


def _await_signal(source: LiveSource, stop: threading.Event, *, compared: bool) -> None:
    deadline = time.monotonic() + _FIRST_SIGNAL_S
    while not (stop.is_set() or source.failure) and time.monotonic() < deadline:
        if source.sitting.match if compared else source.receiving:
            return
        time.sleep(0.02)


def _print_summary(sitting: Sitting, heading: str, notes: Iterable[object]) -> None:
    if sitting.fitted:
        print_model(sitting.fitted)
        say("")
    for line in (f"{heading}: {sitting.score}", *filter(None, notes)):
        say(str(line))


def _sum_up(source: LiveSource, path: Path) -> None:
    sitting, state, model = source.sitting, source.state, source.sitting.fitted
    _print_summary(sitting, "This sitting", (state.free_run, *state.advice))
    if not state.score.trials and source.outside_cues and source.outside_cues.unknown:
        found = list_names(list(source.outside_cues.unknown), 12)
        say(f"No marker was a known cue ({found}); name the cues with --events CODE=class,...")
    if source.failure:
        if source.paths:
            say(f"The recording is in {' and '.join(map(str, source.paths))}")
        if sitting.saved:
            say(f"The last refit is in {path}")
        raise UserError(source.failure)
    if not source.paths:
        raise UserError("the amplifier sent no samples, so nothing was saved; start it streaming")
    saved = [path] * sitting.saved + source.paths
    say(f"Saved {' and '.join(map(str, saved))}, with {state.score.trials} trials")
    if model and state.trouble:
        log.warning(
            "%s is from an earlier refit, and lacks the last trials: %s", path, state.trouble
        )
    if model and model.scores["fit_for"] == "nothing yet":
        say(f"Next: online-bci train -o NEW.bci --start {quoted([path])}")
    elif model:
        say(f"Next: online-bci serve {quoted([path])}")
    elif state.trouble:
        raise UserError(f"no model was saved: {state.trouble}")
    elif sitting.start:
        say("No model was saved, as no trial was finished. The --start model is as it was.")
    else:
        say("No model was saved: the first takes about five trials of each class.")
