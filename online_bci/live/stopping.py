"""Turning Ctrl-C, SIGTERM and a parent's death into a flag that the main loop looks at."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")  # the last two: a closed terminal


@contextmanager
def stop_requests(*, stdin_too: bool = False) -> Iterator[threading.Event]:
    """An event that a signal sets; with `stdin_too`, the end of standard input also does.

    The main thread must poll it: were it inside `wait`, the handler could deadlock on its lock.
    """
    stop = threading.Event()
    numbers = [getattr(signal, name) for name in _SIGNALS if hasattr(signal, name)]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) is signal.SIG_IGN:
        numbers.remove(signal.SIGHUP)  # under nohup
    before = {number: signal.signal(number, lambda *_: stop.set()) for number in numbers}
    if stdin_too:
        threading.Thread(target=_set_at_end_of_input, args=(stop,), daemon=True).start()
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _set_at_end_of_input(stop: threading.Event) -> None:
    with suppress(OSError):
        while os.read(0, 4096):  # sys.stdin would hold a lock that Python needs to exit
            pass
    stop.set()
