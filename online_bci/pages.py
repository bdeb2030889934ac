"""Serving a page to this computer's browser alone, as the console and the board do."""

import logging
import socket
import webbrowser
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import uvicorn
from starlette.datastructures import Headers
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send
from starlette.websockets import WebSocketDisconnect

from online_bci.errors import UserError
from online_bci.processes import in_background

log = logging.getLogger(__name__)

DISCONNECTED = (WebSocketDisconnect, RuntimeError)  # RuntimeError: a send on a closed socket
_LARGEST_MESSAGE = 2**20
# Not from `mimetypes`: the Windows registry may map .js to text/plain.
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_PAGE_POLICY = "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"


def listening_socket(ports: Sequence[int]) -> socket.socket:
    """On loopback, at the first of `ports` that is free."""
    try:
        return socket.create_server(("127.0.0.1", ports[0]))
    except OSError as error:
        if ports[1:]:
            return listening_socket(ports[1:])
        cause = (error.strerror or "").partition(" (")[0]
        raise UserError(f"port {ports[0]} cannot be used ({cause}); choose another") from error


def address_of(listener: socket.socket) -> str:
    return f"http://127.0.0.1:{listener.getsockname()[1]}/"


def static_route(paths: Iterable[Path], name: str) -> Route:
    """Serves these files by their names, and index.html at the root. It must be the last route."""
    files = {path.name: path for path in paths if path.suffix in _TYPES}

    def page(request: Request) -> Response:
        path = files.get(request.path_params["name"] or "index.html")
        return file_response(path, _PAGE_POLICY) if path else missing(name)

    return Route("/{name:path}", page)


def file_response(path: Path, policy: str) -> Response:
    headers = {
        "Content-Security-Policy": policy,
        "X-Content-Type-Options": "nosniff",
        "Cache-Control": "no-store",
    }
    return Response(path.read_bytes(), headers=headers, media_type=_TYPES[path.suffix])


def missing(name: str) -> Response:
    return PlainTextResponse(f"The {name} has no such page.", 404)


def guarded(app: ASGIApp, port: int, name: str) -> ASGIApp:
    """Reject requests with a foreign Host or Origin header.

    Any web site can make a browser call loopback, by DNS rebinding or by a cross-origin request.
    """
    names = ("127.0.0.1", "localhost")
    hosts = {f"{host}:{port}" for host in names} | set(names if port == 80 else ())
    origins = {f"http://{host}" for host in hosts}

    async def guard(scope: Scope, receive: Receive, send: Send) -> None:
        headers = Headers(scope=scope)
        ours = headers.get("host", "").lower() in hosts
        if ours and origins.issuperset(headers.getlist("origin")):
            await app(scope, receive, send)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close"})  # before the handshake, this is a 403
        else:
            refusal = f"The {name} answers only its own page, http://127.0.0.1:{port}/"
            await PlainTextResponse(refusal, 403)(scope, receive, send)

    return guard


@contextmanager
def serving(app: ASGIApp, listener: socket.socket, name: str) -> Iterator[Callable[[], None]]:
    """Serve `app`, guarded, in a thread. Yields a check, which raises if the server has failed."""
    config = uvicorn.Config(
        guarded(app, listener.getsockname()[1], name),
        lifespan="off",
        log_config=None,
        log_level="error",
        proxy_headers=False,
        ws_max_size=_LARGEST_MESSAGE,
        ws_per_message_deflate=False,
        timeout_graceful_shutdown=2,
    )
    server = uvicorn.Server(config)
    failures: list[str] = []
    thread = in_background("web server", lambda: server.run([listener]), failures.append)

    def check() -> None:
        if not thread.is_alive():
            why = failures[0] if failures else "the web server has ended"
            raise UserError(f"{why}; start the {name} again")

    try:
        yield check
    finally:
        server.should_exit = True
        thread.join()


def open_browser(url: str) -> None:
    def attempt() -> None:
        if not webbrowser.open(url):
            log.warning("no browser could be opened; go to %s in yours", url)

    in_background("opening of a browser", attempt)  # opening a text-mode browser blocks
