"""Starting the console, and taking it down with all that it started."""

import logging
import math
import threading
import time
import webbrowser
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import uvicorn

from online_bci.console.app import application
from online_bci.console.daemon_view import DaemonView
from online_bci.console.desk import Desk
from online_bci.console.folder import Folder
from online_bci.console.ports import listening_socket
from online_bci.console.watcher import CueOf
from online_bci.live.stopping import stop_requests

log = logging.getLogger(__name__)

_USUAL_PORT = 8750
_LARGEST_MESSAGE = 2**20


@dataclass(frozen=True)
class Running:
    """A daemon that is already running, which the console shows from the start."""

    endpoint: str
    model_path: Path
    cue_of: CueOf | None = None  # to show the cue beside the decision


def run_console(
    folder: Path,
    *,
    port: int | None = None,
    browser: bool = True,
    seconds: float | None = None,
    running: Running | None = None,
    on_ready: Callable[[str], None] | None = None,
) -> None:
    """Serve the page until Ctrl-C, SIGTERM or `seconds`. `on_ready` is given its address."""
    with (
        stop_requests() as stop,
        listening_socket([_USUAL_PORT, 0] if port is None else [port]) as listener,
    ):
        port, working = listener.getsockname()[1], Folder(folder)
        daemon = (
            DaemonView(running.endpoint, running.model_path, running.cue_of) if running else None
        )
        with closing(Desk(working, daemon)) as desk, ThreadPoolExecutor(1) as worker:
            config = uvicorn.Config(
                application(desk, worker, port),
                lifespan="off",
                log_config=None,
                log_level="error",
                proxy_headers=False,
                ws_max_size=_LARGEST_MESSAGE,
                ws_per_message_deflate=False,
                timeout_graceful_shutdown=2,
            )
            server = uvicorn.Server(config)
            thread = threading.Thread(target=server.run, args=([listener],), name="web")
            thread.start()
            try:
                url = f"http://127.0.0.1:{port}/"
                if on_ready:
                    on_ready(url)
                if browser:  # in a thread, as opening a text-mode browser blocks
                    threading.Thread(target=_open, args=(url,), daemon=True).start()
                until = time.monotonic() + (math.inf if seconds is None else seconds)
                while thread.is_alive() and not stop.is_set() and time.monotonic() < until:
                    time.sleep(0.05)
            finally:
                server.should_exit = True
                thread.join()


def _open(url: str) -> None:
    if not webbrowser.open(url):
        log.warning("no browser could be opened; go to %s in yours", url)
