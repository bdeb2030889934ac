"""Drive a simulated wheelchair with the daemon's commands. Enter arms it, and disarms it.

This is not a medical device. A real chair needs a stop of its own that works without this program.
"""

import argparse
import sys
import threading
import time
from dataclasses import dataclass

from online_bci.client import DEFAULT_ENDPOINT, Client, Frame

# The speed (m/s) and the rate of turn (rad/s, to the left) that each command asks for.
MOVES = {
    "feet": (0.5, 0.0),
    "both_hands": (0.5, 0.0),
    "tongue": (-0.2, 0.0),
    "left_hand": (0.2, 0.5),
    "right_hand": (0.2, -0.5),
}
RAMP_PER_S = 0.5  # the fastest change of either
MAX_HOLD_S = 4.0  # a command held for longer must be let go and given again
MAX_STEP_S = 0.1  # a loop that was held up must not make up for it with a jolt


@dataclass
class Chair:
    allow_replay: bool = False
    speed: float = 0.0
    turn: float = 0.0
    state: str = "disarmed: press Enter to arm"
    _armed_for: tuple[str, str] | None = None  # the run and the stream
    _command_id: int = 0
    _hold_left_s: float = 0.0

    def step(self, frame: Frame, elapsed_s: float, button: bool) -> None:
        fault = self._fault(frame)
        if button and not self._armed_for and not fault:
            self._armed_for, self.state = (frame.run_id, frame.source), "armed"
            # A command from before the button was pressed does not count.
            self._command_id, self._hold_left_s = frame.command_id, 0.0
        elif button or (self._armed_for and fault):
            self._armed_for, self.state = None, f"disarmed: {fault or 'by the button'}"

        if not self._armed_for or frame.status != "ok":
            self.speed = self.turn = 0.0  # no ramp: doubt brakes at once
            return
        self._hold_left_s -= elapsed_s
        if frame.command_id != self._command_id:
            self._command_id, self._hold_left_s = frame.command_id, MAX_HOLD_S
        command = frame.command if self._hold_left_s > 0 else None
        speed, turn = MOVES.get(command, (0.0, 0.0))
        limit = RAMP_PER_S * min(elapsed_s, MAX_STEP_S)
        self.speed += max(-limit, min(limit, speed - self.speed))
        self.turn += max(-limit, min(limit, turn - self.turn))

    def _fault(self, frame: Frame) -> str | None:
        if frame.status not in ("ok", "artifact"):  # a blink brakes, but need not disarm
            return frame.detail or frame.status
        if frame.replayed and not self.allow_replay:
            return "the signal is not from a person; pass --allow-replay to try it anyway"
        if self._armed_for not in (None, (frame.run_id, frame.source)):
            return "the daemon or its stream has changed"
        return None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("endpoint", nargs="?", default=DEFAULT_ENDPOINT)
    parser.add_argument("--keys", help="this client's folder, made by 'online-bci keys'")
    parser.add_argument("--allow-replay", action="store_true", help="obey a replay or simulation")
    options = parser.parse_args()
    try:
        client = Client(options.endpoint, keys=options.keys)
    except ValueError as error:
        sys.exit(str(error))
    presses = threading.Semaphore(0)

    def read_button() -> None:
        while sys.stdin.buffer.raw.readline():  # unbuffered: a buffer's lock would block the exit
            presses.release()
        client.close()  # nobody is left to disarm the chair

    threading.Thread(target=read_button, daemon=True).start()
    chair, before, shown = Chair(options.allow_replay), time.monotonic(), ""
    try:
        for frame in client:  # silence comes as frames too, with the status "no_signal"
            now = time.monotonic()
            chair.step(frame, now - before, presses.acquire(blocking=False))
            before = now
            line = f"speed {chair.speed:+.2f}  turn {chair.turn:+.2f}  {chair.state}"
            if line != shown:  # a real chair would get its set points here, on every pass
                print(shown := line, flush=True)
    except KeyboardInterrupt:
        pass
    finally:
        print("speed +0.00  turn +0.00  off", flush=True)


if __name__ == "__main__":
    main()
