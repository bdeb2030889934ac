"""Opening a listening socket on loopback."""

import socket
from collections.abc import Sequence

from online_bci.errors import UserError


def listening_socket(ports: Sequence[int]) -> socket.socket:
    """On loopback, at the first of `ports` that is free."""
    try:
        return socket.create_server(("127.0.0.1", ports[0]))
    except OSError as error:
        if ports[1:]:
            return listening_socket(ports[1:])
        cause = (error.strerror or "").partition(" (")[0]
        raise UserError(f"port {ports[0]} cannot be used ({cause}); choose another") from error
