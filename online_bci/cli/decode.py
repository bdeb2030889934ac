"""`online-bci decode`."""

import logging
from pathlib import Path
from typing import Annotated

from typer import Option

from online_bci.cli import options
from online_bci.cli.output import progress_bar
from online_bci.engine.model_file import load_model
from online_bci.files import atomic_write, check_output

log = logging.getLogger(__name__)


def decode(
    model_path: options.ModelPath,
    files: options.Files,
    output: Annotated[
        Path, Option("--output", "-o", metavar="FRAMES.jsonl", help="Where to write the frames.")
    ],
    no_adapt: options.NoAdapt = False,
    threshold: options.Threshold = None,
    release: options.Release = None,
    smoothing: options.Smoothing = None,
    pause: options.Pause = None,
    intent: options.Intent = None,
    force_commands: options.ForceCommands = False,
) -> None:
    """Write the frames that the daemon would publish for recordings, one JSON line each."""
    model = load_model(model_path)
    commands = model.commands.overridden(
        len(model.classes),
        threshold=threshold,
        release=release,
        smoothing_s=smoothing,
        pause_s=pause,
        intent=intent,
    )
    check_output(output, (".jsonl", ".ndjson", ".json"), [model_path, *files])
    if not (model.above_chance or force_commands):
        log.warning("The model is not above chance, so it gives no commands (see --force-commands)")
    count = 0
    with progress_bar() as progress, atomic_write(output) as lines:
        from online_bci.calibration.playback import frames_of
        from online_bci.recordings.read import read_recording

        for done, path in enumerate(files):
            recording = read_recording(path)
            for frame in frames_of(
                model,
                recording,
                adapt=not no_adapt,
                commands=commands,
                force_commands=force_commands,
            ):
                if frame.seq % 1000 == 1:
                    share = (done + frame.time / recording.duration_s) / len(files)
                    progress(f"Decoding {path}", share)
                lines.write(frame.to_json(file=str(path)).encode() + b"\n")
                count += 1
    log.info("Wrote %d frames to %s", count, output)
