"""The loop of `choose`: the daemon's frames in; chosen items, keys and the page's view out."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from online_bci.awake import KeepAwake
from online_bci.board.relay import Relay
from online_bci.board.server import Pages
from online_bci.board.session import Choice, Session
from online_bci.controllers.notices import WEAK_FOR_CHOICES, Notice, Notices
from online_bci.controllers.press import Keyboard
from online_bci.errors import UserError
from online_bci.frame import NOT_ABOVE_CHANCE, Frame
from online_bci.processes import Tolerated, failure

log = logging.getLogger(__name__)

# A chosen item's key goes to the window with the focus, which may be the board's own. For this
# long after a command starts, what the page asks for is taken to be that key.
_ECHO_S = 0.5
_STATES = {
    "unseen": "no cues: no page is showing the board",
    "paused": "paused",
    "asleep": "asleep",
    "awake": "awake",
}
_REPLAY = (
    "no key was pressed: the signal is not from a person; pass --allow-replay to try it anyway"
)


class Loop:
    """Each of `outputs` gets every frame. One that raises is logged, and tried again."""

    def __init__(
        self,
        session: Session,
        relay: Relay,
        pages: Pages,
        outputs: Sequence[Callable[[Frame], object]],
        *,
        keyboard: Keyboard | None = None,
        allow_replay: bool = False,
    ) -> None:
        self._session, self._relay, self._pages = session, relay, pages
        self._outputs = [
            (output, Tolerated(getattr(output, "name", "output"), "the board goes on"))
            for output in outputs
        ]
        self._keyboard, self._allow_replay = keyboard, allow_replay
        self._key_trouble = keyboard.warning if keyboard else None
        self._notices, self._awake = Notices(), KeepAwake(warn=False)
        self._may_sleep: str | None = None
        self._classes: list[str] = []
        self._command_at = -math.inf
        self._told = ""

    def run(
        self, frames: Iterable[Frame], stop: threading.Event, check: Callable[[], None]
    ) -> None:
        """Until `stop` is set or `check` raises. However it ends, the last frame says so."""
        last = why = None
        try:
            with self._awake:
                for last in frames:
                    if stop.is_set():
                        break
                    check()
                    self._step(last)
        except Exception as error:
            why = str(error) if isinstance(error, UserError) else failure("board", error)
            raise
        finally:
            if last:
                stopped = last._replace(status="stopped", probabilities=None, detail=why)
                stopped.reason = "board_failed" if why else None
                self._send(self._relay.step(stopped, time.monotonic(), self._session))

    def _step(self, frame: Frame) -> None:
        session, now = self._session, time.monotonic()
        while not self._pages.actions.empty():
            action = self._pages.actions.get()
            if now > self._command_at + _ECHO_S:
                session.act(action)
        chosen = session.step(frame, self._pages.seen)
        self._send(self._relay.step(frame, now, session, chosen))
        if begun := self._relay.begun:
            self._command_at = now
            self._press(begun, frame.replayed)
        self._tell(frame, chosen)
        self._pages.view = session.view() | self._signal_view(frame)

    def _send(self, frame: Frame) -> None:
        for output, tolerated in self._outputs:
            with tolerated:
                output(frame)

    def _press(self, choice: Choice, replayed: bool) -> None:
        """A key that fails must not take the person's voice away, so the board goes on."""
        if not (self._keyboard and choice.item.key):
            return
        try:
            if replayed and not self._allow_replay:
                raise UserError(_REPLAY)
            self._keyboard.tap(choice.item.key)
        except UserError as error:
            self._key_trouble = str(error)
            log.warning("%s", error)
        else:
            self._key_trouble = self._keyboard.warning

    def _tell(self, frame: Frame, chosen: Choice | None) -> None:
        for notice in self._notices.step(frame):
            weak = notice.key == NOT_ABOVE_CHANCE and not notice.ended
            (notice._replace(text=WEAK_FOR_CHOICES) if weak else notice).log(log)
        if not self._may_sleep and (warning := self._awake.warning):
            self._may_sleep = warning
            Notice("may_sleep", warning).log(log)  # the console leaves notices to the board's page
        if chosen:
            log.info("chosen: %s", chosen.item.name)
        line = _STATES[self._session.state]
        if frame.status in ("no_signal", "stopped"):
            line = f"no cues: {frame.detail or 'the daemon has stopped'}"
        if line != self._told:
            self._told = line
            log.info("%s", line)

    def _signal_view(self, frame: Frame) -> dict[str, Any]:
        self._classes = list(frame.probabilities or self._classes)
        standing = self._notices.standing
        notices = [
            WEAK_FOR_CHOICES if key == NOT_ABOVE_CHANCE else text for key, text in standing.items()
        ]
        trouble = {"status": frame.status, "reason": frame.reason, "detail": frame.detail}
        return {
            "classes": self._classes,
            "replayed": frame.replayed,
            "signal": trouble if self._session.phase == "no_signal" else None,
            "notices": [*notices, self._key_trouble] if self._key_trouble else notices,
            "kept_awake": self._awake.outcome != "failed",
        }
