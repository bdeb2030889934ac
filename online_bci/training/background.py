"""Running the learner: at once, or in a process of its own, so that a refit delays no cue."""

import io
import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

from online_bci.decoders.riemann.discriminant import pair_weights
from online_bci.engine.model import Model
from online_bci.engine.model_file import model_bytes, read_model
from online_bci.errors import UserError
from online_bci.limits import ONE_BLAS_THREAD
from online_bci.processes import Child, Message, in_background, starter, work
from online_bci.recordings.recording import Block, Cue, Recording
from online_bci.training.learner import Learner, LearnerSettings
from online_bci.training.segments import Segment, newest_segments
from online_bci.training.starting import Provenance

_MODULE = "online_bci.training.background"  # in the child, `__name__` is "__main__"
log = logging.getLogger(_MODULE)

_LAST_FIT_S = 180.0


@dataclass(frozen=True)
class Order:
    segments: list[Segment]
    provenance: Provenance  # of a model that has learned these too
    conclude: bool = False  # then fit on all that was taught, with cross-validation


@dataclass(frozen=True)
class Reply:
    running: Model | None = None  # a new model to decode with
    fitted: Model | None = None  # a refitted one, with all that was learned
    trouble: str | None = None


def carry_out(learner: Learner, segments: list[Segment], conclude: bool) -> Reply:
    """A refit that fails is only trouble: the learner keeps the trials for its next try."""
    before, n_fits, trouble = learner.model, learner.n_fits, None
    for segment in segments:
        learner.take(segment)
    try:
        if conclude:
            learner.conclude()
        elif any(segment.is_trial for segment in segments):
            learner.learn()
    except UserError as error:
        trouble = f"the refit failed ({error})"
    except Exception as error:  # odd signal can make a fit fail in any way
        log.exception("a refit met an unexpected error")
        trouble = f"the refit failed ({error!r})"
    running = learner.model
    return Reply(
        running=None if running is None or running is before else replace(running, memory={}),
        fitted=learner.fitted if learner.n_fits > n_fits else None,
        trouble=trouble,
    )


class InlineLearner:
    """Carries out each order before `give` returns, so that the result depends on no clock."""

    busy = False
    failure: str | None = None

    def __init__(
        self,
        settings: LearnerSettings,
        start: Model | None,
        on_reply: Callable[[Order, Reply], None],
    ) -> None:
        self._learner, self._on_reply = Learner(settings, start), on_reply

    def give(self, order: Order) -> None:
        self._on_reply(order, carry_out(self._learner, order.segments, order.conclude))

    def close(self) -> None:
        """No work is ever left."""


class BackgroundLearner:
    """Only `close` blocks, and no method raises. Orders that wait are carried out as one.

    If the process dies, the next order starts another, from the last refitted model and the
    segments since.
    """

    def __init__(
        self,
        settings: LearnerSettings,
        start: Model | None,
        on_reply: Callable[[Order, Reply], None],
    ) -> None:
        self.failure: str | None = None  # why no more orders will be carried out
        self._settings, self._on_reply = settings, on_reply
        self._newest_fit = start
        self._unfitted: list[Segment] = []  # sent, but in no refit yet
        self._waiting: Order | None = None
        self._working = self._closing = False
        self._changed = threading.Condition()
        self._child: Child | None = None
        self._thread = in_background("learner", self._run, self._fail)

    @property
    def busy(self) -> bool:
        with self._changed:
            return (self._working or self._waiting is not None) and not self.failure

    def give(self, order: Order) -> None:
        with self._changed:
            if earlier := self._waiting:
                segments = newest_segments(earlier.segments + order.segments)
                order = Order(segments, order.provenance, earlier.conclude or order.conclude)
            self._waiting = order
            self._changed.notify_all()

    def close(self) -> None:
        """Wait for the pending work, but no longer than _LAST_FIT_S, and end the process."""
        with self._changed:
            if not self._changed.wait_for(lambda: not self.busy, _LAST_FIT_S):
                self._fail(f"the last fit was given up after {_LAST_FIT_S:g} s")
            self._closing = True
            self._changed.notify_all()
        self._stop()
        self._thread.join()

    def _fail(self, cause: str) -> None:
        with self._changed:
            self.failure = f"{cause}; 'online-bci train --from' can learn from the recording"
            self._changed.notify_all()

    def _run(self) -> None:
        self._start()  # early, as its imports take seconds
        while order := self._next_order():
            self._unfitted = newest_segments(self._unfitted + order.segments)
            # Retry the last fit now, as no later trial will restart the process.
            reply = self._ask(order) or (self._ask(order) if order.conclude else None)
            if reply and reply.fitted:
                self._newest_fit, self._unfitted = reply.fitted, []
            if not self._closing:
                then = " in the last fit" if order.conclude else "; the next trial starts another"
                self._on_reply(order, reply or Reply(trouble=f"the learner's process ended{then}"))

    def _next_order(self) -> Order | None:
        with self._changed:
            self._working = False
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._waiting or self._closing)
            order, self._waiting = None if self._closing else self._waiting, None
            self._working = order is not None
            return order

    def _ask(self, order: Order) -> Reply | None:
        """None if the process died."""
        child, segments = self._child, order.segments
        if child is None or child.ended:
            child, segments = self._start(), self._unfitted
        if child is None:
            return None
        child.send("order", segments=[*map(_plain, segments)], conclude=order.conclude)
        if (reply := child.receive()) is None:
            self._stop()
            return None
        try:
            return Reply(_model(reply["running"]), _model(reply["fitted"]), reply["trouble"])
        except (
            ValueError,
            UserError,
        ) as error:  # it is not finite, say, and its file would never open
            return Reply(trouble=f"the refit failed ({error})")

    def _start(self) -> Child | None:
        self._stop()
        with self._changed, suppress(OSError):
            if not self._closing:
                # Ctrl-C must not reach it, since the last fit comes after that.
                self._child = Child(_MODULE, env=ONE_BLAS_THREAD, own_session=True)
        if child := self._child:
            child.send("setup", settings=asdict(self._settings), start=_file(self._newest_fit))
        return child

    def _stop(self) -> None:
        with self._changed:
            child, self._child = self._child, None
        if child:
            child.close(grace_s=0.0)  # it writes no file, so a kill loses nothing


def _file(model: Model | None) -> bytes | None:
    return None if model is None else model_bytes(model)


def _model(file: bytes | None) -> Model | None:
    """Both ends send only what they have opened, as `model_bytes` takes nothing else."""
    return None if file is None else read_model(io.BytesIO(file), trust=True)


def _plain(segment: Segment) -> dict[str, Any]:
    return asdict(replace(segment, recording=replace(segment.recording, path=None, columns=())))


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(each) if isinstance(each, list) else each for key, each in fields.items()}


def _segment(plain: dict[str, Any]) -> Segment:
    fields = plain["recording"]
    fields["cues"] = [Cue(**each) for each in fields["cues"]]
    fields["blocks"] = [Block(**each) for each in fields["blocks"]]
    return Segment(Recording(**_with_tuples(fields)), plain["new_part"])


def _serve(messages: Iterator[Message]) -> None:
    """The learner's process."""
    setup = next(messages)
    learner = Learner(LearnerSettings(**_with_tuples(setup["settings"])), _model(setup["start"]))
    pair_weights(["Cz"])  # preload the electrode positions, so the first fit need not wait
    for order in messages:
        reply = carry_out(learner, [*map(_segment, order["segments"])], order["conclude"])
        running, fitted = _file(reply.running), _file(reply.fitted)
        starter().send("reply", running=running, fitted=fitted, trouble=reply.trouble)


if __name__ == "__main__":
    work(_serve, "learner")
