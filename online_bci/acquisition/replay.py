"""Stand-ins for an amplifier: a recording sent as if it were made now, and the simulated person."""

import math
import secrets
import threading
import time
from collections import deque
from typing import Self

from online_bci.acquisition import lsl
from online_bci.acquisition.lsl import SignalOutlet
from online_bci.dsp.filters import HOP
from online_bci.errors import UserError
from online_bci.processes import in_background
from online_bci.recordings.recording import HIDDEN_CUE, Recording
from online_bci.recordings.simulator import SimulatedPerson

_MIN_SPEED, _MAX_SPEED = 0.01, 10_000.0
_POLL_S = 0.05
_SETTLE_S = 0.1  # for the listener to open the marker stream too
_LINGER_S = 1.0  # when an outlet closes, its inlets discard the samples not yet pulled


def check_speed(speed: float) -> None:
    if not _MIN_SPEED <= speed <= _MAX_SPEED:
        raise UserError(f"--speed {speed:g} is not between {_MIN_SPEED:g} and {_MAX_SPEED:g}")


def replay(
    recording: Recording,
    outlet: SignalOutlet,
    *,
    stop: threading.Event,
    speed: float = 1.0,
    loop: bool = False,
    wait_s: float = 0.0,
) -> None:
    """Send the signal and its cues until they end or `stop` is set.

    It waits up to `wait_s` for a first listener, who then gets the recording from its start.
    """
    check_speed(speed)
    deadline = lsl.now() + wait_s
    while lsl.now() < deadline and not stop.is_set():
        if outlet.has_consumers():
            deadline = min(deadline, lsl.now() + _SETTLE_S)
        time.sleep(_POLL_S)
    start = lsl.now()
    while not stop.is_set():
        start = _play_once(recording, outlet, start, speed, stop)
        if not loop:
            _sleep_until(lsl.now() + _LINGER_S, stop)
            return


def _play_once(
    recording: Recording, outlet: SignalOutlet, start: float, speed: float, stop: threading.Event
) -> float:
    """Returns the end time. All times count from `start`, so late wake-ups do not accumulate."""
    signal, period_s = recording.signal, 1 / (recording.rate_hz * speed)
    step = HOP * math.ceil(recording.rate_hz / 1000)
    cues = deque(recording.cues)
    for first in range(0, len(signal), step):
        end = min(first + step, len(signal))
        if not _sleep_until(start + end * period_s, stop):
            break
        outlet.push(signal[first:end], start + end * period_s, period_s)
        while cues and cues[0].sample < end:
            cue = cues.popleft()
            outlet.mark(cue.label or HIDDEN_CUE, start + (cue.sample + 1) * period_s)
    return start + len(signal) * period_s


def _sleep_until(moment: float, stop: threading.Event) -> bool:
    """False if it was stopped first."""
    while not stop.is_set():
        if (left_s := moment - lsl.now()) <= 0:
            return True
        time.sleep(min(left_s, _POLL_S))
    return False


class SimulatedAmplifier:
    """A real-time LSL stream, marked as a simulation. `seed` fixes the simulated person.

    The noise is new at each start, or a model would be tested on its own calibration signal. On
    each `day` after 0, the cap was put on anew.
    """

    def __init__(self, name: str, *, seed: int = 0, day: int = 0) -> None:
        self.name = name
        self._person = SimulatedPerson(seed, session=secrets.randbits(32), day=day)
        self.classes = self._person.classes  # the usual four; any other name is imagined too
        self._changes: deque[tuple[float, str | None]] = deque()
        self._stop = threading.Event()
        self._thread: threading.Thread | None = None

    def start(self) -> None:
        person = self._person
        outlet = SignalOutlet(
            self.name, person.channels, person.rate_hz, eog=person.eog, origin="simulation"
        )
        self._thread = in_background("simulated amplifier", lambda: self._send(outlet))

    def imagine(self, label: str | None) -> None:
        """From now on, imagine this class or do this block; or nothing, on None."""
        self._changes.append((lsl.now(), label))

    def close(self) -> None:
        self._stop.set()
        if self._thread:
            self._thread.join()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _send(self, outlet: SignalOutlet) -> None:
        period_s = 1 / self._person.rate_hz
        state, due = None, lsl.now() + HOP * period_s
        with outlet:
            while not self._stop.wait(max(due - lsl.now(), 0)):
                # Compare with the samples' time, not the clock, so cues stay aligned after a stall.
                while self._changes and self._changes[0][0] <= due:
                    state = self._changes.popleft()[1]
                outlet.push(self._person.generate(HOP, state), due, period_s)
                due += HOP * period_s
