"""`online-bci serve`."""

import logging
import queue
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from logging.handlers import QueueHandler, QueueListener
from pathlib import Path
from typing import Annotated

from typer import Option

from online_bci.cli import options, stream_options
from online_bci.client import DEFAULT_ENDPOINT
from online_bci.engine.engine import Engine
from online_bci.engine.model_file import load_model
from online_bci.errors import UserError
from online_bci.frame import Frame
from online_bci.live import lsl
from online_bci.live.daemon import Daemon
from online_bci.live.discovery import Wanted
from online_bci.live.health import Health
from online_bci.live.outputs import LslOutput, OscOutput
from online_bci.live.publisher import open_publisher
from online_bci.live.search import Search
from online_bci.live.stopping import stop_requests
from online_bci.live.wiring import Hints, parse_unit

_AMPLIFIER, _OUTPUTS = stream_options.PANEL, "Outputs"

log = logging.getLogger(__name__)


def serve(
    model_path: options.ModelPath,
    stream: stream_options.StreamName = None,
    host: stream_options.Host = None,
    source_id: stream_options.SourceId = None,
    channel_names: stream_options.ChannelNames = None,
    unit: Annotated[
        str | None,
        Option(
            metavar="V|mV|uV|NUMBER",
            help="The stream's unit, or the microvolts in one count. By default it is inferred.",
            rich_help_panel=_AMPLIFIER,
        ),
    ] = None,
    signal_timeout: Annotated[
        float,
        Option(
            metavar="SECONDS",
            help="Send no_signal after this long without samples. Raise it for long chunks.",
            rich_help_panel=_AMPLIFIER,
        ),
    ] = 0.25,
    bind: Annotated[
        str, Option(metavar="ENDPOINT", help="Where to publish frames.", rich_help_panel=_OUTPUTS)
    ] = DEFAULT_ENDPOINT,
    keys: Annotated[
        Path | None,
        Option(
            metavar="FOLDER",
            help="The daemon's folder, made by 'keys': encrypt frames and admit only its clients.",
            rich_help_panel=_OUTPUTS,
        ),
    ] = None,
    lsl_out: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="Also send probabilities as LSL stream NAME, and commands as NAME-markers.",
            rich_help_panel=_OUTPUTS,
        ),
    ] = None,
    osc: Annotated[
        str | None,
        Option(metavar="HOST:PORT", help="Also send frames as OSC.", rich_help_panel=_OUTPUTS),
    ] = None,
    record: Annotated[
        Path | None,
        Option(metavar="FILE.xdf", help="Save the signal and frames.", rich_help_panel=_OUTPUTS),
    ] = None,
    no_adapt: options.NoAdapt = False,
    threshold: options.Threshold = None,
    release: options.Release = None,
    smoothing: options.Smoothing = None,
    pause: options.Pause = None,
    intent: options.Intent = None,
    force_commands: options.ForceCommands = False,
    log_every: Annotated[
        float, Option(metavar="SECONDS", help="Log frames, losses and latency; 0 for never.")
    ] = 60.0,
    exit_with_stdin: Annotated[
        bool,
        Option(
            "--exit-with-stdin",
            help="Stop when standard input closes, as it does when a parent program ends.",
        ),
    ] = False,
) -> None:
    """Decode a live LSL stream, and publish a frame for every tenth sample over ZeroMQ."""
    if not 0.01 <= signal_timeout <= 60:
        raise UserError(f"--signal-timeout {signal_timeout:g} is not between 0.01 and 60 seconds")
    if not log_every >= 0:
        raise UserError(f"--log-every {log_every:g} is not a number of seconds; use 0 for never")
    if lsl_out is not None and lsl_out == stream:
        raise UserError(f"--lsl-out {lsl_out} is the amplifier's own name; choose another")
    hints = Hints(options.name_list(channel_names), None if unit is None else parse_unit(unit))
    with ExitStack() as stack:
        model = load_model(model_path)
        commands = model.commands.overridden(
            len(model.classes),
            threshold=threshold,
            release=release,
            smoothing_s=smoothing,
            pause_s=pause,
            intent=intent,
        )
        engine = Engine(model, adapt=not no_adapt, commands=commands, force_commands=force_commands)
        health = Health(log_every, lsl.now())
        # Only now: on Windows, a library can hang in loading while standard input is being read.
        stop = stack.enter_context(stop_requests(stdin_too=exit_with_stdin))
        outputs: list[Callable[[Frame], None]] = []
        if osc is not None:
            outputs.append(stack.enter_context(closing(OscOutput(osc, model.classes))))
        publisher = stack.enter_context(open_publisher(bind, keys))
        if lsl_out is not None:
            outputs.append(LslOutput(lsl_out, model))
        recorder = None
        if record is not None:
            from online_bci.live.recorder.recorder import Recorder

            recorder = stack.enter_context(Recorder(record, frames=True))

        stack.enter_context(_log_from_a_thread())
        if not model.above_chance:
            outcome = "commands are forced" if force_commands else "it gives no commands"
            log.warning("%s is not above chance: %s (see --force-commands)", model_path, outcome)
        address = publisher.last_endpoint.decode(errors="replace")  # type: ignore[union-attr]
        log.info("publishing %s on %s", ", ".join(model.classes), address)
        search = stack.enter_context(closing(Search(model, Wanted(stream, host, source_id), hints)))
        Daemon(
            engine,
            search,
            publisher.send,
            health,
            silence_s=signal_timeout,
            outputs=outputs,
            recorder=recorder,
        ).run(stop)
        log.info("stopped")


@contextmanager
def _log_from_a_thread() -> Iterator[None]:
    """A terminal that is paused, or a pipe that is full, must not hold up a frame."""
    package = logging.getLogger("online_bci")
    handlers, lines = package.handlers, queue.SimpleQueue[logging.LogRecord]()
    listener = QueueListener(lines, *handlers)
    package.handlers = [QueueHandler(lines)]
    listener.start()
    try:
        yield
    finally:
        package.handlers = handlers
        listener.stop()
