"""The child's side of a `Job`: it takes the task as an argument, and prints updates as JSON."""

import json
import logging
import os
import sys
import threading
from collections.abc import Callable
from typing import Any

from online_bci.errors import UserError
from online_bci.live.stopping import stop_requests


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
