"""`online-bci train` on an amplifier."""

import logging
import threading
import time
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

from online_bci.acquisition.lsl import Wanted
from online_bci.acquisition.recorder import DATE, check_new_recording, dated
from online_bci.acquisition.wiring import Hints, parse_unit
from online_bci.cli.cue_screen import ScoreLines, TrainScreen, screen_of
from online_bci.cli.options import ReadingOptions, name_list
from online_bci.cli.output import say
from online_bci.cli.record import find_amplifier, quoted, relay
from online_bci.cli.sitting_options import LiveOptions, TrainingJob, TrainProtocolOptions
from online_bci.cli.summaries import print_model
from online_bci.engine.model_file import load_model
from online_bci.errors import UserError
from online_bci.files import atomic_write, check_output
from online_bci.live.zeromq import open_publisher
from online_bci.processes import stop_requests
from online_bci.recordings.channels import list_names
from online_bci.recordings.cues.given import parse_events
from online_bci.training.cue_loop import present
from online_bci.training.sitting import Sitting, SittingSettings

log = logging.getLogger(__name__)

_FIRST_SIGNAL_S = 15.0  # to find the amplifier again, and compare it with the --start model's


def train_live(
    job: TrainingJob, live: LiveOptions, protocol: TrainProtocolOptions, reading: ReadingOptions
) -> None:
    settings = _settings(job, live, protocol, reading)
    path = dated(live.record or job.output.with_name(f"{job.output.stem}-{DATE}.xdf"))
    check_new_recording(path)
    check_output(path, (".xdf",), [job.output])
    with ExitStack() as stack:
        publisher = stack.enter_context(open_publisher(live.bind, live.keys)) if live.bind else None
        wanted = Wanted(live.stream, live.host, live.source_id)
        amplifier, cues = find_amplifier(wanted, reading.markers, reading.channel_names)
        job.check_options(amplifier.n_channels)
        _keep_old_model(job.output)
        stop = stack.enter_context(stop_requests())
        sitting = Sitting(
            job.output,
            path,
            amplifier,
            settings,
            start=job.start,
            markers=cues,
            publish=publisher.send if publisher else lambda _: None,
            settings_for=job.engine_settings,
        )
        stack.enter_context(sitting)
        length = (
            "until Ctrl-C" if cues else f"for about {settings.protocol.duration_s / 60:.1f} min"
        )
        log.info("Recording %s to %s, and training %s", amplifier, path, length)
        _await_signal(sitting, stop, compared=job.start is not None and not cues)
        if cues:
            lines = ScoreLines()
            relay(sitting, stop, lambda: lines.show(sitting.state))
        else:
            with screen_of(
                partial(TrainScreen, lambda: sitting.state), settings.protocol
            ) as screen:
                present(sitting.begin(), screen, stop, screen.refresh)
        log.info("Fitting on the last trials")
    _sum_up(sitting, job)


def _settings(
    job: TrainingJob, live: LiveOptions, options: TrainProtocolOptions, reading: ReadingOptions
) -> SittingSettings:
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
    return SittingSettings(
        protocol=protocol,
        learner=job.learner if reading.markers else replace(job.learner, classes=protocol.classes),
        targets=live.targets,
        beginner=live.beginner,
        events=events or (job.start.events if job.start else {}),
        hints=Hints(name_list(reading.channel_names), unit_uv, reading.rate),
        eog=job.eog,
        left_out=job.left_out,
        silence_s=live.signal_timeout,
    )


def _keep_old_model(path: Path) -> None:
    """The first refit replaces `path`, so a model that is already there gets a dated copy."""
    if not path.is_file():
        return
    kept = dated(path.with_name(f"{path.stem}-before-{DATE}.bci"))
    with atomic_write(kept) as file:
        file.write(path.read_bytes())
    log.warning("%s will be replaced; its model is kept as %s, which --start takes", path, kept)


def _await_signal(sitting: Sitting, stop: threading.Event, *, compared: bool) -> None:
    deadline = time.monotonic() + _FIRST_SIGNAL_S
    while not (stop.is_set() or sitting.failure) and time.monotonic() < deadline:
        if sitting.state.likeness if compared else sitting.receiving:
            return
        time.sleep(0.02)


def _sum_up(sitting: Sitting, job: TrainingJob) -> None:
    state = sitting.state
    model = load_model(job.output, memory=False) if sitting.saved else None
    if model:
        print_model(model)
        say("")
    for line in filter(None, (f"This sitting: {state.score}", state.free_run, *state.advice)):
        say(str(line))
    if not state.score.trials and sitting.outside_cues and sitting.outside_cues.unknown:
        found = list_names(list(sitting.outside_cues.unknown), 12)
        say(f"No marker was a known cue ({found}); name the cues with --events CODE=class,...")
    if saved := [job.output] * sitting.saved + sitting.paths:
        say(f"Saved {' and '.join(map(str, saved))}, with {state.score.trials} trials")
    if sitting.failure:
        raise UserError(sitting.failure)
    if not sitting.paths:
        raise UserError("the amplifier sent no samples, so nothing was saved; start it streaming")
    if model and model.scores["fit_for"] == "nothing yet":
        say(f"Next: online-bci train -o NEW.bci --start {quoted([job.output])}")
    elif model:
        say(f"Next: online-bci serve {quoted([job.output])}")
    elif state.trouble:
        raise UserError(f"no model was saved: {state.trouble}")
    elif job.start:
        say("No model was saved, as no trial was finished. The --start model is as it was.")
    else:
        say("No model was saved: the first takes about five trials of each class.")
