"""`online-bci press`"""

from typing import Annotated

from typer import Argument, Option

from online_bci.cli.options import AllowReplay, EndpointOption, Keys, subscribed
from online_bci.client import DEFAULT_ENDPOINT
from online_bci.controllers.press import Keyboard, Presser, parse_bindings


def press(
    bindings: Annotated[
        list[str],
        Argument(metavar="CLASS=KEY...", help="As left_hand=left right_hand=ctrl+tab feet=click."),
    ],
    tap: Annotated[
        bool, Option("--tap", help="Tap the key once for each command, and do not hold it.")
    ] = False,
    allow_replay: AllowReplay = False,
    endpoint: EndpointOption = DEFAULT_ENDPOINT,
    keys: Keys = None,
    exit_with_stdin: Annotated[bool, Option("--exit-with-stdin", hidden=True)] = False,
) -> None:
    """Hold a key while its command is held, in whichever window has the focus."""
    names = parse_bindings(bindings)
    keyboard = Keyboard(names.values())
    with subscribed(endpoint, keys, stdin_too=exit_with_stdin) as (client, stop):
        Presser(names, keyboard.hold, tap=tap, allow_replay=allow_replay).run(client, stop)
