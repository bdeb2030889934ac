"""`online-bci record`."""

import logging
import threading
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated

from typer import Option

from online_bci.acquisition.lsl import Stream, Wanted, choose_stream
from online_bci.acquisition.recorder import check_new_recording
from online_bci.cli.cue_screen import cue_screen
from online_bci.cli.options import (
    ChannelNames,
    EogChannels,
    Host,
    SourceId,
    StreamName,
    name_list,
    with_groups,
)
from online_bci.cli.output import say
from online_bci.cli.sitting_options import ProtocolOptions
from online_bci.errors import UserError
from online_bci.files import dated
from online_bci.processes import stop_requests
from online_bci.recordings.channels import list_names
from online_bci.training.cue_loop import Capture, CueLoop, SignalSink, await_signal, present
from online_bci.training.protocol import ProtocolSettings

log = logging.getLogger(__name__)


@with_groups
def record(
    output: Annotated[
        Path, Option("--output", "-o", metavar="SESSION.xdf", help="A new file for the recording.")
    ],
    stream: StreamName = None,
    host: Host = None,
    source_id: SourceId = None,
    channel_names: ChannelNames = None,
    eog_channels: EogChannels = None,
    markers: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="Show no cues: record those of another program's marker stream, until Ctrl-C.",
        ),
    ] = None,
    *,
    protocol: ProtocolOptions,
) -> None:
    """Record a cued calibration session from an amplifier, as XDF."""
    settings = protocol.settings()
    if markers and settings != ProtocolSettings():
        raise UserError(
            "with --markers the other program gives the cues; drop the protocol's options"
        )
    output = dated(output)
    check_new_recording(output)
    amplifier, cues = find_amplifier(Wanted(stream, host, source_id), markers, channel_names)
    with (
        stop_requests() as stop,
        Capture(
            output,
            amplifier,
            classes=None if cues else settings.classes,
            markers=cues,
            channel_names=name_list(channel_names),
            eog=name_list(eog_channels) or (),
        ) as capture,
    ):
        length = "until Ctrl-C" if cues else f"for about {settings.duration_s / 60:.1f} min"
        log.info("Recording %s to %s, %s", amplifier, output, length)
        if cues:
            await_signal(capture)
            relay(capture, stop)
        else:
            loop = CueLoop(settings, capture)
            with cue_screen(settings) as screen:
                present(loop, screen, stop)
    if capture.failure:
        raise UserError(capture.failure)
    if not capture.recorded_s:
        raise UserError(f"{amplifier} sent no samples, so nothing was saved; start it streaming")
    if cues:
        counts = [f"{text} ({count})" for text, count in capture.relayed.most_common()]
        found = f"these markers: {list_names(counts, 12)}" if counts else "no markers"
    else:
        found = f"{loop.schedule.trials_done} of {settings.n_trials} trials"
    saved = quoted(capture.paths)
    say(f"Saved {saved}: {capture.recorded_s:.0f} s of signal, with {found}")
    say(f"Next: online-bci calibrate {saved} -o models/me.bci")


def find_amplifier(
    wanted: Wanted, markers: str | None, channel_names: str | None
) -> tuple[Stream, Stream | None]:
    """The amplifier, and the stream of `markers` if one is named."""
    amplifier = choose_stream(wanted)
    cues = choose_stream(Wanted(markers), markers=True) if markers else None
    if not (channel_names or any(amplifier.labels)):
        log.warning("%s does not name its channels; --channel-names does that", amplifier)
    return amplifier, cues


def quoted(paths: Iterable[Path]) -> str:
    return " ".join(f'"{path}"' if " " in str(path) else str(path) for path in paths)


def relay(
    capture: SignalSink, stop: threading.Event, tick: Callable[[], None] = lambda: None
) -> None:
    """Wait for Ctrl-C, logging when the signal is lost and when it returns."""
    receiving = True
    while not (stop.is_set() or capture.failure):
        if capture.receiving != receiving:
            receiving = not receiving
            if receiving:
                log.info("The signal is back")
            else:
                log.warning("No signal from the amplifier; waiting for it (Ctrl-C stops and saves)")
        tick()
        time.sleep(0.05)
