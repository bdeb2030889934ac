"""Remake the manual's pictures from the real screens, with the simulated person.

python scripts/screenshots.py [SCENE...]

It needs the development tools and Chromium on PATH. Each scene works in an empty temporary folder,
and writes its pictures into docs/pictures. To add one, write a function under `@scene`.
"""

import csv
import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from itertools import product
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
        done = subprocess.run(command, cwd=self.folder, env=env, capture_output=True, check=False)
        if done.returncode:
            sys.exit(done.stderr.decode())
        return done.stdout.decode()

    def terminal(self, name, line, output=None, columns=100, program="online-bci"):
        """Save `online-bci LINE` with its output. Give the `output` of one that never ends."""
        output = self.run(line, columns) if output is None else output
        console = Console(record=True, width=columns, file=io.StringIO())
        console.print(
            Text(f"$ {program} {line}" if program else line, "bold"),
            Text.from_ansi(output),
            sep="\n",
        )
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


def sit_until(page, selector):
    """Wait for `selector`, and press Space whenever a busy computer has paused the cues."""
    for _ in range(10 * 2 * PATIENCE_S):
        if page.locator(selector).is_visible():
            return
        if page.locator("#stage[open] #scene[data-kind=paused]").count():
            page.keyboard.press("Space")
        page.wait_for_timeout(100)
    sys.exit(f"{selector} never came. The page says: {page.inner_text('body')}")


def press(page, words):
    """Click by the words that the manual gives, so that a renamed button fails the scene."""
    named = {"name": words, "exact": True}
    page.get_by_role("button", **named).or_(page.get_by_role("link", **named)).first.click()


def first_day(studio, page):
    page.wait_for_selector("#morning-first-day .primary")
    studio.shoot("carer-first-day", page)
    press(page, "Go to Connect")
    page.get_by_role("button", name="Simulated person").click()
    page.wait_for_selector("#head .good")
    page.wait_for_timeout(5000)  # for the traces to fill their box
    studio.shoot("carer-connect", page)
    press(page, "Next: Train")
    page.locator("#classes").get_by_text("Left hand").click()
    page.wait_for_selector("#plan:has-text('80 trials')")
    studio.shoot("carer-train", page)
    page.get_by_label("Runs", exact=True).fill("2")
    page.fill("[name=targets]", "2")
    press(page, "Start training")
    sit_until(page, "#train-verdict")
    studio.shoot("carer-verdict", page, "#trained")
    press(page, "Next: Keys or a board")
    press(page, "Choose…")
    page.get_by_label("Choose on a board").check()
    studio.shoot("carer-output", page, "#morning-output")
    press(page, "Save")
    page.wait_for_selector("#morning-start")


def morning(studio, page):
    page.wait_for_selector("#morning-start")
    studio.shoot("carer-start", page)
    press(page, "Start")
    press(page, "Stop and save")
    page.wait_for_selector("#morning-again")
    studio.shoot("carer-problem", page)
    press(page, "Try again")
    sit_until(page, "#morning-board")
    studio.shoot("carer-in-control", page)
    with page.context.expect_page() as opened:
        press(page, "Open the board")
    board = opened.value
    board.click("#centre")
    board.wait_for_selector("#chosen:not(:empty)")
    board.wait_for_selector("body[data-phase=look]")
    studio.shoot("board", board)


@scene
def carer(studio):
    """The steps of docs/carer.md. They take a quarter of an hour, as the cues run in real time."""
    for day in (first_day, morning):
        with studio.page_of("console --person Ana") as page:
            day(studio, page)


@scene
def maker(studio):
    """The steps of docs/maker.md, on its ports. `listen` needs a POSIX terminal to draw on."""
    import pty

    examples = PICTURES.parent.parent / "scripts" / "examples"
    files = partial(SimpleHTTPRequestHandler, directory=examples / "web")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "encoding": "utf-8"}
    line = "demo --bind tcp://127.0.0.1:5555 --udp 127.0.0.1:5556 --websocket 5557"
    command = [sys.executable, examples / "wheelchair.py", "--allow-replay"]
    with subprocess.Popen(command, **pipes) as chair:
        with studio.page_of(line) as console, ThreadingHTTPServer(("127.0.0.1", 0), files) as web:
            console.close()
            ours, theirs = pty.openpty()
            env = os.environ | {"TERM": "xterm-256color", "COLUMNS": "80"}
            with subprocess.Popen([*COMMAND, "listen"], stdout=theirs, env=env) as listen:
                os.close(theirs)
                drawn = b""
                # Each drawing begins by erasing the one before, line by line.
                while not (held := re.search(rb"\[2K((?:(?!\[2K).)*hand\S*)\r\x1b", drawn, re.S)):
                    drawn = drawn[-4096:] + os.read(ours, 4096)
                listen.kill()
            os.close(ours)
            studio.terminal("maker-listen", "listen", held[1].decode().replace("\r", ""))

            threading.Thread(target=web.serve_forever, daemon=True).start()
            game = studio.browser.new_page()
            game.set_viewport_size({"width": 800, "height": 480})
            game.goto(f"http://127.0.0.1:{web.server_port}")
            game.wait_for_selector("#ball.moving")
            studio.shoot("maker-game", game)
            game.close()
            web.shutdown()

            lines = [chair.stdout.readline()]
            print(file=chair.stdin, flush=True)
            while not re.search(r"turn [+-]0\.[1-5]", lines[-1]):
                lines.append(chair.stdout.readline())
                if "disarmed" in lines[-1]:  # a busy computer has held up the frames
                    time.sleep(1.5)
                    print(file=chair.stdin, flush=True)
                    del lines[1:]
        while "disarmed" not in lines[-1]:
            lines.append(chair.stdout.readline())
    shown = "".join([*lines[:5], "...\n", *lines[-3:]]).rstrip()
    studio.terminal(
        "maker-drive", "scripts/examples/wheelchair.py --allow-replay", shown, program="python"
    )


@scene
def researcher(studio):
    """The steps of docs/researcher.md, with FIF files for its recordings."""
    from online_bci.recordings.simulator import simulate_session, write_fif

    def simulate(name, **options):
        hands = ("left_hand", "right_hand")
        write_fif(simulate_session(classes=hands, n_eeg=8, **options), studio.folder / name)

    simulate("session.fif", trials_per_class=40)
    simulate("live.fif", session=1, trials_per_class=10, runs=1, block_s=0)
    for name in ("pipeline.py", "compare.py"):
        shutil.copy(PICTURES.parent.parent / "scripts" / "examples" / name, studio.folder)
    studio.terminal("researcher-inspect", "inspect session.fif")
    line = "calibrate session.fif -o models/mine.bci --decoder pipeline.py:make --band 8,30"
    studio.terminal("researcher-calibrate", line)

    studio.run("evaluate models/mine.bci live.fif --trust --trials trials.csv")
    rows = csv.DictReader((studio.folder / "trials.csv").read_text("utf-8-sig").splitlines())
    columns = ("trial", "onset_s", "cue", "decision", "command", "delay_s", "why_no_command")
    cells = [columns, *([row[key] for key in columns] for row in list(rows)[:8])]
    shown = "\n".join("".join(f"{cell:13}" for cell in row).rstrip() for row in cells)
    studio.terminal("researcher-trials", "trials.csv", shown, program=None)

    for person, run in product(range(1, 5), (1, 2)):
        simulate(f"sub-0{person}_run-{run}.fif", person=person, session=run, block_s=0)
    subprocess.run([sys.executable, "compare.py", "sub-*.fif"], cwd=studio.folder, check=True)
    shutil.copy(studio.folder / "comparison.png", PICTURES / "researcher-compare.png")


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
