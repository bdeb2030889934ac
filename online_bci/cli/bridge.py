"""`online-bci bridge`."""

import logging
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from online_bci.acquisition import lsl
from online_bci.acquisition.boards import Address, find_board, list_boards, load
from online_bci.acquisition.bridge import Bridge
from online_bci.cli import options
from online_bci.cli.output import print_json, print_table
from online_bci.errors import UserError
from online_bci.processes import stop_requests

log = logging.getLogger(__name__)


def _where(metavar: str, text: str, **limits: Any) -> Any:
    return Option(metavar=metavar, help=text, rich_help_panel="Where the board is", **limits)


def bridge(
    *,
    board: Annotated[
        str | None, Option(metavar="NAME", help="As in --list. 'synthetic' needs no hardware.")
    ] = None,
    name: Annotated[
        str | None, Option(metavar="STREAM", help="The stream's name; by default the board's.")
    ] = None,
    channel_names: Annotated[
        str | None,
        Option(metavar="A,B,...", help="The electrode on each input, in order; - leaves one out."),
    ] = None,
    rate: Annotated[
        float | None, Option(metavar="HZ", help="The true rate, if BrainFlow's is wrong.")
    ] = None,
    serial_port: Annotated[str | None, _where("PORT", "As COM3 or /dev/ttyUSB0.")] = None,
    mac_address: Annotated[str | None, _where("ADDRESS", "Its Bluetooth address.")] = None,
    serial_number: Annotated[
        str | None, _where("TEXT", "Or its Bluetooth name, as Muse-1A2B.")
    ] = None,
    ip_address: Annotated[str | None, _where("ADDRESS", "For boards on WiFi.")] = None,
    ip_port: Annotated[int | None, _where("PORT", "A free local port.", min=1, max=65535)] = None,
    other_info: Annotated[
        str | None, _where("TEXT", "BrainFlow's other_info. A Ganglion's is fw:auto by default.")
    ] = None,
    file: Annotated[Path | None, _where("PATH", "For 'playback': a file by BrainFlow.")] = None,
    master_board: Annotated[str | None, _where("NAME", "The board that made that signal.")] = None,
    list_: Annotated[
        bool,
        Option(
            "--list", envvar="ONLINE_BCI_BRIDGE_LIST", help="List the boards, and what each needs."
        ),
    ] = False,
    json: Annotated[bool, Option("--json", help="Give the list as JSON.")] = False,
    verbose: Annotated[bool, Option("--verbose", help="Show BrainFlow's own log.")] = False,
    exit_with_stdin: Annotated[
        bool, Option("--exit-with-stdin", help="Stop when standard input closes.")
    ] = False,
) -> None:
    """Send a headset (OpenBCI, Unicorn, Muse, Neurosity...) over LSL, through BrainFlow."""
    if list_:
        _print_boards(json)
        return
    if board is None:
        raise UserError("give --board NAME; 'online-bci bridge --list' shows the names")
    chosen = find_board(board)
    address = Address(
        serial_port, mac_address, serial_number, ip_address, ip_port, other_info, file, master_board
    )
    stream = chosen.name if name is None else name
    sender = Bridge(chosen, address, stream, options.name_list(channel_names), rate)
    if verbose:
        load().BoardShim.enable_dev_board_logger()
    # Load it first: on Windows, loading a DLL can hang while another thread reads standard input.
    lsl.load()
    with stop_requests(stdin_too=exit_with_stdin) as stop:
        log.info("connecting to board '%s'", chosen.name)
        sender.run(stop)
    log.info("the board is free")


def _print_boards(as_json: bool) -> None:
    boards = list_boards()
    if as_json:
        print_json([asdict(board) for board in boards])
        return
    rows = [
        (
            b.name,
            len(b.channels) or "",
            f"{b.rate_hz:g}" if b.rate_hz else "",
            " ".join(b.needs),
            " ".join(b.takes),
        )
        for b in boards
    ]
    print_table(("Board", "Channels", "Hz", "Needs", "May take"), rows)
