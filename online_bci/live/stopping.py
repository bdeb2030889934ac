"""Turning Ctrl-C, SIGTERM and a parent's death into a flag that the main loop looks at."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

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
