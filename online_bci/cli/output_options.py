"""The options that send frames to programs which speak neither ZeroMQ nor LSL."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Annotated

from typer import Option

from online_bci.errors import UserError
from online_bci.frame import Frame
from online_bci.live.outputs.osc import OscOutput
from online_bci.live.outputs.udp import UdpOutput

PANEL = "Outputs"


@dataclass(frozen=True)
class OutputOptions:
    osc: Annotated[
        str | None,
        Option(metavar="HOST:PORT", help="Also send frames as OSC.", rich_help_panel=PANEL),
    ] = None
    udp: Annotated[
        str | None,
        Option(
            metavar="HOST:PORT",
            help="Also send each frame as a JSON datagram, for game engines.",
            rich_help_panel=PANEL,
        ),
    ] = None
    websocket: Annotated[
        int | None,
        Option(
            min=1,
            max=65535,
            metavar="PORT",
            help="Also serve frames to web pages on this machine.",
            rich_help_panel=PANEL,
        ),
    ] = None
    websocket_origin: Annotated[
        list[str] | None,
        Option(
            metavar="ORIGIN",
            help="Admit pages from this site too, as https://games.example.org. May be repeated.",
            rich_help_panel=PANEL,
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
                from online_bci.live.outputs.websocket import WebSocketOutput
            except ImportError as error:
                raise UserError("--websocket needs: pip install 'websockets>=14'") from error
            server = WebSocketOutput(self.websocket, self.websocket_origin or ())
            outputs.append(stack.enter_context(closing(server)))
        elif self.websocket_origin:
            raise UserError("--websocket-origin does nothing without --websocket PORT")
        return outputs
