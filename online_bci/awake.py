"""Keeping the computer and its screen awake under a person who touches no key."""

import logging
import threading
from typing import Literal, Self

log = logging.getLogger(__name__)

Outcome = Literal["off", "asking", "kept", "failed"]
WARNING = (
    "this computer could not be kept awake, so it or its screen may fall asleep in use; "
    "turn off sleep and screen locking in the system's power settings"
)
_RELEASE_S = 1.0


class KeepAwake:
    """Keeps the computer and its screen awake inside a `with` block, as far as it can.

    It never raises, and entering does not wait: a desktop may take seconds to answer, or never
    answer. A failure is logged as `WARNING`, unless `warn` is off.
    """

    def __init__(self, *, warn: bool = True) -> None:
        self.outcome: Outcome = "off"
        self._warn = warn

    @property
    def warning(self) -> str | None:
        """What to tell the user, once it has failed."""
        return WARNING if self.outcome == "failed" else None

    def __enter__(self) -> Self:
        self.outcome = "asking"
        self._leave = threading.Event()
        # wakepy must be left on the thread that entered it, and our callers change threads.
        self._thread = threading.Thread(
            target=self._hold, args=(self._leave,), name="keeping awake", daemon=True
        )
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._leave.set()
        self._thread.join(_RELEASE_S)
        self.outcome = "off"

    def _hold(self, leave: threading.Event) -> None:
        try:
            from wakepy import keep  # here, as the daemon's image does without it

            with keep.presenting(on_fail="error"):
                if not leave.is_set():
                    self.outcome = "kept"
                leave.wait()
        except Exception as error:  # whatever a desktop does, the work goes on
            log.debug("keeping awake failed: %s", error)
            if not leave.is_set():
                self.outcome = "failed"
                if self._warn:
                    log.warning("%s", WARNING)
