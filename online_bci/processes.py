"""Child processes that end with their parent, and stopping when asked."""

import json
import logging
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from online_bci.errors import UserError

log = logging.getLogger(__name__)

# Turning Ctrl-C, SIGTERM and a parent's death into a flag that the main loop looks at.

_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")  # the last two: a closed terminal
_CONTROLLER_SIGNALS = ("SIGTSTP", "SIGQUIT")


@contextmanager
def stop_requests(
    *, stdin_too: bool = False, controller: bool = False
) -> Iterator[threading.Event]:
    """An event that a signal sets; with `stdin_too`, the end of standard input also does.

    Ctrl-Z ends a `controller` too: suspended, it would leave a key down or a robot moving.
    The main thread must poll it: were it inside `wait`, the handler could deadlock on its lock.
    """
    stop = threading.Event()
    names = _SIGNALS + (_CONTROLLER_SIGNALS if controller else ())
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) is signal.SIG_IGN:
        numbers.remove(signal.SIGHUP)  # under nohup
    before = {number: signal.signal(number, lambda *_: stop.set()) for number in numbers}
    if stdin_too:
        threading.Thread(target=_set_at_end, args=(_take_stdin(), stop), daemon=True).start()
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _take_stdin() -> int:
    """Move standard input to a descriptor of our own, and leave the null device in its place.

    On Windows a library looks at standard input as it loads, and hangs while that is being read.
    """
    with Path(os.devnull).open("rb") as nothing:
        ours = os.dup(0)
        os.dup2(nothing.fileno(), 0)
    return ours


def _set_at_end(descriptor: int, stop: threading.Event) -> None:
    with suppress(OSError):
        while os.read(descriptor, 4096):  # a file object would hold a lock that the exit needs
            pass
    stop.set()


# A child process that ends with the console, however the console ends.


class Child:
    """Runs a module, which must stop at the end of its standard input.

    The system closes that pipe even if this process is killed. `on_line` gets all that the child
    prints, from another thread.
    """

    def __init__(
        self,
        module: str,
        arguments: Sequence[str],
        on_line: Callable[[str], None],
        folder: Path | None = None,
    ) -> None:
        # The user's ONLINE_BCI_SERVE_* variables would change our daemon without the page knowing.
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("ONLINE_BCI_SERVE_")}
        self._process = subprocess.Popen(
            # -P: a Python file in the working folder must not shadow a library.
            [sys.executable, "-P", "-m", module, *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            cwd=folder,
            env=inherited | {"PYTHONIOENCODING": "utf-8"},
            encoding="utf-8",
            errors="replace",
        )
        self._reader = threading.Thread(target=self._read, args=(on_line,), daemon=True)
        self._reader.start()

    @property
    def ended(self) -> bool:
        """True once it has exited, and all its lines have been passed on."""
        return not self._reader.is_alive()

    def close(self, grace_s: float = 5.0) -> None:
        assert self._process.stdin
        self._process.stdin.close()
        self._reader.join(grace_s)
        self._process.kill()
        self._reader.join()

    def _read(self, on_line: Callable[[str], None]) -> None:
        assert self._process.stdout
        with self._process.stdout as lines:
            for line in lines:
                on_line(line.rstrip())
        self._process.wait()


# An `online-bci` command run as a child process, with its warnings and its last error.

_WARNINGS_KEPT = 3


class CommandProcess:
    """Each of `options` is passed as --name=value, unless it is None or empty."""

    title = "command"

    def __init__(self, arguments: Sequence[str], options: Mapping[str, object]) -> None:
        self.warnings: list[str] = []
        self._last_line = self._error = ""
        flags = [
            f"--{name.replace('_', '-')}={value}"
            for name, value in options.items()
            if value not in (None, "")
        ]
        self._child = Child("online_bci", [*arguments, "--exit-with-stdin", *flags], self._on_line)

    @property
    def last_words(self) -> str | None:
        """Why it has ended; None while it runs."""
        if not self._child.ended:
            return None
        words = self._error or self._last_line.partition("error: ")[2]
        return words or f"The {self.title}'s process has ended."

    def close(self) -> None:
        self._child.close()

    def _on_line(self, line: str) -> None:
        self._last_line = line
        if line.startswith("error: "):  # a native library may still print after it
            self._error = line.removeprefix("error: ")
        elif line.startswith("warning: "):
            self.warnings = [*self.warnings, line.removeprefix("warning: ")][-_WARNINGS_KEPT:]


# Slow work in a process of its own, so that the page and the decoder run on.

_MOST_WARNINGS = 20


class Job:
    """Runs `module`, which calls `worker.work`, and merges the JSON updates that it prints.

    The job has succeeded if an update had a `result`.
    """

    def __init__(
        self, title: str, module: str, task: dict[str, Any], folder: Path, **state: Any
    ) -> None:
        self._title = title
        self._state: dict[str, Any] = state | {"log": []}
        self._child = Child(module, [json.dumps(task)], self._on_line, folder)

    @property
    def busy(self) -> bool:
        return not self._child.ended

    def view(self) -> dict[str, Any]:
        lost = "ended without a result, perhaps for lack of memory; see the terminal."
        busy = self.busy  # read first: once it is False, the state is final
        view = self._state | {"busy": busy}
        return view if busy or "result" in view else {"error": f"{self._title} {lost}"} | view

    def close(self) -> None:
        self._child.close(grace_s=1.0)

    def _on_line(self, line: str) -> None:
        try:
            news = dict(json.loads(line))
        except (ValueError, TypeError):
            log.warning("%s: %s", self._title.lower(), line)
            return
        if "warning" in news:
            news = {"log": [*self._state["log"], news["warning"]][:_MOST_WARNINGS]}
        self._state = self._state | news


# The child's side of a `Job`: it takes the task as an argument, and prints updates as JSON.


def tell(**news: Any) -> None:
    print(json.dumps(news, allow_nan=False), flush=True)


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(warning=record.getMessage())


def work(carry_out: Callable[[dict[str, Any]], None]) -> None:
    """Ends the process when the task is done, or when standard input closes."""

    def attempt() -> None:
        try:
            carry_out(json.loads(sys.argv[1]))
        except UserError as error:
            tell(error=str(error))

    if hasattr(os, "nice"):
        os.nice(5)  # a decoder may be running
    logging.getLogger("online_bci").addHandler(_Warnings(logging.WARNING))
    with stop_requests(stdin_too=True) as stop:
        thread = threading.Thread(target=attempt, daemon=True)
        thread.start()
        while thread.is_alive() and not stop.is_set():
            thread.join(0.05)
        os._exit(0)  # a fit cannot be interrupted; files are written atomically, so this is safe
