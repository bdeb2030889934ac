"""`online-bci keys`"""

from pathlib import Path
from typing import Annotated

from typer import Argument

from online_bci.cli.output import print_facts, say


def keys(
    folder: Annotated[Path, Argument(metavar="FOLDER", help="Where the keys go.")],
    clients: Annotated[
        list[str], Argument(metavar="CLIENT...", help="A name for each subscriber, such as chair.")
    ],
) -> None:
    """Make keys that encrypt the frames and admit only the clients that you name.

    Run it again on the same folder to add clients. No key is ever overwritten.
    """
    from online_bci.live.zeromq import ALLOWED_FOLDER, DAEMON_FOLDER, make_keys

    make_keys(folder, clients)
    daemon = folder / DAEMON_FOLDER
    uses = {str(daemon): "stays with the daemon: give it to 'serve --keys'"}
    for name in clients:
        uses[str(folder / name)] = "goes to that client: give it to 'listen --keys' or the Client"
    print_facts(uses)
    say(f"To shut a client out, delete its file in {daemon / ALLOWED_FOLDER} and restart 'serve'.")
