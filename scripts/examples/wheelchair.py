"""Drive a simulated wheelchair with the daemon's commands. Enter arms it, and disarms it.

This is not a medical device. A real chair needs a stop of its own that works without this program.

It also disarms when its output is blocked for 0.5 s, as by a paused terminal. Ctrl-C, Ctrl-Z,
SIGTERM and the end of its input end it with a last zero. For other classes, edit `MOVES`.
"""

import argparse
import math
import os
import sys
import threading
import time
from collections import deque

from online_bci.client import DEFAULT_ENDPOINT, Client, Frame
from online_bci.controllers import drive
from online_bci.errors import UserError, printable
from online_bci.processes import stop_requests

# Add your own classes, as "name": (speed in m/s, rate of turn in rad/s to the left).
MOVES = {**drive.MOVES}
BLOCKED_S = 0.5  # a line that takes longer to print means that nobody sees what the chair does


class Chair(drive.Drive):
    """A drive with one button, which arms and disarms it in turn. It refuses warnings."""

    def __init__(self, allow_replay: bool = False, one_command: str | None = None) -> None:
        super().__init__(
            drive.DriveSettings(
                MOVES, allow_replay=allow_replay, refuse_warnings=True, one_command=one_command
            )
        )
        self.state = "disarmed: press Enter to arm"

    def step(self, frame: Frame, elapsed_s: float, button: int = 0) -> None:
        """`button` is how often it was pressed since the last call."""
        super().step(frame, elapsed_s)
        for _ in range(button):
            if self.armed:
                self.disarm("by the button")
            else:
                self.arm(frame)


class Display:
    """Prints from a thread, since a paused terminal or a full pipe blocks whoever writes to it."""

    def __init__(self) -> None:
        self._lines: deque[str | None] = deque()
        self._waiting = threading.Semaphore(0)
        self._shown, self._writing_since = "", math.inf
        self._thread = threading.Thread(target=self._write, daemon=True)
        self._thread.start()

    @property
    def blocked(self) -> bool:
        return time.monotonic() - self._writing_since > BLOCKED_S

    def show(self, line: str) -> None:
        if line != self._shown:
            if self.blocked:
                self._lines.clear()  # old speeds must not come out later
            self._shown = line
            self._lines.append(line)
            self._waiting.release()

    def close(self) -> None:
        self._lines.append(None)
        self._waiting.release()
        self._thread.join(2 * BLOCKED_S)

    def _write(self) -> None:
        while self._waiting.acquire():
            try:
                line = self._lines.popleft()
            except IndexError:
                continue
            if line is None:
                return
            self._writing_since = time.monotonic()
            try:  # not `print`: a thread stuck in that holds a lock which Python needs to exit
                os.write(1, (printable(line) + os.linesep).encode(sys.stdout.encoding, "replace"))
            except OSError:
                return  # and so it counts as blocked from now on
            self._writing_since = math.inf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("endpoint", nargs="?", default=DEFAULT_ENDPOINT)
    parser.add_argument("--keys", help="this client's folder, made by 'online-bci keys'")
    parser.add_argument("--allow-replay", action="store_true", help="obey a replay or simulation")
    parser.add_argument(
        "--one-command", metavar="CLASS", help="steer with this class: it makes the move on offer"
    )
    options = parser.parse_args()
    try:
        chair = Chair(options.allow_replay, options.one_command)
        client = Client(options.endpoint, keys=options.keys)
    except (ValueError, UserError) as error:
        sys.exit(str(error))
    presses: deque[bytes] = deque()

    def read_button() -> None:
        try:
            # Unbuffered: a buffer's lock would block the exit.
            while line := sys.stdin.buffer.raw.readline():
                presses.append(line)
        finally:
            client.close()  # nobody is left to disarm the chair

    threading.Thread(target=read_button, daemon=True).start()
    display, before = Display(), time.monotonic()
    with stop_requests(controller=True) as stop:  # Ctrl-C, Ctrl-Z, SIGTERM or a closed terminal
        try:
            for frame in client:  # silence comes as frames too, with the status "no_signal"
                if stop.is_set():
                    break
                now = time.monotonic()
                pressed = [presses.popleft() for _ in range(len(presses))]
                chair.step(frame, now - before, len(pressed))
                before = now
                if display.blocked:
                    chair.disarm("the output was blocked")
                # A real chair would get its set points here, on every pass.
                line = f"speed {chair.speed:+.2f}  turn {chair.turn:+.2f}  {chair.state}"
                display.show(f"{line}  on offer: {chair.offered}" if chair.offered else line)
        finally:
            display.show("speed +0.00  turn +0.00  off")
            display.close()


if __name__ == "__main__":
    main()
