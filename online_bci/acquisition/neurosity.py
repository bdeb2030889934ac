"""Telling Neurosity's headsets apart.

Each broadcasts to the whole network. With no serial number BrainFlow takes the samples of all of
them, and never says whose they are.
"""

import re
import socket
import time

from online_bci.errors import UserError

_PORT = 9000
_ADDRESS = re.compile(rb"/neurosity/notion/([\w-]+)/raw\0")  # of an OSC message, in a bundle too
_WAIT_S = 5.0  # as long as BrainFlow waits
_OTHERS_S = 0.5


def sole_device(board: str, port: int | None = None) -> str:
    """The id of the one headset that is sending. UserError if there is none, or several."""
    found: set[str] = set()
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as listener:
        try:
            listener.bind(("", port or _PORT))
        except OSError as error:
            raise UserError(
                f"board '{board}' sends to UDP port {port or _PORT}, which cannot be opened "
                f"({error.strerror}); close the program that uses it"
            ) from error
        listener.settimeout(0.1)
        until = time.monotonic() + _WAIT_S
        while time.monotonic() < until:
            try:
                heard = {name.decode() for name in _ADDRESS.findall(listener.recv(65536))}
            except TimeoutError:
                continue
            if heard and not found:
                until = time.monotonic() + _OTHERS_S
            found |= heard
    if not found:
        raise UserError(
            f"board '{board}' sent nothing in {_WAIT_S:g} s; check that it is on this network "
            "with its OSC switched on, and any firewall"
        )
    if len(found) > 1:
        raise UserError(
            f"several Neurosity headsets are sending ({', '.join(sorted(found))}); choose yours "
            "with --serial-number"
        )
    return found.pop()
