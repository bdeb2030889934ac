"""Changing a running daemon."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from online_bci.engine.model import Model
from online_bci.engine.model_file import load_model

log = logging.getLogger(__name__)

_LOOK_S = 0.25


def version_of(path: Path) -> tuple[int, ...] | None:
    """Changes whenever the file does; None while there is none."""
    try:
        facts = path.stat()
    except OSError:
        return None
    return facts.st_ino, facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns


@contextmanager
def watching(path: Path, loaded: object, take: Callable[[Model], None]) -> Iterator[None]:
    """Call `take`, in a thread, with each model that follows the `loaded` version of `path`.

    A file that cannot be loaded, or for which `take` raises, is refused in the log.
    """
    stop = threading.Event()

    def watch() -> None:
        tried = seen = loaded
        while not stop.wait(_LOOK_S):
            before, seen = seen, version_of(path)
            if seen == before and seen not in (tried, None):  # a copy under way still changes
                tried = seen
                try:
                    take(load_model(path, memory=False))
                except Exception as error:  # whatever is in the file, decoding goes on
                    log.warning("the new model is refused, and the old one goes on: %s", error)

    thread = threading.Thread(target=watch, name="model watch", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
