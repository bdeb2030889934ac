"""`online-bci serve`."""

import logging
import queue
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from logging.handlers import QueueHandler, QueueListener
from pathlib import Path
from typing import Annotated

from typer import Option

from online_bci.acquisition import lsl
from online_bci.acquisition.lsl import Wanted
from online_bci.acquisition.wiring import Hints, parse_unit
from online_bci.awake import KeepAwake
from online_bci.cli import options
from online_bci.cli.decoding_options import DecodingOptions
from online_bci.cli.options import (
    AMPLIFIER_PANEL,
    ChannelNames,
    Host,
    SourceId,
    StreamName,
    Unit,
    with_groups,
)
from online_bci.client import DEFAULT_ENDPOINT
from online_bci.decoders.estimator import TOO_SLOW
from online_bci.engine.engine import Engine
from online_bci.engine.model import Model
from online_bci.engine.model_file import load_model
from online_bci.engine.pipeline import EngineSettings
from online_bci.errors import UserError
from online_bci.files import dated
from online_bci.frame import Frame
from online_bci.live.control import Changes, Control, version_of
from online_bci.live.daemon import Daemon, DaemonSettings
from online_bci.live.outputs import LslOutput, OscOutput, UdpOutput
from online_bci.live.zeromq import open_publisher
from online_bci.processes import starter, stop_requests

log = logging.getLogger(__name__)

_OUTPUTS_PANEL = "Outputs"


@dataclass(frozen=True)
class OutputOptions:
    """For programs that speak neither ZeroMQ nor LSL."""

    osc: Annotated[
        str | None,
        Option(
            metavar="HOST:PORT", help="Also send frames as OSC.", rich_help_panel=_OUTPUTS_PANEL
        ),
    ] = None
    udp: Annotated[
        str | None,
        Option(
            metavar="HOST:PORT",
            help="Also send each frame as a JSON datagram, for game engines.",
            rich_help_panel=_OUTPUTS_PANEL,
        ),
    ] = None
    websocket: Annotated[
        int | None,
        Option(
            min=1,
            max=65535,
            metavar="PORT",
            help="Also serve frames to web pages on this machine.",
            rich_help_panel=_OUTPUTS_PANEL,
        ),
    ] = None
    websocket_origin: Annotated[
        list[str] | None,
        Option(
            metavar="ORIGIN",
            help="Admit pages from this site too, as https://games.example.org. May be repeated.",
            rich_help_panel=_OUTPUTS_PANEL,
        ),
    ] = None

    def open(self, stack: ExitStack, classes: Sequence[str]) -> list[Callable[[Frame], None]]:
        """The outputs that were asked for. `stack` closes them."""
        outputs: list[Callable[[Frame], None]] = []
        if self.osc is not None:
            outputs.append(stack.enter_context(closing(OscOutput(self.osc, classes))))
        if self.udp is not None:
            outputs.append(stack.enter_context(closing(UdpOutput(self.udp))))
        if self.websocket is not None:
            try:
                from online_bci.live.websocket import WebSocketOutput
            except ImportError as error:
                raise UserError("--websocket needs: pip install 'websockets>=14'") from error
            server = WebSocketOutput(self.websocket, self.websocket_origin or ())
            outputs.append(stack.enter_context(closing(server)))
        elif self.websocket_origin:
            raise UserError("--websocket-origin does nothing without --websocket PORT")
        return outputs


@with_groups
def serve(
    model_path: options.ModelPath,
    *,
    stream: StreamName = None,
    host: Host = None,
    source_id: SourceId = None,
    channel_names: ChannelNames = None,
    unit: Unit = None,
    rate: Annotated[
        float | None,
        Option(
            metavar="HZ",
            help="The stream's true rate, where it declares a wrong one.",
            rich_help_panel=AMPLIFIER_PANEL,
        ),
    ] = None,
    first_uid: Annotated[str | None, Option(hidden=True)] = None,  # the console's choice
    signal_timeout: Annotated[
        float,
        Option(
            metavar="SECONDS",
            help="Send no_signal after this long without samples. Raise it for long chunks.",
            rich_help_panel=AMPLIFIER_PANEL,
        ),
    ] = 0.25,
    bind: Annotated[
        str,
        Option(metavar="ENDPOINT", help="Where to publish frames.", rich_help_panel=_OUTPUTS_PANEL),
    ] = DEFAULT_ENDPOINT,
    keys: Annotated[
        Path | None,
        Option(
            metavar="FOLDER",
            help="The daemon's folder, made by 'keys': encrypt frames and admit only its clients.",
            rich_help_panel=_OUTPUTS_PANEL,
        ),
    ] = None,
    lsl_out: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="Also send probabilities as LSL stream NAME, and commands as NAME-markers.",
            rich_help_panel=_OUTPUTS_PANEL,
        ),
    ] = None,
    other_outputs: OutputOptions,
    record: Annotated[
        Path | None,
        Option(
            metavar="FILE.xdf",
            help="Save the signal and frames. {date} in the name becomes the date and time.",
            rich_help_panel=_OUTPUTS_PANEL,
        ),
    ] = None,
    markers: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="With --record, also save this LSL marker stream: the cues for 'evaluate'.",
            rich_help_panel=_OUTPUTS_PANEL,
        ),
    ] = None,
    watch: Annotated[
        bool, Option("--watch", help="Take up the model file anew whenever it is replaced.")
    ] = False,
    trust: options.Trust = False,
    control: Annotated[
        bool,
        Option(
            "--control",
            help="Take a new budget or dropped channels as lines of JSON on standard input, and "
            "stop at its end. Answers and the log go to standard output.",
        ),
    ] = False,
    decoding: DecodingOptions,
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
    pipe = starter() if control else None
    if not 0.01 <= signal_timeout <= 60:
        raise UserError(f"--signal-timeout {signal_timeout:g} is not between 0.01 and 60 seconds")
    if not log_every >= 0:
        raise UserError(f"--log-every {log_every:g} is not a number of seconds; use 0 for never")
    if lsl_out is not None and lsl_out == stream:
        raise UserError(f"--lsl-out {lsl_out} is the amplifier's own name; choose another")
    if markers is not None and record is None:
        raise UserError("--markers does nothing without --record FILE.xdf")
    if lsl_out is not None and markers == f"{lsl_out}-markers":
        raise UserError(
            f"--markers {markers} holds this daemon's own commands; name the cues' stream"
        )
    unit_uv = None if unit is None else parse_unit(unit)
    hints = Hints(options.name_list(channel_names), unit_uv, rate)
    wanted = Wanted(stream, host, source_id, first_uid)
    with ExitStack() as stack:
        version = version_of(model_path)
        model = load_model(model_path, memory=False, trust=trust)
        engine = Engine(model, settings=decoding.for_engine(model))
        if model.scores.get("too_slow"):
            log.warning("At calibration %s", TOO_SLOW)
        lsl.load()
        stop = stack.enter_context(stop_requests(stdin_too=exit_with_stdin and not control))
        outputs = other_outputs.open(stack, model.classes)
        publisher = stack.enter_context(open_publisher(bind, keys))
        if lsl_out is not None:
            outputs.append(LslOutput(lsl_out, model.classes, 1 / model.layout.hop_s))
        recorder = None
        if record is not None:
            from online_bci.acquisition.recorder import Recorder

            recorder = stack.enter_context(Recorder(dated(record), frames=True))

        stack.enter_context(log_from_a_thread())
        address = publisher.last_endpoint.decode(errors="replace")  # type: ignore[union-attr]
        log.info("publishing %s on %s", ", ".join(model.classes), address)
        log.info("model %s, %s", model.id, model.whose)
        if recorder and markers is not None:
            from online_bci.acquisition.markers import MarkerRelay

            stack.enter_context(MarkerRelay(markers, recorder))
        stack.enter_context(KeepAwake())
        daemon = Daemon(
            engine,
            DaemonSettings(wanted, hints, signal_timeout, log_every),
            publish=publisher.send,
            outputs=outputs,
            recorder=recorder,
        )

        def settings_for(new: Model, changes: Changes) -> EngineSettings:
            if new.classes != model.classes and lsl_out:
                raise UserError("it has other classes, and --lsl-out goes by their order")
            return _changed(decoding, changes).for_engine(new)

        changer = Control(daemon, engine, settings_for)
        if watch:
            stack.enter_context(changer.watching(model_path, version, trust=trust))
        if pipe:
            pipe.send("ready", endpoint=address)
            changer.obey(pipe, stop)
        daemon.run(stop)
        log.info("stopped")


def _changed(given: DecodingOptions, changes: Changes) -> DecodingOptions:
    if changes.false_per_minute is not None:
        given = replace(given, false_per_minute=changes.false_per_minute, threshold=None)
    if changes.drop_channels is not None:
        given = replace(given, drop_channels=",".join(changes.drop_channels))
    return given


class _Queued(QueueHandler):
    def prepare(self, record: logging.LogRecord) -> logging.LogRecord:
        """Unlike the base class, keep a traceback apart from its message."""
        record.msg, record.args = record.getMessage(), None
        return record


@contextmanager
def log_from_a_thread() -> Iterator[None]:
    """A terminal that is paused, or a pipe that is full, must not hold up a frame."""
    package = logging.getLogger("online_bci")
    handlers, lines = package.handlers, queue.SimpleQueue[logging.LogRecord]()
    listener = QueueListener(lines, *handlers)
    package.handlers = [_Queued(lines)]
    listener.start()
    try:
        yield
    finally:
        package.handlers = handlers
        listener.stop()
