"""Changing a running daemon: requests from the program that started it, and a replaced model file.

docs/deployment.md describes the requests and their answers. They come on standard input, so no port
is opened and no other program can send one.

A replaced model file is refused, and the old model goes on, if it is damaged, needs a channel that
the stream lacks, does not suit the options, or has other classes while `--lsl-out` is on.
"""

import logging
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from online_bci.engine.engine import Engine
from online_bci.engine.model import Model
from online_bci.engine.model_file import load_model
from online_bci.engine.pipeline import EngineSettings
from online_bci.errors import UserError, printable
from online_bci.live.daemon import Daemon
from online_bci.processes import Message, Pipe, in_background

log = logging.getLogger(__name__)

_LOOK_S = 0.25
_LAST_LOOK_S = 5.0  # a user's estimator may hang as it is opened, and the daemon must still end
_REFUSED = "the new model is refused, and the old one goes on: %s"


@dataclass(frozen=True)
class Changes:
    """All that a request can set. None leaves a setting as the command line gave it.

    A threshold, the guards and `force_commands` stay out of here, so no request forces a command.
    """

    false_per_minute: float | None = None
    drop_channels: Sequence[str] | None = None


class Control:
    """`settings_for` applies the command line and the changes to a model, or raises UserError.

    Settings are worked out between two hops, so a request and a new model cannot cross.
    """

    def __init__(
        self,
        daemon: Daemon,
        engine: Engine,
        settings_for: Callable[[Model, Changes], EngineSettings],
    ) -> None:
        self._daemon, self._engine, self._settings_for = daemon, engine, settings_for
        self._changes = Changes()

    def obey(self, pipe: Pipe, stop: threading.Event) -> None:
        """In a thread, answer each request in turn. The end of the requests sets `stop`."""

        def answer() -> None:
            for request in pipe.messages(attachments=False):
                pipe.send("answer", **self._answer(request))
            stop.set()

        # Without this thread the daemon would outlive its starter.
        in_background("control channel", answer, self._daemon.fail)

    @contextmanager
    def watching(self, path: Path, loaded: object, *, trust: bool = False) -> Iterator[None]:
        """In a thread, take up each model that follows the `loaded` version of `path`."""
        stop = threading.Event()

        def watch() -> None:
            tried = seen = loaded
            while not stop.wait(_LOOK_S):
                before, seen = seen, version_of(path)
                if seen == before and seen not in (tried, None):  # a copy under way still changes
                    tried = seen
                    self._offer(path, trust)

        thread = in_background("watch on the model's file", watch)
        try:
            yield
        finally:
            stop.set()
            thread.join(_LAST_LOOK_S)

    def _answer(self, request: Message) -> dict[str, Any]:
        answers = queue.SimpleQueue[dict[str, Any]]()
        self._daemon.between_hops(lambda: answers.put(self._carry_out(request)))
        name = request.get("id")
        return {"id": name if isinstance(name, int | str) else None} | answers.get()

    def _carry_out(self, request: Message) -> dict[str, Any]:
        engine, refusal = self._engine, None
        try:
            if asked := _asked_by(request):
                changes = replace(self._changes, **asked)
                settings = self._settings_for(engine.model, changes)
                engine.adjust(commands=settings.commands, drop_channels=settings.drop_channels)
                self._changes = changes
                log.info("set %s", ", ".join(f"{key} to {value}" for key, value in asked.items()))
        except UserError as error:
            refusal = printable(str(error))
        return {
            "error": refusal,
            "threshold": (engine.settings.commands or engine.model.commands).threshold,
            "drop_channels": engine.settings.drop_channels,
        }

    def _offer(self, path: Path, trust: bool) -> None:
        try:
            model = load_model(path, memory=False, trust=trust)
            # Whatever its decoder imports or raises, it does so here and not in the loop.
            Engine(model)
        except Exception as error:  # whatever is in the file, decoding goes on
            log.warning(_REFUSED, error, exc_info=not isinstance(error, UserError))
        else:
            self._daemon.between_hops(lambda: self._swap(model))

    def _swap(self, model: Model) -> None:
        try:
            settings = self._settings_for(model, self._changes)
        except UserError as error:
            log.warning(_REFUSED, error)
        else:
            self._daemon.swap(model, settings)


def version_of(path: Path) -> tuple[int, ...] | None:
    """Changes whenever the file does; None while there is none."""
    try:
        facts = path.stat()
    except OSError:
        return None
    return facts.st_ino, facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns


def _asked_by(request: Message) -> dict[str, Any]:
    """The fields of `Changes` that a request sets. `settings_for` checks their values."""
    known = [field.name for field in fields(Changes)]
    asked = {key: value for key, value in request.items() if key not in ("type", "id")}
    if request["type"] != "set":
        raise UserError('a request is one line of JSON, as {"type": "set", "false_per_minute": 1}')
    if others := [key for key in asked if key not in known]:
        raise UserError(f"'{others[0]}' cannot be set; only {' and '.join(known)} can")
    budget, names = asked.get("false_per_minute", 1), asked.get("drop_channels", [])
    if type(budget) not in (int, float) or abs(budget) > 1e300:  # JSON's integers have no limit
        raise UserError("false_per_minute must be a number")
    if not (isinstance(names, list) and all(map(_is_name, names))):
        raise UserError('drop_channels must be a list of names, as ["C3", "Pz"]')
    return asked


def _is_name(value: object) -> bool:
    return isinstance(value, str) and bool(value.strip()) and "," not in value
