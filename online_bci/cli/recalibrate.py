"""`online-bci recalibrate`."""

import sys
from contextlib import nullcontext, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Option

from online_bci.cli.calibrate import print_as_json
from online_bci.cli.options import (
    EogChannels,
    Json,
    ModelPath,
    ReadingOptions,
    Trust,
    name_list,
    with_groups,
)
from online_bci.cli.sitting_options import (
    FromFiles,
    LiveOptions,
    PersonOptions,
    RecalibrationOptions,
    SittingFiles,
    TrainDecodingOptions,
)
from online_bci.cli.summaries import print_verdict
from online_bci.engine.commands import check_budget
from online_bci.engine.model_output import ModelOutput
from online_bci.errors import UserError


@with_groups
def recalibrate(
    model: ModelPath,
    files: SittingFiles = None,
    from_files: FromFiles = False,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="NEW.bci",
            help="Where to save it. By default it replaces MODEL.bci, and a copy is kept.",
        ),
    ] = None,
    accept_mirrored: Annotated[
        bool, Option("--accept-mirrored", help="Learn, even if left and right seem exchanged.")
    ] = False,
    eog_channels: EogChannels = None,
    json: Json = False,
    trust: Trust = False,
    *,
    who: PersonOptions,
    live: LiveOptions,
    protocol: RecalibrationOptions,
    reading: ReadingOptions,
    decoding: TrainDecodingOptions,
) -> None:
    """Renew a model for today, from a minute of doing nothing and six trials of each class."""
    if from_files != bool(files):
        raise UserError("recordings follow --from, as in: recalibrate me.bci --from today.edf")
    usual = RecalibrationOptions()
    if files and (live != LiveOptions() or protocol != usual):
        raise UserError("--from needs no amplifier and shows no cues; drop the options for those")
    if not files and reading.labels:
        raise UserError("--labels goes with --from")
    if not files and reading.markers and replace(protocol, imagery=usual.imagery) != usual:
        raise UserError(
            "with --markers the other program gives the cues; drop the protocol's options, "
            "but for --imagery"
        )
    if decoding.false_per_minute is not None:
        check_budget(decoding.false_per_minute)
    from online_bci.cli import recalibrating, sittings  # SciPy loads slowly
    from online_bci.training.starting import load_start

    if not model.is_file():  # before the output is claimed, which would make its folder
        load_start(model)
    with ModelOutput(output or model, [*(files or ()), *reading.files]) as model_output:
        old = load_start(model, recalibration=True, trust=trust)
        eog = tuple(name_list(eog_channels) or ())
        who = sittings.confirmed(who, old)
        job = sittings.Job(model_output, old, None, eog, reading, decoding, who)
        run = recalibrating.Recalibration(job, model, protocol, accept_mirrored=accept_mirrored)
        with redirect_stdout(sys.stderr) if json else nullcontext():
            new = run.from_files(files) if files else run.live(live)
    if json:
        print_as_json(new or old)
    elif new:
        print_verdict(new.scores)
