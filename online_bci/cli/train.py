"""`online-bci train`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Option

from online_bci.cli.options import (
    FRAMES_SUFFIXES,
    EogChannels,
    ReadingOptions,
    Trust,
    name_list,
    with_groups,
)
from online_bci.cli.sitting_options import (
    FILES_PANEL,
    FromFiles,
    LiveOptions,
    PersonOptions,
    SittingFiles,
    TrainDecodingOptions,
    TrainProtocolOptions,
)
from online_bci.engine.commands import check_budget
from online_bci.engine.model_output import ModelOutput
from online_bci.errors import UserError
from online_bci.files import check_output


@with_groups
def train(
    output: Annotated[
        Path, Option("--output", "-o", metavar="MODEL.bci", help="Where to keep the newest model.")
    ],
    files: SittingFiles = None,
    from_files: FromFiles = False,
    frames: Annotated[
        Path | None,
        Option(
            metavar="FRAMES.jsonl",
            help="Write the frames, as 'decode' does.",
            rich_help_panel=FILES_PANEL,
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
    trust: Trust = False,
    eog_channels: EogChannels = None,
    *,
    who: PersonOptions,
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
    if frames:
        check_output(frames, FRAMES_SUFFIXES, [*inputs, output])
    with ModelOutput(output, inputs) as model_output:
        from online_bci.cli import sittings  # SciPy loads slowly
        from online_bci.training.starting import load_start

        classes = protocol.settings().classes if protocol.classes is not None else None
        old = (
            load_start(start, start_recordings or (), reading.events, trust=trust)
            if start
            else None
        )
        eog = tuple(name_list(eog_channels) or ())
        job = sittings.Job(
            model_output, old, classes, eog, reading, decoding, sittings.confirmed(who, old)
        )
        if files:
            sittings.train_from_recordings(job, files, frames)
        else:
            sittings.train_live(job, live, protocol)
