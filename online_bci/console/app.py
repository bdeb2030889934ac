"""The web application: static files, reports and the WebSocket, behind a Host and Origin check."""

from concurrent.futures import Executor
from contextlib import suppress
from pathlib import Path

from starlette.applications import Starlette
from starlette.datastructures import Headers
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route, WebSocketRoute
from starlette.types import ASGIApp, Receive, Scope, Send
from starlette.websockets import WebSocket

from online_bci.console.desk import Desk
from online_bci.console.tab import Tab
from online_bci.errors import UserError

_STATIC = Path(__file__).with_name("static")
# Not from `mimetypes`: the Windows registry may map .js to text/plain.
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_PAGE_POLICY = "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
_REPORT_POLICY = (
    "sandbox; default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'self'"
)


def application(desk: Desk, worker: Executor, port: int) -> ASGIApp:
    """`worker` carries out the pages' requests, and must take them one at a time."""
    files = {path.name: path for path in _STATIC.iterdir() if path.suffix in _TYPES}

    def page(request: Request) -> Response:
        path = files.get(request.path_params["name"] or "index.html")
        return _file(path, _PAGE_POLICY) if path else _missing()

    def report(request: Request) -> Response:
        with suppress(UserError, OSError):
            path = desk.folder.path(request.query_params.get("file", ""))
            if path.suffix == ".html" and path.is_file():
                return _file(path, _REPORT_POLICY)
        return _missing()

    async def socket(websocket: WebSocket) -> None:
        await Tab(websocket, desk, worker).run()

    routes = [WebSocketRoute("/ws", socket), Route("/report", report), Route("/{name:path}", page)]
    return _guarded(Starlette(routes=routes), port)


def _guarded(app: ASGIApp, port: int) -> ASGIApp:
    """Reject requests with a foreign Host or Origin header.

    Any web site can make a browser call loopback, by DNS rebinding or by a cross-origin request.
    """
    names = ("127.0.0.1", "localhost")
    hosts = {f"{name}:{port}" for name in names} | set(names if port == 80 else ())
    origins = {f"http://{host}" for host in hosts}

    async def guard(scope: Scope, receive: Receive, send: Send) -> None:
        headers = Headers(scope=scope)
        ours = headers.get("host", "").lower() in hosts
        if ours and origins.issuperset(headers.getlist("origin")):
            await app(scope, receive, send)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close"})  # before the handshake, this is a 403
        else:
            refusal = f"The console answers only its own page, http://127.0.0.1:{port}/"
            await PlainTextResponse(refusal, 403)(scope, receive, send)

    return guard


def _file(path: Path, policy: str) -> Response:
    headers = {
        "Content-Security-Policy": policy,
        "X-Content-Type-Options": "nosniff",
        "Cache-Control": "no-store",
    }
    return Response(path.read_bytes(), headers=headers, media_type=_TYPES[path.suffix])


def _missing() -> Response:
    return PlainTextResponse("The console has no such page.", 404)
