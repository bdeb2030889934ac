"""The learner's process. It takes pickled orders from its parent, and exits with it."""

import logging
import os
import pickle
import queue
import sys
import threading
from contextlib import suppress
from dataclasses import replace
from logging.handlers import QueueHandler
from typing import Any, BinaryIO

from online_bci.decoders.riemann.electrodes import pair_weights
from online_bci.engine.model import Model
from online_bci.engine.model_file import save_model
from online_bci.errors import UserError
from online_bci.learning.background import Order, Reply, Setup
from online_bci.learning.learner import Learner, attempt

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
