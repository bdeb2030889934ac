"""Remake the manual's pictures from the real screens, with the simulated person.

python scripts/screenshots.py [SCENE...]

It needs the development tools and Chromium on PATH. Each scene works in an empty temporary folder,
and writes its pictures into docs/pictures. To add one, write a function under `@scene`.
"""

import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright
from rich.console import Console
from rich.text import Text

PICTURES = Path(__file__).resolve().parent.parent / "docs" / "pictures"
COMMAND = (sys.executable, "-m", "online_bci")
WINDOW = {"width": 1280, "height": 720}
PATIENCE_S = 600
SCENES = {}


def scene(function):
    SCENES[function.__name__] = function
    return function


class Studio:
    """A browser, and an empty folder in which commands run."""

    def __init__(self, browser, folder):
        self.folder = folder
        self.browser = browser.new_context(viewport=WINDOW)
        self.browser.set_default_timeout(1000 * PATIENCE_S)

    @contextmanager
    def page_of(self, line):
        """Run `online-bci LINE`, and open the page whose address it prints."""
        # The command opens no window of its own with a "browser" that does nothing.
        env = os.environ | {"BROWSER": f"{shlex.quote(sys.executable)} -c pass %s"}
        options = {"cwd": self.folder, "env": env, "stdout": subprocess.PIPE, "encoding": "utf-8"}
        with subprocess.Popen([*COMMAND, *shlex.split(line)], **options) as process:
            try:
                addresses = (re.search(r"http://[\d.:]+/", said) for said in process.stdout)
                page = self.browser.new_page()
                page.goto(next(filter(None, addresses))[0])
                yield page
            finally:
                process.terminate()

    def shoot(self, name, page, selector=None):
        """Save the window, or only the element that `selector` names, as NAME.png."""
        shown = page.locator(selector or "body")
        for private in (self.folder.parent, Path.home(), Path(sys.prefix), PICTURES.parent.parent):
            if f"{private}{os.sep}" in shown.inner_text():
                sys.exit(f"{name}.png would show the path {private}")
        picture = Image.open(io.BytesIO((shown if selector else page).screenshot()))
        # A palette makes the file a third of the size. This method keeps the rare colours.
        small = picture.convert("RGB").quantize(256, Image.Quantize.FASTOCTREE)
        small.save(PICTURES / f"{name}.png", optimize=True)
        print(f"{name}.png", flush=True)

    def run(self, line, columns=100):
        """Run `online-bci LINE` to its end, and return what a terminal would have shown."""
        env = os.environ | {"FORCE_COLOR": "1", "COLUMNS": str(columns), "PYTHONUTF8": "1"}
        command = [*COMMAND, *shlex.split(line)]
        return subprocess.check_output(command, cwd=self.folder, env=env, encoding="utf-8")

    def terminal(self, name, line, output=None, columns=100):
        """Save `online-bci LINE` with its output. Give the `output` of one that never ends."""
        output = self.run(line, columns) if output is None else output
        console = Console(record=True, width=columns, file=io.StringIO())
        console.print(Text(f"$ online-bci {line}", "bold"), Text.from_ansi(output), sep="\n")
        style = "font: 14px/1.17 'DejaVu Sans Mono', monospace; width: fit-content; padding: 12px"
        frame = f'<pre style="{style}; border: 1px solid #999">{{code}}</pre>'
        page = self.browser.new_page()
        page.set_content(console.export_html(inline_styles=True, code_format=frame))
        self.shoot(name, page, "pre")
        page.close()


@scene
def demo(studio):
    with studio.page_of("demo") as page:
        page.wait_for_selector("#command:has-text('hand')")
        studio.shoot("demo", page)


def main():
    names = sys.argv[1:] or list(SCENES)
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None or not set(names) <= set(SCENES):
        sys.exit(f"{__doc__}\nThe scenes are {', '.join(SCENES)}.")
    PICTURES.mkdir(exist_ok=True)
    with sync_playwright() as playwright:
        for name in names:
            browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu"])
            with tempfile.TemporaryDirectory() as folder, browser:
                SCENES[name](Studio(browser, Path(folder)))


if __name__ == "__main__":
    main()
