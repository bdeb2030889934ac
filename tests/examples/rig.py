"""The C# files under Mono, and the web example in Chromium."""

import shutil
import socket
import subprocess
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

from tests.console.rig import CHROMIUM_FLAGS
from tests.subscribing import need, running
from tests.support import ROOT

EXAMPLES = ROOT / "scripts/examples"
WATCH = """async (port) => {
  const { BciClient } = await import("./online-bci.js");
  window.bci = new BciClient(`ws://127.0.0.1:${port}`);
  window.watched = { command: null };
  setInterval(() => {
    const { command } = bci.latest();
    if (command !== watched.command) watched = { command, changedAt: Date.now() };
  }, 5);
}"""


def free_udp_port():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def csharp_game(folder, port, *options):
    need(shutil.which("mcs") and shutil.which("mono"), "Mono and its compiler (mono-mcs)")
    sources = [*EXAMPLES.glob("unity/*.cs"), ROOT / "tests/examples/Game.cs"]
    subprocess.run(["mcs", "-warnaserror", f"-out:{folder / 'game.exe'}", *sources], check=True)
    with running("mono", folder / "game.exe", port, *options) as game:
        game.expect("stop: no_signal")
        yield game


class _Files(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@contextmanager
def web_page(port):
    """The example game, with a second client as `bci`, whose command is followed in `watched`."""
    from playwright.sync_api import sync_playwright

    need(path := shutil.which("chromium") or shutil.which("chromium-browser"), "Chromium")
    files, faults = partial(_Files, directory=EXAMPLES / "web"), []
    with ThreadingHTTPServer(("127.0.0.1", 0), files) as site, sync_playwright() as playwright:
        threading.Thread(target=site.serve_forever, daemon=True).start()
        try:
            page = playwright.chromium.launch(executable_path=path, args=CHROMIUM_FLAGS).new_page()
            page.set_default_timeout(60_000)
            page.on("pageerror", faults.append)
            page.goto(f"http://127.0.0.1:{site.server_port}/?port={port}")
            page.evaluate(WATCH, port)
            yield page
        finally:
            site.shutdown()
    assert not faults
