"""Background threads, stopping when asked, and child processes that end with their parent.

A parent and its child talk over the child's standard input and output. A message is one line of
JSON: an object with a `type`. Arrays and bytes follow that line raw, so nothing in it can run code.
"""

import json
import logging
import math
import os
import queue
import runpy
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import IO, Any, NoReturn, TypeAlias

from online_bci.errors import UserError
from online_bci.terminal import HANGUP, hangs_up

log = logging.getLogger(__name__)

Message: TypeAlias = dict[str, Any]

# Work in `work` that must not be cut short, such as a save, holds this lock.
uninterrupted = threading.Lock()

_SIGNALS = ("SIGINT", "SIGTERM")
_CONTROLLER_SIGNALS = ("SIGTSTP", "SIGQUIT")
_ATTACHED = "\0"  # the key that stands in for raw data; no user's name can be this
_NUMERIC = "biufc"  # NumPy's kinds of dtype
_NICENESS = 5  # cues and frames come first


def in_background(
    name: str, target: Callable[[], object], on_failure: Callable[[str], object] | None = None
) -> threading.Thread:
    """Start a daemon thread. If it raises, log the traceback and give `on_failure` one line.

    That line reads "the `name` failed: ...". `on_failure` runs in the thread.
    """

    def run() -> None:
        try:
            target()
        except Exception as error:
            words = failure(name, error)
            log.exception("%s", words)
            if on_failure:
                on_failure(words)

    thread = threading.Thread(target=run, name=name, daemon=True)
    thread.start()
    return thread


def failure(name: str, error: BaseException) -> str:
    """One line on an error that nobody expected."""
    cause = error if isinstance(error, UserError) else f"{type(error).__name__}: {error}"
    return f"the {name} failed: {cause}"


class Tolerated:
    """A `with` block whose failure must not end its loop. Each kind is logged once, in full."""

    def __init__(self, name: str, outcome: str) -> None:
        self._name, self._outcome = name, outcome
        self._told: set[type] = set()

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, _: object) -> bool:
        if not isinstance(error, Exception):
            return False
        if type(error) not in self._told:
            self._told.add(type(error))
            log.error("%s; %s", failure(self._name, error), self._outcome, exc_info=error)
        return True


@contextmanager
def stop_requests(
    *, stdin_too: bool = False, controller: bool = False, once: bool = False
) -> Iterator[threading.Event]:
    """An event that a signal or a closed terminal sets; with `stdin_too`, the end of input too.

    Ctrl-Z ends a `controller` too: suspended, it would leave a key down or a robot moving.
    With `once`, a second signal interrupts, for work that may hang and can be done again.
    The main thread must poll it: were it inside `wait`, the handler could deadlock on its lock.
    """
    stop = threading.Event()
    names = _SIGNALS + (_CONTROLLER_SIGNALS if controller else ())
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    numbers += [HANGUP] if hangs_up() else []

    def on_signal(number: int, _frame: object) -> None:
        if once and stop.is_set() and number in (signal.SIGINT, signal.SIGTERM):
            raise KeyboardInterrupt
        stop.set()

    before = {number: signal.signal(number, on_signal) for number in numbers}

    def set_at_end(descriptor: int) -> None:
        with suppress(OSError):
            while os.read(descriptor, 4096):
                pass
        stop.set()

    if stdin_too:
        descriptor = _own_stdin()
        in_background("watch on standard input", lambda: set_at_end(descriptor))
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


class Pipe:
    """One end of a conversation. Any thread may send, and one may read."""

    def __init__(self, source: IO[bytes], sink: IO[bytes]) -> None:
        self._source, self._sink = source, sink
        self._sending = threading.Lock()

    def send(self, kind: str, /, **fields: Any) -> bool:
        """Send JSON values, with numeric arrays and bytes at any depth. False if nobody listens.

        Tuples arrive as lists, and keys as strings. This blocks while the pipe is full.
        """
        attached: list[bytes] = []

        def attach(value: Any) -> Any:
            if isinstance(value, bytes):
                attached.append(value)
                return {_ATTACHED: [None, [len(value)]]}
            if not hasattr(value, "dtype") or value.dtype.kind not in _NUMERIC:
                raise TypeError(f"a message cannot hold this {type(value).__name__}")
            if not isinstance(value, sys.modules["numpy"].ndarray):
                return value.item()
            attached.append(value.tobytes())
            return {_ATTACHED: [value.dtype.str, value.shape]}

        line = json.dumps({"type": kind} | fields, default=attach).encode()
        try:
            with self._sending:
                self._sink.writelines([line, b"\n", *attached])
                self._sink.flush()
        except (OSError, ValueError):  # the other end is closed, or ours is
            return False
        return True

    def messages(self, *, attachments: bool = True) -> Iterator[Message]:
        """Each message until the other end closes. A line that is none has the type `garbled`."""
        hook = self._with_attachment if attachments else None
        with suppress(OSError, EOFError):
            for line in filter(bytes.strip, self._source):
                try:
                    message = json.loads(line, object_hook=hook)
                except (ValueError, RecursionError):
                    message = None
                is_message = isinstance(message, dict) and isinstance(message.get("type"), str)
                yield message if is_message else {"type": "garbled"}

    def _with_attachment(self, fields: dict[str, Any]) -> Any:
        if _ATTACHED not in fields:
            return fields
        dtype, shape = fields[_ATTACHED]
        if dtype is None:
            return self._read(shape[0])
        import numpy as np  # not at the top, since the client and the controllers import us

        data = self._read(math.prod(shape) * np.dtype(dtype).itemsize)
        return np.frombuffer(data, dtype).reshape(shape).copy()

    def _read(self, size: int) -> bytes:
        if len(data := self._source.read(size)) < size:
            raise EOFError
        return data


class Child:
    """Runs a module as `python -m` does. It must stop at the end of its standard input.

    The system closes that pipe even if this process is killed. `on_message` gets every message,
    in another thread. Without it, the child's log joins ours, and `receive` gives the rest.
    Neither Ctrl-C nor the terminal's closing reaches a child in its `own_session`. `env` holds
    defaults for the environment.
    """

    def __init__(
        self,
        module: str,
        arguments: Sequence[str] = (),
        on_message: Callable[[Message], None] | None = None,
        *,
        folder: Path | None = None,
        env: Mapping[str, str] | None = None,
        own_session: bool = False,
    ) -> None:
        self.error: str | None = None  # the last one in its log
        self._on_message = on_message
        self._inbox = queue.SimpleQueue[Message | None]()
        # The user's ONLINE_BCI_SERVE_* variables would change our daemon without the page knowing.
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("ONLINE_BCI_SERVE_")}
        start = f"from {__name__} import _run_child; _run_child()"
        # Windows ends all the processes of a closing console, so such a child gets a hidden one.
        own_console = getattr(subprocess, "CREATE_NO_WINDOW", 0) if own_session else 0
        self._process = subprocess.Popen(
            # -P: a Python file in the working folder must not shadow a library.
            [sys.executable, "-P", "-c", start, module, *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL if own_console else None,
            cwd=folder,
            env={**(env or {}), **inherited},
            start_new_session=own_session and sys.platform != "win32",
            creationflags=own_console,
        )
        assert self._process.stdin and self._process.stdout
        self.pid, self._pipe = self._process.pid, Pipe(self._process.stdout, self._process.stdin)
        self.send = self._pipe.send
        self._reader = in_background("reading of a child process", self._read)

    @property
    def ended(self) -> bool:
        """True once it has exited, and all its messages have been passed on."""
        return not self._reader.is_alive()

    def receive(self) -> Message | None:
        """Wait for the next message. None once the child has ended."""
        if (message := self._inbox.get()) is None:
            self._inbox.put(None)
        return message

    def close(self, grace_s: float = 5.0) -> None:
        """Ask it to end, and kill it after `grace_s`. Any thread may call this, at any time."""
        assert self._process.stdin
        # On a timer, since closing waits for a `send` that a hung child does not take.
        deadline = threading.Timer(grace_s, self._process.kill)
        deadline.start()
        with suppress(OSError):
            self._process.stdin.close()
        self._reader.join()
        deadline.cancel()

    def _read(self) -> None:
        assert self._process.stdout
        try:
            for message in self._pipe.messages():
                self._take(message)
        except Exception:  # nobody would hear it any more
            self._process.kill()
            raise
        finally:
            self._process.stdout.close()
            self._process.wait()
            self._inbox.put(None)

    def _take(self, message: Message) -> None:
        if message["type"] == "log":
            if message["level"] == "error":
                self.error = message["text"]
            if message["traceback"]:
                log.error("%s", message["text"], extra={"traceback": message["traceback"]})
            elif not self._on_message and message["level"] != "info":
                log.warning("%s", message["text"])
        if self._on_message:
            self._on_message(message)
        elif message["type"] not in ("log", "garbled"):
            self._inbox.put(message)


@cache
def starter() -> Pipe:
    """The pipe to the program that started this one. From now on the package's log goes there.

    What a library prints goes to standard error instead.
    """
    pipe = Pipe(os.fdopen(_own_stdin(), "rb", closefd=False), _own_stdout())
    package = logging.getLogger("online_bci")
    package.handlers, package.propagate = [_LogToPipe(pipe)], False
    return pipe


def work(carry_out: Callable[[Iterator[Message]], object], name: str) -> NoReturn:
    """A child's whole life: `carry_out` takes the parent's messages, and answers by `starter()`.

    The process exits when that returns or raises, or the parent goes, even in the middle of a fit.
    """
    pipe, inbox = starter(), queue.SimpleQueue[Message]()

    def listen() -> None:
        for message in pipe.messages():
            inbox.put(message)

    def attempt() -> None:
        try:
            carry_out(iter(inbox.get, None))
        except UserError as error:
            log.error("%s", error)

    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    with stop_requests() as stop:
        listener, worker = in_background("listener", listen), in_background(name, attempt)
        while listener.is_alive() and worker.is_alive() and not stop.is_set():
            worker.join(0.05)
        with uninterrupted:
            os._exit(0)  # a fit cannot be interrupted; files are written atomically


def traceback_of(record: logging.LogRecord) -> str | None:
    """The traceback that came with a log record, from this process or a child."""
    if record.exc_info:
        return "".join(traceback.format_exception(record.exc_info[1])).rstrip()
    return getattr(record, "traceback", None)


class _LogToPipe(logging.Handler):
    """A record that programs act on has a fixed word for it, and may have a value.

    They are given as `extra={"event": ..., "value": ...}`.
    """

    def __init__(self, pipe: Pipe) -> None:
        super().__init__()
        self._pipe = pipe

    def emit(self, record: logging.LogRecord) -> None:
        self._pipe.send(
            "log",
            level={logging.INFO: "info", logging.WARNING: "warning"}.get(record.levelno, "error"),
            text=record.getMessage(),
            event=getattr(record, "event", None),
            value=getattr(record, "value", None),
            traceback=traceback_of(record),
        )


@cache
def _own_stdin() -> int:
    """Move standard input to a descriptor of our own, and leave the null device in its place.

    On Windows a library looks at standard input as it loads, and hangs while that is being read.
    """
    with Path(os.devnull).open("rb") as nothing:
        ours = os.dup(0)
        os.dup2(nothing.fileno(), 0)
    return ours


def _own_stdout() -> IO[bytes]:
    ours = os.dup(1)
    os.dup2(2, 1)
    return os.fdopen(ours, "wb", closefd=False)


def _run_child() -> None:
    """Take the pipes before the module is imported, so that no library can print into them."""
    starter()
    del sys.argv[0]
    with suppress(KeyboardInterrupt):  # the parent has had it too
        runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
