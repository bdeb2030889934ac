"""Use the installed online-bci on this system, from calibration to a choice, on simulated signal.

python scripts/platforms/check.py [CHECK...]    all of the checks, or those that are named

It needs psutil, and on Windows pynput: there it holds down F20. LSL stays on this machine.
"""

import ctypes
import json
import os
import secrets
import socket
import stat
import subprocess
import sys
import sysconfig
import tempfile
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any
from urllib.request import ProxyHandler, build_opener

import pyxdf
import zmq
from terminals import PATIENCE_S, CheckError, Terminal, require, wait_for
from websockets.sync.client import ClientConnection, connect

from online_bci import Frame, Model, UserError, load_model, save_model
from online_bci.acquisition import lsl
from online_bci.client import Client
from online_bci.engine.model_output import ModelOutput
from online_bci.recordings.simulator import simulate_session, write_fif

COMMAND = Path(sysconfig.get_path("scripts")) / "online-bci"
CLASSES = ("left_hand", "right_hand")
RECORDING, MODEL = "запись 一_raw.fif", "模型 α.bci"
# Thresholds so low that the daemon holds a command nearly all the time.
EAGER = ("--threshold=0.25", "--release=0.01", "--pause=0", "--intent=0", "--force-commands")
PATIENT = ("--signal-timeout", 5)  # a busy machine delays samples
_VK_F20 = 0x83


def started(folder: Path, *arguments: object) -> Terminal:
    return Terminal([COMMAND, *arguments], folder)


def output_of(folder: Path, *arguments: object) -> str:
    """Through a file, which on Windows is written in a code page that lacks our letters."""
    command, log = [*map(str, (COMMAND, *arguments))], folder / f"{arguments[0]}.log"
    with log.open("wb") as file:
        streams = {"stdin": subprocess.DEVNULL, "stdout": file, "stderr": file}
        status = subprocess.call(command, cwd=folder, timeout=2 * PATIENCE_S, **streams)
    output = log.read_text(errors="replace")
    require(status == 0 and "Traceback" not in output, f"{arguments[0]} gave {status}:\n{output}")
    return output


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def new_endpoint() -> str:
    return f"tcp://127.0.0.1:{free_port()}"


def new_stream_name() -> str:
    return f"усилитель {secrets.token_hex(3)}"


def page_at(port: int) -> str | None:
    with suppress(OSError), build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}/") as got:
        return got.read().decode()
    return None


def streams_in(path: Path) -> dict[str, Any]:
    """By their type. Only a recording that was closed has footers."""
    streams, _ = pyxdf.load_xdf(path, synchronize_clocks=False, dejitter_timestamps=False)
    require(streams and all("footer" in each for each in streams), f"{path.name} was not closed")
    return {each["info"]["type"][0]: each for each in streams}


def demo(folder: Path) -> None:
    lines = output_of(folder, "demo", "--no-browser", "--seconds", 2).splitlines()
    decisions = [words[3] for words in map(str.split, lines) if words[1:2] == ["s"]]
    require({*CLASSES, "feet", "tongue"} & {*decisions}, f"the demo decided nothing: {lines}")


def serving(folder: Path) -> None:
    """Calibrate, replay and serve; then subscribers, a replaced model, and closed terminals."""
    output_of(folder, "calibrate", folder / RECORDING, "-o", MODEL, "--report", "отчёт.html")
    model = load_model(folder / MODEL)
    require(model.above_chance, "the model is at chance")
    require(RECORDING in (folder / "отчёт.html").read_text("utf-8"), "the report lacks the name")
    name, endpoint, saved = new_stream_name(), new_endpoint(), folder / "сеанс 1.xdf"
    options = ("--stream", name, "--bind", endpoint, "--watch", "--record", saved, *EAGER, *PATIENT)
    with (
        started(folder, "replay", RECORDING, "--name", name, "--loop") as replay,
        started(folder, "serve", MODEL, *options) as serve,
        Client(endpoint) as client,
    ):
        serve.until("a command", lambda: client.latest().command in CLASSES)
        heard = output_of(folder, "listen", endpoint, "--count", 1).splitlines()
        frames = [json.loads(line) for line in heard if line.startswith("{")]
        require([each["model_id"] for each in frames] == [model.id], f"listen printed {heard}")
        new = replace(model, sharpness=2 * model.sharpness)
        _replace_while_open(folder / MODEL, new)
        serve.until("the new model", lambda: client.latest().model_id == new.id != model.id)
        if sys.platform == "win32":
            _press(folder, endpoint, Terminal.close)
            _press(folder, endpoint, Terminal.log_off)
        serve.close()
        replay.close()
    require(len(streams_in(saved)["EEG"]["time_stamps"]), "serve recorded no signal")


@contextmanager
def _held_open(path: Path) -> Iterator[Callable[[], None]]:
    """Another process has the file open, until the block ends or what it yields is called."""
    code = "import sys; file = open(sys.argv[1], 'rb'); print(flush=True); sys.stdin.read()"
    pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", code, path], **pipes) as holder:
        require(holder.stdout.readline(), f"{path} could not be opened")
        yield holder.stdin.close


def _replace_while_open(path: Path, new: Model) -> None:
    old = path.read_bytes()
    if sys.platform == "win32":  # other systems replace an open file at once
        path.chmod(stat.S_IREAD)
        with _held_open(path), ModelOutput(path) as output:
            for save in (output.save, lambda model: save_model(model, path)):
                try:
                    save(new)
                except UserError as error:
                    kept = Path(str(error).rpartition(" is kept as ")[2])
                    require(load_model(kept).id == new.id, f"the new model was lost: {error}")
                require(path.read_bytes() == old, "an open file was replaced")
        require(not os.access(path, os.W_OK), "the old model is no longer read-only")
    with _held_open(path) as let_go:
        threading.Timer(0.2, let_go).start()
        save_model(new, path)
    require(not [*path.parent.glob("*.partial")], "a partial file was left")


def _press(folder: Path, daemon: str, end: Callable[[Terminal], None]) -> None:
    import ctypes

    def is_down() -> bool:
        return bool(ctypes.WinDLL("user32").GetAsyncKeyState(_VK_F20) & 0x8000)

    keys = [f"{name}=f20" for name in CLASSES]
    with started(folder, "press", *keys, "--endpoint", daemon, "--allow-replay") as press:
        press.until("a key going down", is_down)
        end(press)
    wait_for("the key to come up", lambda: not is_down())


def sitting(folder: Path) -> None:
    """A sitting on a fast replay, whose terminal is closed once it has a first model."""
    name, path, saved = new_stream_name(), folder / "ученик.bci", folder / "урок 1.xdf"
    options = ("--stream", name, "--markers", f"{name}-markers", "--record", saved, *PATIENT)
    with (
        started(folder, "replay", RECORDING, "--name", name, "--loop", "--speed", 5),
        started(folder, "train", "-o", path, *options) as train,
    ):
        train.until("the first fit", path.exists)
        train.close()
        require("earlier refit" not in train.errors, "the last fit failed")
    markers = {text for (text,) in streams_in(saved)["Markers"]["time_series"]}
    require({*CLASSES} <= markers, f"the recording has only the markers {markers}")
    # The last fit follows the end of the recording.
    require(path.stat().st_mtime_ns >= saved.stat().st_mtime_ns, "the last fit was not saved")
    require(load_model(path).scores["n_trials"] >= 8, "the model lacks trials")


def choosing(folder: Path) -> None:
    """Made-up frames follow the board's cues, on a clock of their own, until it has chosen."""
    items, wanted, port, endpoint = ("да", "水", "lights on"), "水", free_port(), new_endpoint()
    with ExitStack() as stack:
        daemon = stack.enter_context(stack.enter_context(zmq.Context()).socket(zmq.PUB))
        daemon.linger = 0
        daemon.bind(frames := new_endpoint())
        options = ("--endpoint", frames, "--bind", endpoint, "--port", port, "--hold", 3)
        choose = stack.enter_context(started(folder, "choose", *items, *options, "--no-browser"))
        client = stack.enter_context(Client(endpoint))
        choose.until("the board's page", lambda: page_at(port))
        page, view, numbers = stack.enter_context(_socket_of(port)), {}, count(1)

        def chosen() -> str | None:
            view.update(json.loads(page.recv(PATIENCE_S)) or {})
            page.send("drawn")  # a board gives cues only while a page draws them
            label = view["prompt"].get(wanted, "rest") if view.get("cued") else "rest"
            shares = dict.fromkeys((*CLASSES, "rest"), 0.05) | {label: 0.9}
            seq = next(numbers)
            timing = (1, "run", seq, "made up", True, 10 * seq, 0.2 * seq)
            daemon.send_string(Frame(*timing, "ok", None, shares, label, None, 0).to_json())
            return client.latest().command

        require(choose.until("a choice", chosen) == wanted, "it chose another item")
        choose.close()


def _socket_of(port: int) -> ClientConnection:
    return connect(f"ws://127.0.0.1:{port}/ws", proxy=None, max_size=None, open_timeout=PATIENCE_S)


class _ConsolePage:
    """Speaks to the console as its page does."""

    def __init__(self, connection: ClientConnection) -> None:
        self._connection, self._parts = connection, {}

    def ask(self, action: str, **fields: object) -> None:
        request = {"type": "ask", "id": 1, "action": action, "fields": fields}
        self._connection.send(json.dumps(request))
        while "id" not in (answer := self._receive()):
            pass
        require("error" not in answer, f"{action} was refused: {answer.get('error')}")

    def until(self, part: str, key: str) -> Any:
        def value() -> Any:
            self._receive()
            found = self._parts.get(part) or {}
            require(not found.get("error"), f"the {part} failed: {found.get('error')}")
            return found.get(key)

        try:
            return wait_for(f"the {part}'s {key}", value)
        except CheckError as error:
            error.add_note(str({each: self._parts.get(each) for each in (part, "decision")}))
            raise

    def _receive(self) -> dict[str, Any]:
        message = json.loads(self._connection.recv(PATIENCE_S))
        self._parts |= message["parts"]
        if message.get("tick"):
            seen = {"type": "seen", "time": time.monotonic(), "step": "use"}
            self._connection.send(json.dumps(seen))
        return message


def console(folder: Path) -> None:
    """Its children calibrate, decode the simulated person and show a board, and end with it."""
    port = free_port()
    options = ("--folder", folder, "--port", port, "--no-browser")
    with started(folder, "console", *options) as terminal:
        require("<html" in terminal.until("its page", lambda: page_at(port)), "that is no page")
        with _socket_of(port) as connection:
            page = _ConsolePage(connection)
            page.ask("calibrate", recordings=[RECORDING], decoder="auto", events="")
            model = page.until("calibration", "result")["model"]
            page.ask("simulate")
            page.ask("serve", model=model, port=free_port(), threshold=None, hold=True)
            page.until("decision", "replayed")  # the daemon has found the simulated amplifier
            page.ask("open_board", board="yes_no")
            page.until("board", "phase")
        terminal.close()


CHECKS = {check.__name__: check for check in (serving, console, sitting, demo, choosing)}


def main() -> None:
    names = sys.argv[1:] or [*CHECKS]
    if not {*names} <= {*CHECKS}:
        sys.exit(f"{__doc__}\nThe checks are {', '.join(CHECKS)}.")
    sys.stdout.reconfigure(errors="backslashreplace")
    if sys.platform == "win32":
        # Wine starts its desktop as a child of whoever first needs it, and a command's children
        # must all end with the command.
        ctypes.WinDLL("user32").GetDesktopWindow()
    lsl.keep_local()
    recording = simulate_session(classes=CLASSES, trials_per_class=14, n_eeg=8, pause_s=3.0)
    with tempfile.TemporaryDirectory(" Проверка 試験", ignore_cleanup_errors=True) as top:
        os.environ.update(dict.fromkeys(("TMPDIR", "TEMP", "TMP"), top))  # the demo works there
        os.chdir(top)  # a model that cannot be saved is kept here
        for name in names:
            Path(top, name).mkdir()
            write_fif(recording, Path(top, name, RECORDING))

        def passes(name: str) -> bool:
            start = time.monotonic()
            try:
                CHECKS[name](Path(top, name))
            except Exception as error:
                told = traceback.format_exception(error)
                print(f"FAILED {name}\n{''.join(told)}", flush=True)
                return False
            print(f"passed {name} ({time.monotonic() - start:.0f} s)", flush=True)
            return True

        with ThreadPoolExecutor(3) as pool:  # they mostly wait
            passed = [*pool.map(passes, names)]
        os.chdir(Path.home())
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
