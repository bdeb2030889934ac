"""The options of the commands that subscribe to the daemon."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from online_bci.client import Client
from online_bci.errors import UserError

Endpoint = Annotated[str, Argument(help="The daemon's address.")]
Keys = Annotated[
    Path | None, Option(metavar="FOLDER", help="This client's folder, made by 'keys'.")
]
AllowReplay = Annotated[
    bool, Option("--allow-replay", help="Obey a replay or a simulation, and not only a person.")
]


def connect(endpoint: str, keys: Path | None) -> Client:
    try:
        return Client(endpoint, keys=keys)
    except ValueError as error:
        raise UserError(str(error)) from error
