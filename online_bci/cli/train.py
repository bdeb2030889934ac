"""`online-bci train`."""

import logging
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from online_bci.cli.options import (
    FRAMES_SUFFIXES,
    EogChannels,
    ReadingOptions,
    name_list,
    with_groups,
)
from online_bci.cli.output import progress_bar, say
from online_bci.cli.sitting_options import (
    LiveOptions,
    TrainDecodingOptions,
    TrainingJob,
    TrainProtocolOptions,
)
from online_bci.cli.summaries import print_model
from online_bci.engine.commands import check_budget
from online_bci.engine.model import Model
from online_bci.engine.model_file import save_model
from online_bci.errors import UserError
from online_bci.files import atomic_write, check_output

log = logging.getLogger(__name__)

_FILES_PANEL = "From recordings"


@with_groups
def train(
    output: Annotated[
        Path, Option("--output", "-o", metavar="MODEL.bci", help="Where to keep the newest model.")
    ],
    files: Annotated[list[Path] | None, Argument(metavar="[--from FILE...]", hidden=True)] = None,
    from_files: Annotated[
        bool,
        Option(
            "--from",
            help="Learn from the recordings that follow, with no amplifier.",
            rich_help_panel=_FILES_PANEL,
        ),
    ] = False,
    frames: Annotated[
        Path | None,
        Option(
            metavar="FRAMES.jsonl",
            help="Write the frames, as 'decode' does.",
            rich_help_panel=_FILES_PANEL,
        ),
    ] = None,
    start: Annotated[
        Path | None,
        Option(metavar="OLD.bci", help="Give feedback with this model at once, and learn on."),
    ] = None,
    start_recordings: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE",
            help="For a --start model that keeps no EEG: each recording, or their folder.",
        ),
    ] = None,
    eog_channels: EogChannels = None,
    *,
    live: LiveOptions,
    protocol: TrainProtocolOptions,
    reading: ReadingOptions,
    decoding: TrainDecodingOptions,
) -> None:
    """Train with feedback: the decoder learns while the person does.

    With --markers NAME, the cues come from that LSL marker stream, until Ctrl-C.
    """
    if from_files != bool(files):
        raise UserError("recordings follow --from, as in: train -o me.bci --from run1.edf run2.edf")
    if files and (
        live != LiveOptions() or replace(protocol, classes=None) != TrainProtocolOptions()
    ):
        raise UserError("--from needs no amplifier and shows no cues; drop the options for those")
    if not files and (frames or reading.labels):
        raise UserError("--frames and --labels go with --from; a live sitting's XDF has its frames")
    if start_recordings and not start:
        raise UserError("--start-recordings does nothing without --start OLD.bci")
    if decoding.false_per_minute is not None:
        check_budget(decoding.false_per_minute)
    inputs = [*(files or ()), *reading.files, *filter(None, [start]), *(start_recordings or ())]
    check_output(output, (".bci",), inputs)
    if frames:
        check_output(frames, FRAMES_SUFFIXES, [*inputs, output])

    from online_bci.training.learner import LearnerSettings  # SciPy loads slowly
    from online_bci.training.starting import budget_of, load_start

    classes = protocol.settings().classes if protocol.classes is not None else None
    old = load_start(start, start_recordings or (), reading.events) if start else None
    budget = decoding.false_per_minute or budget_of(old)
    job = TrainingJob(
        output,
        old,
        LearnerSettings(classes, budget, decoding.tolerate_bad),
        tuple(name_list(eog_channels) or ()),
        decoding,
    )
    if files:
        _from_files(job, files, frames, reading.keywords())
    else:
        from online_bci.cli.train_live import train_live

        train_live(job, live, protocol, reading)


def _from_files(
    job: TrainingJob, files: list[Path], frames: Path | None, keywords: dict[str, Any]
) -> None:
    from online_bci.calibration.sources import recordings_of
    from online_bci.training.recorded_sitting import RecordedSitting

    def save(model: Model) -> None:
        save_model(model, job.output)

    start = job.start
    with progress_bar() as progress, ExitStack() as stack:
        recordings = recordings_of(
            files,
            eog_channels=job.eog,
            usual_events=start.events if start else None,
            needed_channels=start.channels if start else (),
            **keywords,
        )
        job.check_options(len(recordings[0].channels))
        recorded = RecordedSitting(
            recordings,
            job.learner,
            start,
            left_out=job.left_out,
            settings_for=job.engine_settings,
            on_fit=save,
        )
        lines = stack.enter_context(atomic_write(frames)) if frames else None
        for done, (path, recording) in enumerate(zip(files, recordings, strict=True)):
            for frame in recorded.frames(recording):
                if frame.seq % 100 == 1:
                    share = (done + frame.time / recording.duration_s) / len(files)
                    progress(f"Learning from {path}", share)
                if lines:
                    lines.write(frame.to_json(file=str(path)).encode() + b"\n")
        progress("Cross-validating", 0.99)
        save(model := recorded.conclude())
    print_model(model)
    say("")
    for line in (f"While it learned: {recorded.scoreboard.score}", *recorded.scoreboard.advice):
        say(line)
    log.info("Saved %s", " and ".join(str(path) for path in (job.output, frames) if path))
