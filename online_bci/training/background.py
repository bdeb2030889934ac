"""A learner in a process of its own, so that a refit delays no cue and no frame."""

import logging
import os
import pickle
import queue
import subprocess
import sys
import threading
from contextlib import suppress
from dataclasses import dataclass, replace
from logging.handlers import QueueHandler
from pathlib import Path
from typing import Any, BinaryIO

from online_bci.decoders.riemann.discriminant import pair_weights
from online_bci.engine.model import Model
from online_bci.engine.model_file import save_model
from online_bci.errors import UserError
from online_bci.limits import ONE_BLAS_THREAD
from online_bci.training.learner import Learner, LearnerSettings, attempt
from online_bci.training.segments import Lesson, newest_lessons
from online_bci.training.starting import Provenance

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
            [sys.executable, "-P", "-m", __name__],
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


# The learner's process. It takes pickled orders from its parent, and exits with it.

_NICENESS = 5  # cues and frames come first


class Worker:
    def __init__(self, setup: Setup, saving: threading.Lock) -> None:
        self._learner, self._path = Learner(setup.settings, setup.start), setup.path
        self._saving = saving
        self._saved: Model | None = None
        self._has_trials = False

    def carry_out(self, order: Order) -> Reply:
        learner, before, n_fits = self._learner, self._learner.model, self._learner.n_fits
        for lesson in order.lessons:
            learner.take(lesson)
        trouble, taught = None, any(lesson.is_trial for lesson in order.lessons)
        self._has_trials |= taught
        if order.conclude:
            trouble = attempt(learner.conclude)
        elif taught:
            trouble = attempt(learner.learn)
        fitted = learner.fitted and order.provenance.given_to(learner.fitted)
        if fitted and self._has_trials and (learner.fitted is not self._saved or order.conclude):
            try:
                with self._saving:
                    save_model(fitted, self._path)
                self._saved = learner.fitted
            except UserError as error:  # the next trial tries again
                trouble, self._saved = str(error), None
        running = learner.model
        return Reply(
            running=None if running is None or running is before else replace(running, memory={}),
            fitted=fitted if learner.n_fits > n_fits else None,
            saved=self._saved is not None,
            trouble=trouble,
        )


def _own_pipes() -> tuple[BinaryIO, BinaryIO]:
    """Take private copies of stdin and stdout, and point the originals at the null device.

    No library can then read from, block on or print into the pipes to the parent.
    """
    ours = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nothing = os.open(os.devnull, os.O_RDWR)
    for descriptor in (0, 1):
        os.dup2(nothing, descriptor)
    return ours


def _read(pipe: BinaryIO, orders: queue.SimpleQueue[Any], saving: threading.Lock) -> None:
    """Queue the orders, and exit when the pipe closes, even in the middle of a fit.

    The system closes it however the parent ends. A save in progress is finished first.
    """
    with suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            orders.put(pickle.load(pipe))
    with saving:
        os._exit(0)


def main() -> None:
    source, sink = _own_pipes()
    orders, saving = queue.SimpleQueue[Any](), threading.Lock()
    threading.Thread(target=_read, args=(source, orders, saving), daemon=True).start()
    if sys.platform != "win32":
        os.nice(_NICENESS)
    records = queue.SimpleQueue[logging.LogRecord]()
    logging.getLogger("online_bci").addHandler(QueueHandler(records))
    worker = Worker(orders.get(), saving)
    pair_weights(["Cz"])  # preload the electrode positions, so the first fit need not wait
    while True:
        reply = worker.carry_out(orders.get())
        warnings = tuple(records.get().getMessage() for _ in range(records.qsize()))
        with suppress(OSError):
            pickle.dump(replace(reply, warnings=warnings), sink)
            sink.flush()


if __name__ == "__main__":
    try:
        main()
    except Exception as error:  # the parent starts another; a normal exit would block on the pipe
        print(f"the learner failed: {error!r}", file=sys.stderr, flush=True)
        os._exit(1)
