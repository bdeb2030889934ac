"""Options of the commands that subscribe to the daemon, and opening a client with them."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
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
    with client, stop_requests(controller=True) as stop:
        yield client, stop
