"""A sitting on a terminal, from recordings or from an amplifier, and its summary."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from typer import confirm

from online_bci.acquisition.lsl import Wanted
from online_bci.acquisition.recorder import check_new_recording
from online_bci.acquisition.wiring import Hints, parse_unit
from online_bci.calibration.sources import Progress, recordings_of
from online_bci.cli.cue_screen import ScoreLines, TrainScreen, screen_of
from online_bci.cli.options import ReadingOptions, name_list
from online_bci.cli.output import progress_bar, say
from online_bci.cli.record import find_amplifier, quoted, relay
from online_bci.cli.sitting_options import (
    LiveOptions,
    PersonOptions,
    TrainDecodingOptions,
    TrainProtocolOptions,
)
from online_bci.cli.summaries import print_model
from online_bci.engine.model import Model
from online_bci.engine.model_output import ModelOutput
from online_bci.errors import UserError, printable
from online_bci.files import DATE, atomic_write, check_output, dated, named_after
from online_bci.frame import Frame
from online_bci.live.zeromq import open_publisher
from online_bci.processes import stop_requests
from online_bci.recordings.channels import list_names
from online_bci.recordings.cues.given import parse_events
from online_bci.recordings.recording import Recording
from online_bci.training.cue_loop import present
from online_bci.training.learner import LearnerSettings
from online_bci.training.live_source import LiveSource
from online_bci.training.recorded_source import RecordedSource
from online_bci.training.sitting import Sitting, SittingSettings
from online_bci.training.starting import OtherPersonError, budget_of, check_person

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
    who: PersonOptions

    @property
    def settings(self) -> SittingSettings:
        decoding = self.decoding
        budget = decoding.false_per_minute or budget_of(self.start)
        return SittingSettings(
            learner=LearnerSettings(self.classes, budget, decoding.tolerate_bad),
            engine=decoding.engine_settings,
            eog=self.eog,
            left_out=decoding.left_out,
            person=self.who.person,
            other_person=self.who.other_person,
        )


def confirmed(who: PersonOptions, start: Model | None) -> PersonOptions:
    """Say whose model `start` is. If it is someone else's, ask on a terminal, and else refuse."""
    try:
        check_person(start, who.person, confirmed=who.other_person)
    except OtherPersonError as error:
        if not (sys.stdin and sys.stdin.isatty() and sys.stderr.isatty()):
            raise
        question = f"This is the model of {error.owner}. Go on with it for {error.person}?"
        if not confirm(printable(question), err=True):
            raise UserError("nothing was changed; start from this person's own model") from error
        return replace(who, other_person=True)
    if start and start.person:
        log.info(
            "Starting from the model of %s%s", start.person, f", of {start.date}" * bool(start.date)
        )
    return who


def read_files(job: Job, files: list[Path], *, require_cues: bool = True) -> list[Recording]:
    start = job.start
    recordings = recordings_of(
        files,
        eog_channels=job.eog,
        usual_events=start.events if start else None,
        needed_channels=start.channels if start else (),
        require_cues=require_cues,
        **job.reading.keywords(),
    )
    job.decoding.check_for(len(recordings[0].channels))
    return recordings


def frames_of(
    source: RecordedSource, recordings: list[Recording], progress: Progress
) -> Iterator[tuple[int, Frame]]:
    """Learn from the recordings. Each frame comes with the index of its recording."""
    for done, recording in enumerate(recordings):
        for frame in source.frames(recording):
            if frame.seq % 100 == 1:
                share = (done + frame.time / recording.duration_s) / len(recordings)
                progress(f"Learning from {recording.name}", share)
            yield done, frame


def tell_nothing_new(job: Job, *, in_place: bool) -> None:
    """A script that goes on with the output still finds a model there."""
    say("The model holds all of this already, so nothing was learned and it is unchanged.")
    if job.start and not in_place:
        job.output.save(job.start)
        log.info("Saved it as it was, as %s", job.output.path)


def run_live(
    job: Job,
    live: LiveOptions,
    settings: SittingSettings,
    check: Callable[[LiveSource], None] = lambda _: None,
) -> LiveSource:
    """Run a sitting to its end. `check` may refuse the signal, before the first cue."""
    settings, reading = _with_amplifier(settings, live, job.reading), job.reading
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
        doing = "recalibrating" if source.sitting.recalibrating else "training"
        log.info("Recording %s to %s, and %s %s", amplifier, path, doing, length)
        _await_signal(source, stop, compared=job.start is not None and not cues)
        check(source)
        if cues:
            lines = ScoreLines()
            relay(source, stop, lambda: lines.show(source.state))
        else:
            with screen_of(partial(TrainScreen, lambda: source.state), settings.protocol) as screen:
                present(source.begin(), screen, stop, screen.refresh)
        log.info("Fitting on the last trials")
    return source


def _with_amplifier(
    settings: SittingSettings, live: LiveOptions, reading: ReadingOptions
) -> SittingSettings:
    events = parse_events(reading.events) if reading.events else {}
    if not isinstance(events, dict):
        raise UserError("live cues have no table of onsets; give --events as CODE=class,...")
    if live.keys and not live.bind:
        raise UserError("--keys does nothing without --bind ENDPOINT")
    unit_uv = None if live.unit is None else parse_unit(live.unit)
    return replace(
        settings,
        events=events or settings.events,
        beginner=live.beginner,
        hints=Hints(name_list(reading.channel_names), unit_uv, reading.rate),
        silence_s=live.signal_timeout,
    )


def _await_signal(source: LiveSource, stop: threading.Event, *, compared: bool) -> None:
    deadline = time.monotonic() + _FIRST_SIGNAL_S
    while not (stop.is_set() or source.failure) and time.monotonic() < deadline:
        if source.cap_checked if compared else source.receiving:
            return
        time.sleep(0.02)


# `train`.


def train_from_recordings(job: Job, files: list[Path], frames: Path | None = None) -> None:
    with progress_bar() as progress, ExitStack() as stack:
        recordings = read_files(job, files)
        source = RecordedSource(recordings, job.settings, job.start, job.output)
        lines = stack.enter_context(atomic_write(frames)) if frames else None
        if lines or not source.nothing_new:
            for index, frame in frames_of(source, recordings, progress):
                if lines:
                    lines.write(frame.to_json(file=str(files[index])).encode() + b"\n")
        if source.nothing_new:
            tell_nothing_new(job, in_place=False)
            return
        progress("Cross-validating", 0.99)
        source.conclude()
        sitting = source.sitting
        if sitting.failure:  # before the frames, which may fail too and hide where the model is
            raise UserError(sitting.failure)
    _print_summary(sitting, "While it learned", sitting.advice)
    log.info("Saved %s", " and ".join(str(path) for path in (job.output.path, frames) if path))


def train_live(job: Job, live: LiveOptions, options: TrainProtocolOptions) -> None:
    settings, markers, usual = job.settings, job.reading.markers, TrainProtocolOptions()
    protocol = options.settings(job.start.classes) if job.start else options.settings()
    free = {name: getattr(usual, name) for name in ("classes", "imagery", "targets")}
    if markers and replace(options, **free) != usual:
        raise UserError(
            "with --markers the other program gives the cues; drop the protocol's options, "
            "but for --classes and --imagery"
        )
    settings = replace(
        settings,
        learner=replace(settings.learner, classes=job.classes if markers else protocol.classes),
        events=job.start.events if job.start else {},
        protocol=protocol,
        targets=options.targets,
    )
    _sum_up(run_live(job, live, settings), job.output.path)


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
