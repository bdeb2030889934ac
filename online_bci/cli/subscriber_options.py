"""The options of the commands that subscribe to the daemon, and the client that they describe."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from online_bci.client import Client
from online_bci.errors import UserError
from online_bci.live.stopping import stop_requests

Endpoint = Annotated[str, Argument(help="The daemon's address.")]
Keys = Annotated[
    Path | None, Option(metavar="FOLDER", help="This client's folder, made by 'keys'.")
]
AllowReplay = Annotated[
    bool, Option("--allow-replay", help="Obey a replay or a simulation, and not only a person.")
]


@contextmanager
def subscribed(endpoint: str, keys: Path | None) -> Iterator[tuple[Client, threading.Event]]:
    """A client, and the event that asks a controller to end."""
    try:
        client = Client(endpoint, keys=keys)
    except ValueError as error:
        raise UserError(str(error)) from error
    with client, stop_requests() as stop, ExitStack() as handlers:
        # These end it too: suspended or aborted, it would leave a key down or a robot moving.
        for name in ("SIGTSTP", "SIGQUIT"):
            if number := getattr(signal, name, None):
                before = signal.signal(number, lambda *_: stop.set())
                handlers.callback(signal.signal, number, before)
        yield client, stop
