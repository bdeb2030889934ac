"""The simulated person as an amplifier, who imagines whatever they are told to."""

import secrets
import threading
from collections import deque
from typing import Self

from online_bci.dsp.hop_filter import HOP
from online_bci.live import lsl
from online_bci.live.lsl.outlet import SignalOutlet
from online_bci.recordings.simulator import SimulatedPerson


class SimulatedAmplifier:
    """A real-time LSL stream, marked as a simulation. `seed` fixes the simulated person.

    The noise is new at each start, or a model would be tested on its own calibration signal.
    """

    def __init__(self, name: str, *, seed: int = 0) -> None:
        self.name = name
        self._person = SimulatedPerson(seed, session=secrets.randbits(32))
        self.classes = self._person.classes  # the usual four; any other name is imagined too
        self._changes: deque[tuple[float, str | None]] = deque()
        self._stop = threading.Event()
        self._thread: threading.Thread | None = None

    def start(self) -> None:
        person = self._person
        outlet = SignalOutlet(
            self.name, person.channels, person.rate_hz, eog=person.eog, origin="simulation"
        )
        self._thread = threading.Thread(target=self._send, args=(outlet,), daemon=True)
        self._thread.start()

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
