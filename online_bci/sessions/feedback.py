"""The feedback value: a smoothed measure of how well the signal matches the cued class."""

import math

from online_bci.frame import Frame

_FROM_S = 1.0  # after the cue; before that the window holds no imagery
_SMOOTHING_S = 0.5


class Feedback:
    """`value` is from -1 (like another class) to 1, and None while there is nothing to show."""

    def __init__(self, *, beginner: bool) -> None:
        self.value: float | None = None
        self._floor = 0.0 if beginner else -1.0
        self._level = self._time = 0.0

    def follow(
        self, frame: Frame, sharpness: float, cued: tuple[str | None, float] | None, *, free: bool
    ) -> None:
        """`sharpness` is that of the frame's model. In the `free` run, the evidence is shown."""
        label, cue_time = cued or (None, 0.0)
        elapsed_s, self._time = max(frame.time - self._time, 0.0), frame.time
        shares, evidence = frame.probabilities or {}, frame.evidence or {}
        if label is None or label not in shares or frame.time < cue_time + _FROM_S:
            self.value, self._level = None, 0.0
            return
        if frame.status != "ok":
            wanted = 0.0
        elif free:
            wanted = evidence[label]
        else:
            # An early model's probabilities are almost equal. Dividing the log ratio by its
            # sharpness recovers the raw score difference, which still varies.
            rival = max(share for name, share in shares.items() if name != label)
            lead = math.log(max(shares[label], 1e-300) / max(rival, 1e-300))
            wanted = math.tanh(lead / (2 * sharpness)) if sharpness else 0.0
        self._level -= math.expm1(-elapsed_s / _SMOOTHING_S) * (wanted - self._level)
        self.value = max(self._level, self._floor)
