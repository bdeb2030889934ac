"""A learner in a process of its own, so that a refit delays no cue and no frame."""

import logging
import os
import pickle
import subprocess
import sys
import threading
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from online_bci.engine.model import Model
from online_bci.learning.learner import LearnerSettings
from online_bci.learning.lessons import Lesson, newest_lessons
from online_bci.learning.provenance import Provenance
from online_bci.limits import ONE_BLAS_THREAD

log = logging.getLogger(__name__)

_LAST_FIT_S = 180.0


@dataclass(frozen=True)
class Setup:
    settings: LearnerSettings
    start: Model | None
    path: Path


@dataclass(frozen=True)
class Order:
    lessons: list[Lesson]
    provenance: Provenance
    conclude: bool


@dataclass(frozen=True)
class Reply:
    running: Model | None  # a new model to decode with
    fitted: Model | None  # a refitted one, with all that was learned
    saved: bool
    trouble: str | None
    warnings: tuple[str, ...] = ()


class BackgroundLearner:
    """Saves each refitted model at `setup.path`. Only `close` blocks, and no method raises.

    If the process dies, the next lesson starts another, from the last refitted model and the
    lessons since.
    """

    def __init__(self, setup: Setup) -> None:
        self.running: Model | None = None  # the newest model to decode with, if not `setup.start`
        self.fitted: Model | None = None  # the newest refit
        self.saved = False  # whether a model of this sitting is in the file
        self.trouble: str | None = None  # what went wrong with the last order, if anything
        self._setup, self._provenance = setup, Provenance()
        self._waiting: list[Lesson] = []
        self._unfitted: list[Lesson] = []  # sent, but in no refit yet
        self._conclude = self._working = self._closing = False
        self._changed = threading.Condition()
        self._process: subprocess.Popen[bytes] | None = None
        self._thread = threading.Thread(target=self._run, name="learner", daemon=True)
        self._thread.start()

    @property
    def busy(self) -> bool:
        with self._changed:
            return self._working or self._conclude or bool(self._waiting)

    def teach(self, lesson: Lesson, provenance: Provenance) -> None:
        with self._changed:
            self._waiting, self._provenance = newest_lessons([*self._waiting, lesson]), provenance
            self._changed.notify_all()

    def conclude(self, provenance: Provenance) -> None:
        """Ask for a cross-validated fit on all that was taught."""
        with self._changed:
            self._conclude, self._provenance = True, provenance
            self._changed.notify_all()

    def close(self) -> None:
        """Wait for the pending work, and end the process."""
        with self._changed:
            done = self._changed.wait_for(lambda: not self.busy, _LAST_FIT_S)
            self._closing = True
            self._changed.notify_all()
        if not done and (process := self._process):
            process.kill()
        self._thread.join()

    def _run(self) -> None:
        with suppress(OSError):
            self._start()  # start early, as its imports take seconds
        while order := self._next_order():
            if not self._carry_out(order) and order.conclude and not self._closing:
                # Retry the final fit now, as no later trial will restart the process.
                self._carry_out(order)
        self._stop()

    def _next_order(self) -> Order | None:
        with self._changed:
            self._working = False
            self._changed.notify_all()
            self._changed.wait_for(lambda: self.busy or self._closing)
            order = Order(self._waiting, self._provenance, self._conclude)
            self._unfitted = newest_lessons(self._unfitted + self._waiting)
            self._waiting, self._conclude, self._working = [], False, not self._closing
            return None if self._closing else order

    def _carry_out(self, order: Order) -> bool:
        try:
            if self._process is None or self._process.poll() is not None:
                self._stop()
                self._start()
                order = replace(order, lessons=self._unfitted)
            assert self._process and self._process.stdout
            self._send(order)
            reply: Reply = pickle.load(self._process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            self._stop()
            self._tell("the learner's process ended; the next trial starts another")
            return False
        for warning in reply.warnings:
            log.warning("%s", warning)
        if reply.fitted:
            self.fitted, self._unfitted = reply.fitted, []
        self.running, self.saved = reply.running or self.running, reply.saved or self.saved
        self._tell(reply.trouble)
        return True

    def _tell(self, trouble: str | None) -> None:
        if trouble and trouble != self.trouble:
            log.warning("%s", trouble)
        self.trouble = trouble

    def _start(self) -> None:
        self._process = subprocess.Popen(
            # -P: a Python file in the working folder must not shadow a library.
            [sys.executable, "-P", "-m", f"{__package__}.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=ONE_BLAS_THREAD | dict(os.environ),
            # Ctrl-C must not reach it, since the last fit comes after that.
            start_new_session=sys.platform != "win32",
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self._send(replace(self._setup, start=self.fitted or self._setup.start))

    def _send(self, message: Setup | Order) -> None:
        assert self._process and self._process.stdin
        pickle.dump(message, self._process.stdin)
        self._process.stdin.flush()

    def _stop(self) -> None:
        process, self._process = self._process, None
        if process:
            process.kill()  # it is idle or broken, so no save is cut short
            with suppress(OSError), process:
                pass
