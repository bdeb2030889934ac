"""Bounds on a daemon's threshold, inferred from its frames, which do not state it."""

import math

from online_bci.frame import REST, Frame

_SETTLED_S = 2.0  # the pause after a command is over by then
_ROUNDING = 1e-3


class ThresholdBounds:
    def __init__(self) -> None:
        self._last: Frame | None = None
        self._above, self._at_most = 0.0, 1.0  # the threshold lies between them
        self._free_since = math.inf  # since when a command could have begun

    def take(self, frame: Frame) -> None:
        last, self._last = self._last, frame
        if last is None or last.run_id != frame.run_id:
            self._above, self._at_most, self._free_since = 0.0, 1.0, math.inf
        elif frame.status != "ok" or frame.detail or not frame.evidence:
            self._free_since = math.inf
        elif frame.command:
            if frame.seq == last.seq + 1 and frame.command_id != last.command_id:
                self._at_most = min(self._at_most, frame.evidence[frame.command])
            self._free_since = math.inf
        else:
            unbroken = frame.command_id == last.command_id
            self._free_since = min(self._free_since, frame.time) if unbroken else frame.time
            top = max(frame.evidence, key=frame.evidence.__getitem__)
            if top != REST and frame.time - self._free_since > _SETTLED_S:
                self._above = max(self._above, frame.evidence[top])

    def allow(self, threshold: float, *, unexplained_holds: bool) -> bool:
        """Whether the frames so far are consistent with `threshold`.

        `unexplained_holds` is for a format-1 detector, which suppresses commands without saying so.
        High evidence with no command then proves nothing, so only the upper bound is checked.
        """
        high_enough = unexplained_holds or threshold > self._above - _ROUNDING
        return high_enough and threshold < self._at_most + _ROUNDING
