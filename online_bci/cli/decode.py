"""`online-bci decode`."""

import logging
from pathlib import Path
from typing import Annotated

from typer import Option

from online_bci.cli import options
from online_bci.cli.decoding_options import DecodingOptions
from online_bci.cli.options import SignalOptions, with_groups
from online_bci.cli.output import progress_bar
from online_bci.engine.model_file import load_model
from online_bci.files import atomic_write, check_output

log = logging.getLogger(__name__)


@with_groups
def decode(
    model_path: options.ModelPath,
    files: options.Files,
    output: Annotated[
        Path, Option("--output", "-o", metavar="FRAMES.jsonl", help="Where to write the frames.")
    ],
    trust: options.Trust = False,
    *,
    reading: SignalOptions,
    decoding: DecodingOptions,
) -> None:
    """Write the frames that the daemon would publish for recordings, one JSON line each."""
    model = load_model(model_path, trust=trust)
    settings = decoding.for_engine(model)
    check_output(output, options.FRAMES_SUFFIXES, [model_path, *files])
    count = 0
    with progress_bar() as progress, atomic_write(output) as lines:
        from online_bci.calibration.evaluate import frames_of
        from online_bci.recordings.read import read_signal

        for done, path in enumerate(files):
            recording = read_signal(path, needed_channels=model.channels, **reading.keywords())
            for frame in frames_of(model, recording, settings):
                if frame.seq % 1000 == 1:
                    share = (done + frame.time / recording.duration_s) / len(files)
                    progress(f"Decoding {path}", share)
                lines.write(frame.to_json(file=str(path)).encode() + b"\n")
                count += 1
    log.info("Wrote %d frames to %s", count, output)
