"""Giving up on a user's estimator that hangs, so that the daemon can go on and say so."""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeAlias

import numpy as np

from online_bci.arrays import Floats
from online_bci.decoders.protocol import DecoderError
from online_bci.processes import in_background

_Call: TypeAlias = Callable[[], Floats]


class HungError(DecoderError):
    reason = "decoder_hung"


class Watchdog:
    """Makes each call in its thread, and waits up to `patience_s` for it.

    A thread cannot be ended from outside. So while a late call lasts, the next ones fail at once.
    Its result is dropped, as it is of old signal.
    """

    def __init__(self, patience_s: float) -> None:
        self._patience_s = patience_s
        self._calls = queue.SimpleQueue[tuple[_Call, Future[Floats]] | None]()
        self._newest: Future[Floats] | None = None
        self._thread: threading.Thread | None = None

    def __call__(self, call: _Call) -> Floats:
        self._thread = self._thread or in_background("estimator", self._work)
        if self._newest is None or self._newest.done():
            self._newest = Future()
            self._calls.put((call, self._newest))
            if wait([self._newest], self._patience_s).done:
                return self._newest.result()
        raise HungError(f"the estimator hangs: it gave no answer within {self._patience_s:.2g} s")

    def close(self) -> None:
        """The thread ends once its call does. Nothing waits for that."""
        self._calls.put(None)

    @np.errstate(all="ignore")  # as in the engine, whose setting is its own thread's
    def _work(self) -> None:
        for call, answer in iter(self._calls.get, None):
            try:
                answer.set_result(call())
            except Exception as error:
                answer.set_exception(error)
