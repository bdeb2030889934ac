"""The installed console as a process, a page in Chromium, and a bare WebSocket client."""

import json
import os
import re
import subprocess
import threading
import time
from contextlib import contextmanager

import numpy as np
import psutil
import pyxdf
from websockets.sync.client import connect

from tests.live.rig import Sender
from tests.support import COMMAND

CHROMIUM_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
QUICK = {
    "runs": 1,
    "trials": 2,
    "cross_s": 0.3,
    "imagery_s": 2.6,
    "pause_s": 0.2,
    "jitter_s": 0,
    "break_s": 0,
    "block_s": 0,
}
# A headless tab is never hidden, so this fakes the browser's visibility change.
HIDE = """(hidden) => {
  Object.defineProperty(document, "hidden", { value: hidden, configurable: true });
  document.dispatchEvent(new Event("visibilitychange"));
}"""


class Console:
    def __init__(self, folder, *options, env=None):
        self.folder = folder
        command = [COMMAND, "console", "--no-browser", "--port", "0", "--folder", str(folder)]
        self.process = subprocess.Popen(
            [*command, *options],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            env=env,
        )
        line = self.process.stdout.readline()
        assert line, self.process.communicate()[1]
        self.url, port = re.search(r"http://127\.0\.0\.1:(\d+)/", line).group(0, 1)
        self.port = int(port)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        killed = self.process.poll() is not None
        self.process.terminate()
        try:
            errors = self.process.communicate(timeout=30)[1]
        finally:
            self.process.kill()
        assert "Traceback" not in errors, errors
        assert killed or self.process.returncode == 0

    @contextmanager
    def socket(self, step="connect"):
        with connect(f"ws://127.0.0.1:{self.port}/ws", proxy=None, max_size=None) as socket:
            yield BarePage(socket, step)


class BarePage:
    """Speaks to the console as the page does, with nothing drawn."""

    def __init__(self, socket, step):
        self.socket, self.step, self.state = socket, step, {}

    def tell(self, kind, **fields):
        self.socket.send(json.dumps({"type": kind, **fields}))

    def receive(self):
        message = json.loads(self.socket.recv(60))
        self.state |= message["parts"]
        if message.get("tick"):
            self.tell("seen", time=time.monotonic(), step=self.step)
        return message

    def ask(self, action, **fields):
        self.tell("ask", id=1, action=action, fields=fields)
        while "id" not in (message := self.receive()):
            pass
        return message

    def do(self, action, **fields):
        answer = self.ask(action, **fields)
        assert "error" not in answer, answer["error"]

    def until(self, condition, timeout_s=60):
        deadline = time.monotonic() + timeout_s
        while not (self.state and (value := condition(self.state))):
            assert time.monotonic() < deadline, {**self.state, "traces": None}
            self.receive()
        return value


def set_protocol(page, **changes):
    page.locator("form:visible #protocol-fields details").evaluate("details => details.open = true")
    for name, value in (QUICK | changes).items():
        page.fill(f"#protocol-fields [name={name}]", str(value))


def go_on_until(page, selector):
    """Wait for `selector`, pressing Space whenever a busy machine makes the session pause."""
    deadline = time.monotonic() + 240
    while not page.locator(selector).is_visible():
        assert time.monotonic() < deadline, page.inner_text("#scene")
        if page.locator("#stage[open] #scene[data-kind=paused]").count():
            page.keyboard.press("Space")
        page.wait_for_timeout(100)


def interrupt_a_cue(page, interrupt, words):
    """Call `interrupt` during a cue, and expect a pause that says `words`.

    `interrupt` returns the page to continue with. A busy machine may pause the session first for
    another reason, so this tries several times.
    """
    for _ in range(4):
        go_on_until(page, "#scene[data-kind=cue]")
        page = interrupt(page)
        page.wait_for_selector("#scene:has-text('Paused')")
        if words in (said := page.inner_text("#scene")) and "was dropped" in said:
            return page
    raise AssertionError(said)


def hide(page):
    page.evaluate(HIDE, True)
    page.evaluate(HIDE, False)
    return page


@contextmanager
def sending(labels, make, **options):
    """A real-time amplifier. `make(times)` gives its samples; clear `.on` to silence it."""
    sender, stop = Sender(labels, **options), threading.Event()
    sender.on = threading.Event()
    sender.on.set()

    def send():
        start, count = time.monotonic(), 0
        while not stop.wait(0.04):
            due = int((time.monotonic() - start) * sender.rate_hz)
            if sender.on.is_set() and due > count:
                sender.push(make(np.arange(count, due) / sender.rate_hz), lambda _: None)
            count = due

    thread = threading.Thread(target=send)
    thread.start()
    try:
        yield sender
    finally:
        stop.set()
        thread.join()
        sender.close()


def markers_in(path):
    """The (text, time) pairs of a recording, as pyxdf reads them."""
    streams, _ = pyxdf.load_xdf(path, dejitter_timestamps=False)
    (markers,) = [stream for stream in streams if stream["info"]["type"] == ["Markers"]]
    texts = [text for (text,) in markers["time_series"]]
    return list(zip(texts, markers["time_stamps"], strict=True))


def children_of(console):
    return psutil.Process(console.process.pid).children(recursive=True)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def cut_off(page):
    """The controls and alerts that cannot be seen whole without scrolling."""
    return page.evaluate("""() => {
      scrollTo(0, 0);
      const wanted = "main :is(button, .button, input, select, [role=alert])";
      return [...document.querySelectorAll(wanted)]
        .filter((node) => node.checkVisibility() && !node.closest(".scroll"))
        .filter((node) => {
          const { right, bottom } = node.getBoundingClientRect();
          return right > innerWidth || bottom > innerHeight;
        })
        .map((node) => node.id || node.name || node.textContent);
    }""")


def shoot(page, name):
    """With CONSOLE_SCREENSHOTS set to a folder, keep a picture of this state to look at."""
    if folder := os.environ.get("CONSOLE_SCREENSHOTS"):
        page.screenshot(path=f"{folder}/{name}.png")


def press(page, selector):
    """Reach a control with the Tab key alone, and press it."""
    tab_to(page, selector)
    typed = page.locator(selector).get_attribute("type")
    page.keyboard.press("Space" if typed else "Enter")


def tab_to(page, selector):
    # Imported here, so that the other tests need no Playwright.
    from playwright.sync_api import expect

    target = page.locator(selector)
    expect(target).to_be_enabled()
    expect(target).to_be_visible()
    for _ in range(80):
        if target.evaluate("node => node === document.activeElement"):
            return
        page.keyboard.press("Tab")
    raise AssertionError(f"the keyboard does not reach {selector}")
