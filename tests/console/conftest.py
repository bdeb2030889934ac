import atexit
import os
import shutil
import socket
from contextlib import suppress

import pytest

from tests.console.rig import CHROMIUM_FLAGS, Console


@pytest.fixture(scope="session")
def chromium():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        missing = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        missing("chromium is not on PATH")
    return path


@pytest.fixture(scope="module")  # Playwright's event loop must not outlast these tests
def browser(chromium):
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=CHROMIUM_FLAGS)
        yield browser
        browser.close()


@pytest.fixture
def page(browser):
    """A tab, in which no script may fail and nothing may be fetched from anywhere else."""
    context = browser.new_context(viewport={"width": 1280, "height": 800})
    context.set_default_timeout(60_000)
    faults, fetched = [], []
    context.on("weberror", lambda error: faults.append(error.error.stack))
    context.on("console", lambda line: "Content Security" in line.text and faults.append(line.text))
    context.on("request", lambda request: fetched.append(request.url))
    yield context.new_page()
    context.close()
    assert faults == []
    assert [url for url in fetched if not url.startswith("http://127.0.0.1:")] == []


@pytest.fixture
def console(tmp_path):
    with Console(tmp_path / "work") as console:
        yield console


@pytest.fixture(scope="session")
def idle_console(tmp_path_factory):
    """For tests that only draw on the page: they start nothing, and leave its folder empty."""
    with Console(tmp_path_factory.mktemp("idle")) as console:
        yield console


def keep_taken(port):
    """Consoles prefer the usual ports, so those of parallel tests would race for them."""
    holder = socket.socket()
    atexit.register(holder.close)
    with suppress(OSError):  # another worker holds it
        holder.bind(("127.0.0.1", port))


keep_taken(5555)
keep_taken(5556)
