"""`online-bci choose`."""

import logging
import threading
import time
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from online_bci.board.board_file import SHIPPED, Board, board_of, read_board
from online_bci.board.loop import Loop
from online_bci.board.relay import Relay
from online_bci.board.server import Pages
from online_bci.board.session import ACTIONS, BoardSettings, Session
from online_bci.cli.options import AllowReplay, EndpointOption, subscribed, with_groups
from online_bci.cli.output import say
from online_bci.cli.serve import OutputOptions, log_from_a_thread
from online_bci.client import CLIENT_SECRET_FILE, DEFAULT_ENDPOINT
from online_bci.controllers.choice import LIMITS, ChoiceSettings
from online_bci.controllers.press import Keyboard
from online_bci.errors import UserError
from online_bci.live.outputs import LslOutput, encode
from online_bci.live.zeromq import open_publisher
from online_bci.pages import address_of, listening_socket, open_browser, serving
from online_bci.processes import Pipe, in_background, starter

log = logging.getLogger(__name__)

CHOICES_ENDPOINT = "tcp://127.0.0.1:5556"
_USUAL_PORT = 8751
_REPORT_S = 0.03
_PACE, _OUTPUTS = "Pace", "Outputs"


def _seconds(help: str, panel: str = _PACE) -> Any:
    return Option(metavar="SECONDS", help=help, rich_help_panel=panel)


def _range(setting: str) -> str:
    return "from {:g} to {:g}".format(*LIMITS[setting])


@with_groups
def choose(
    items: Annotated[
        list[str] | None,
        Argument(metavar="ITEM...", help="From 2 to 16, as yes no water 'lights on'."),
    ] = None,
    *,
    board: Annotated[
        str | None,
        Option(metavar="FILE.toml", help=f"For ITEM...: a file, {' or '.join(SHIPPED)}."),
    ] = None,
    endpoint: EndpointOption = DEFAULT_ENDPOINT,
    keys: Annotated[
        list[Path] | None,
        Option(
            metavar="FOLDER",
            help="Made by 'keys': a client's folder to read the daemon's frames, or a daemon's to "
            "encrypt the choices. Give it twice for both.",
        ),
    ] = None,
    allow_replay: AllowReplay = False,
    port: Annotated[
        int | None,
        Option(
            min=0, max=65535, metavar="N", help="The page's port. By default 8751, or a free one."
        ),
    ] = None,
    no_browser: Annotated[
        bool, Option("--no-browser", help="Only print the page's address.")
    ] = False,
    look: Annotated[
        float, _seconds(f"To find one's item, between cues: {_range('look_s')}.")
    ] = ChoiceSettings.look_s,
    imagine: Annotated[
        float, _seconds(f"The length of a cue: {_range('imagine_s')}.")
    ] = ChoiceSettings.imagine_s,
    caution: Annotated[
        float,
        Option(
            metavar="FACTOR",
            help=f"Higher gives fewer false choices, and slower true ones: {_range('caution')}.",
            rich_help_panel=_PACE,
        ),
    ] = ChoiceSettings.caution,
    sleep_after: Annotated[
        float, _seconds("Go to sleep when nobody has tried for this long.")
    ] = BoardSettings.sleep_after_s,
    asleep: Annotated[
        bool, Option("--asleep", help="Start asleep.", rich_help_panel=_PACE)
    ] = False,
    bind: Annotated[
        str, Option(metavar="ENDPOINT", help="Where to publish choices.", rich_help_panel=_OUTPUTS)
    ] = CHOICES_ENDPOINT,
    hold: Annotated[float, _seconds("How long a chosen item is the command.", _OUTPUTS)] = 0.4,
    lsl_out: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="Also send probabilities as LSL stream NAME, and choices as NAME-markers.",
            rich_help_panel=_OUTPUTS,
        ),
    ] = None,
    other_outputs: OutputOptions,
    control: Annotated[bool, Option("--control", hidden=True)] = False,  # for the console
) -> None:
    """Choose among items on a board in the browser, and publish each choice as a command."""
    pipe = starter() if control else None
    if not 0.2 <= hold <= 3:  # the longest ends before the next cue
        raise UserError(f"--hold {hold:g} is not between 0.2 and 3 seconds")
    for setting, value in (("look_s", look), ("imagine_s", imagine), ("caution", caution)):
        if not LIMITS[setting][0] <= value <= LIMITS[setting][1]:
            flag = f"--{setting.removesuffix('_s')}"
            raise UserError(f"{flag} is {value:g}; give a number {_range(setting)}")
    if not sleep_after > 0:
        raise UserError(f"--sleep-after is {sleep_after:g}; give a time above 0")
    if _on_loopback(bind) == _on_loopback(endpoint):
        raise UserError(f"--bind {bind} is the daemon's own address; choose another port")
    settings = BoardSettings(ChoiceSettings(look, imagine, caution), asleep, sleep_after)
    shown, keyboard = _board(items, board)
    client_keys, own_keys = _sorted_keys(keys or [])
    with ExitStack() as stack:
        client, stop = stack.enter_context(subscribed(endpoint, client_keys))
        outputs = other_outputs.open(stack, shown.commands)
        publisher = stack.enter_context(open_publisher(bind, own_keys))
        if lsl_out is not None:
            outputs.append(LslOutput(lsl_out, shown.commands, 0.0))
        pages, ports = Pages(), [_USUAL_PORT, 0] if port is None else [port]
        listener = stack.enter_context(listening_socket(ports))
        url = address_of(listener)
        check = stack.enter_context(serving(pages.application(), listener, "board"))
        address = publisher.last_endpoint.decode(errors="replace")  # type: ignore[union-attr]
        if pipe:
            pipe.send("ready", url=url, endpoint=address)
            _converse(pipe, pages, stop)
        else:
            say(f"The board is at {url} (Ctrl-C ends it)")
        stack.enter_context(log_from_a_thread())
        log.info("publishing choices on %s", address)
        if not no_browser:
            open_browser(url)
        Loop(
            Session(shown, settings),
            Relay(shown.commands, hold),
            pages,
            [lambda frame: publisher.send(encode(frame)), *outputs],
            keyboard=keyboard,
            allow_replay=allow_replay,
        ).run(client, stop, check)


def _board(items: list[str] | None, name: str | None) -> tuple[Board, Keyboard | None]:
    """A board with no keys needs neither pynput nor a desktop."""
    if bool(items) == (name is not None):
        raise UserError("give items, as 'choose yes no', or else a board, as '--board everyday'")
    if name is None:
        return board_of(items or []), None
    keyboard = cache(Keyboard)
    board = read_board(name, lambda key: keyboard().add(key))
    return board, keyboard() if keyboard.cache_info().currsize else None


def _sorted_keys(folders: list[Path]) -> tuple[Path | None, Path | None]:
    """The client's folder and the daemon's, told apart by what they hold."""
    clients = [folder for folder in folders if (folder / CLIENT_SECRET_FILE).exists()]
    daemons = [folder for folder in folders if folder not in clients]
    if len(clients) > 1 or len(daemons) > 1:
        raise UserError("--keys takes one client's folder and one daemon's, as 'keys' made them")
    return next(iter(clients), None), next(iter(daemons), None)


def _on_loopback(endpoint: str) -> str:
    for host in ("localhost", "0.0.0.0", "*"):
        endpoint = endpoint.replace(f"//{host}:", "//127.0.0.1:")
    return endpoint


def _converse(pipe: Pipe, pages: Pages, stop: threading.Event) -> None:
    """Send the parent each new view, and take its actions. In threads, as a pipe may block."""

    def listen() -> None:
        for message in pipe.messages(attachments=False):
            if message["type"] in ACTIONS:
                pages.actions.put(message["type"])
        stop.set()

    def report() -> None:
        sent: dict[str, Any] = {}
        while not stop.is_set():
            if (view := pages.view) != sent:
                pipe.send("state", **(sent := view))
            time.sleep(_REPORT_S)

    in_background("control channel", listen, lambda _: stop.set())
    in_background("report to the console", report, lambda _: stop.set())
