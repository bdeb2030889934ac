"""Running the protocol by this machine's clock, on a screen that draws at once."""

import threading
import time
from typing import Protocol

from online_bci.live import lsl
from online_bci.sessions.capture import Capture
from online_bci.sessions.cued_protocol import Step
from online_bci.sessions.schedule import Schedule

_POLL_S = 0.02


class Screen(Protocol):
    def show(self, step: Step, remaining_s: float) -> None:
        """Return only once `step` is drawn."""

    def show_no_signal(self) -> None: ...


def run_session(
    schedule: Schedule, capture: Capture, screen: Screen, stop: threading.Event
) -> None:
    """Go on until the steps run out, `stop` is set or the disk fails.

    While the amplifier is silent the session waits, and the trial that it was in is repeated.
    """

    def stopped() -> bool:
        return stop.is_set() or capture.failure is not None

    try:
        while (step := schedule.step) and not stopped():
            if not capture.receiving:
                schedule.interrupt(lsl.now())
                screen.show_no_signal()
                while not (capture.receiving or stopped()):
                    time.sleep(_POLL_S)
                continue
            screen.show(step, schedule.remaining_s)
            shown = lsl.now()
            schedule.begin(shown)
            while capture.receiving and not stopped():
                if (left_s := shown + step.duration_s - lsl.now()) <= 0:
                    schedule.advance()
                    break
                time.sleep(min(left_s, _POLL_S))
            else:
                schedule.interrupt(lsl.now())
    finally:
        schedule.interrupt(lsl.now())
