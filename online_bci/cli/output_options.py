"""The options that send frames to programs which speak neither ZeroMQ nor LSL."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Annotated

from typer import Option

from online_bci.frame import Frame
from online_bci.live.outputs.osc import OscOutput

PANEL = "Outputs"


@dataclass(frozen=True)
class OutputOptions:
    osc: Annotated[
        str | None,
        Option(metavar="HOST:PORT", help="Also send frames as OSC.", rich_help_panel=PANEL),
    ] = None

    def open(self, stack: ExitStack, classes: Sequence[str]) -> list[Callable[[Frame], None]]:
        """The outputs that were asked for. `stack` closes them."""
        outputs: list[Callable[[Frame], None]] = []
        if self.osc is not None:
            outputs.append(stack.enter_context(closing(OscOutput(self.osc, classes))))
        return outputs
