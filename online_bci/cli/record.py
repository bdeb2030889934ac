"""`online-bci record`."""

import logging
import threading
import time
from pathlib import Path
from typing import Annotated

from typer import Option

from online_bci.cli.cue_screen import cue_screen
from online_bci.cli.options import name_list
from online_bci.cli.output import say
from online_bci.cli.stream_options import ChannelNames, Host, SourceId, StreamName
from online_bci.errors import UserError
from online_bci.live.lsl.discovery import Wanted, choose_stream
from online_bci.live.stopping import stop_requests
from online_bci.recordings.channels import list_names
from online_bci.sessions.capture import Capture
from online_bci.sessions.cue_loop import CueLoop, await_signal, present
from online_bci.sessions.cued_protocol import ProtocolSettings
from online_bci.sessions.recorder import check_new_recording, dated

log = logging.getLogger(__name__)

_PROTOCOL = "The protocol"
_USUAL = ProtocolSettings()


def _seconds(help: str, *names: str, envvar: str | None = None) -> object:
    return Option(*names, envvar=envvar, metavar="SECONDS", help=help, rich_help_panel=_PROTOCOL)


def record(
    output: Annotated[
        Path, Option("--output", "-o", metavar="SESSION.xdf", help="A new file for the recording.")
    ],
    stream: StreamName = None,
    host: Host = None,
    source_id: SourceId = None,
    channel_names: ChannelNames = None,
    eog_channels: Annotated[
        str | None,
        Option(
            metavar="NAME,...", help="The EOG channels, where the amplifier does not mark them."
        ),
    ] = None,
    markers: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="Show no cues: record those of another program's marker stream, until Ctrl-C.",
        ),
    ] = None,
    classes: Annotated[
        str,
        Option(
            metavar="NAME,...",
            help="left_hand, right_hand, feet, tongue, both_hands, rest, or names of your own.",
            rich_help_panel=_PROTOCOL,
        ),
    ] = ",".join(_USUAL.classes),
    runs: Annotated[
        int, Option(metavar="N", help="Runs, with breaks between.", rich_help_panel=_PROTOCOL)
    ] = _USUAL.runs,
    trials: Annotated[
        int, Option(metavar="N", help="Trials of each class in a run.", rich_help_panel=_PROTOCOL)
    ] = _USUAL.trials,
    cross: Annotated[float, _seconds("The cross before each cue.")] = _USUAL.cross_s,
    imagery: Annotated[float, _seconds("From the cue to the pause.")] = _USUAL.imagery_s,
    pause: Annotated[float, _seconds("The shortest pause after a trial.")] = _USUAL.pause_s,
    jitter: Annotated[float, _seconds("The most that is added to a pause.")] = _USUAL.jitter_s,
    break_: Annotated[
        float, _seconds("Between runs.", "--break", envvar="ONLINE_BCI_RECORD_BREAK")
    ] = _USUAL.break_s,
    block: Annotated[float, _seconds("Each of the three eye blocks; 0 for none.")] = _USUAL.block_s,
    idle: Annotated[
        float | None,
        _seconds("Each of the two stretches of doing nothing; 0 for none. By default as --block."),
    ] = None,
    seed: Annotated[
        int | None,
        Option(metavar="N", help="Fix the order of the trials.", rich_help_panel=_PROTOCOL),
    ] = None,
) -> None:
    """Record a cued calibration session from an amplifier, as XDF."""
    names = tuple(name_list(classes) or ())
    settings = ProtocolSettings(
        names, runs, trials, cross, imagery, pause, jitter, break_, block, seed, idle
    )
    if markers and settings != _USUAL:
        raise UserError(
            "with --markers the other program gives the cues; drop the protocol's options"
        )
    output = dated(output)
    check_new_recording(output)
    amplifier = choose_stream(Wanted(stream, host, source_id))
    cues = choose_stream(Wanted(markers), markers=True) if markers else None
    if not (channel_names or any(amplifier.labels)):
        log.warning("%s does not name its channels; --channel-names does that", amplifier)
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
            _relay(capture, stop)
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
    saved = " ".join(f'"{path}"' if " " in str(path) else str(path) for path in capture.paths)
    say(f"Saved {saved}: {capture.recorded_s:.0f} s of signal, with {found}")
    say(f"Next: online-bci calibrate {saved} -o models/me.bci")


def _relay(capture: Capture, stop: threading.Event) -> None:
    receiving = True
    while not (stop.is_set() or capture.failure):
        if capture.receiving != receiving:
            receiving = not receiving
            if receiving:
                log.info("The signal is back")
            else:
                log.warning("No signal from the amplifier; waiting for it (Ctrl-C stops and saves)")
        time.sleep(0.05)
