"""`online-bci replay`."""

import logging
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from online_bci.acquisition import lsl
from online_bci.acquisition import replay as player
from online_bci.acquisition.lsl import SignalOutlet
from online_bci.cli.options import OneFileOptions, with_groups
from online_bci.errors import UserError
from online_bci.processes import stop_requests

log = logging.getLogger(__name__)


@with_groups
def replay(
    file: Annotated[Path, Argument(metavar="FILE", help="A recording, in any format we read.")],
    name: Annotated[str, Option(help="The stream's name. Cues go to NAME-markers.")] = "replay",
    speed: Annotated[float, Option(metavar="X", help="Times real time.")] = 1.0,
    loop: Annotated[bool, Option("--loop", help="Start again at the end.")] = False,
    wait: Annotated[
        float,
        Option(
            metavar="SECONDS",
            help="Hold the start this long for a first listener, who then misses nothing.",
        ),
    ] = 5.0,
    *,
    reading: OneFileOptions,
) -> None:
    """Send a recording over LSL, in microvolts, as an amplifier would."""
    player.check_speed(speed)
    if not wait >= 0:
        raise UserError(f"--wait {wait:g} is not a number of seconds; use 0 to start at once")
    lsl.load()  # report a missing liblsl before the slow read
    from online_bci.recordings.read import read_recording

    recording = read_recording(file, **reading.keywords())
    with (
        stop_requests() as stop,
        SignalOutlet(
            name,
            recording.channels,
            recording.rate_hz,
            eog=recording.eog,
            origin="simulation" if recording.simulated else "replay",
        ) as outlet,
    ):
        log.info(
            "replaying %s as stream '%s': %d channels at %g Hz, %d cues, %.0f s",
            file,
            name,
            len(recording.channels),
            recording.rate_hz,
            len(recording.cues),
            recording.duration_s,
        )
        player.replay(recording, outlet, stop=stop, speed=speed, loop=loop, wait_s=wait)
