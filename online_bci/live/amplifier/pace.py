"""Diagnosing a stream's timing: lag, a wrong sampling rate, or bursts."""

import math
from collections import deque

from online_bci.live.amplifier.stamps import HOLE_S, LATE_S, StampClock

_SPAN_S = 4.0  # the rate is called wrong once two consecutive spans measure the same wrong one
_TOLERANCE = 0.15  # relative error of the rate: packet loss causes less, a wrong setting more
# A stream faster than this multiple of its rate is a file being pushed at full speed, and is let
# through. The second limit is for stamps that only count samples.
_FASTEST, _FASTEST_COUNTED = 8.5, 2.5
_USUAL_HZ = (100, 125, 128, 160, 200, 250, 256, 300, 500, 512, 1000, 1024, 2000, 2048)
# A link is too slow once the lag has grown by this share of the elapsed time, and by `_JITTER_S`.
_SLOW, _JITTER_S = 0.03, 0.1
_BURSTS, _LONGEST_BURST_S = 3, 3.0


class Pace:
    """`objection` is why the signal must not be acted on, or None. A replay may have any rate."""

    def __init__(self, clock: StampClock, rate_hz: float) -> None:
        self.objection: str | None = None
        self._clock, self._rate_hz = clock, rate_hz
        self._wrong_rate: str | None = None
        self._span: tuple[int, float] | None = None  # the sample count and time at its start
        self._span_hz = math.nan
        # Sample counts and arrival times, while the signal is late.
        self._late: deque[tuple[int, float]] = deque()
        self._arrived = math.nan
        # The end and length of recent silences.
        self._waits: deque[tuple[float, float]] = deque(maxlen=_BURSTS)

    def note(self, taken: int, time: float, arrived: float, anew: bool) -> None:
        """Record that sample number `taken`, stamped `time`, came at `arrived`.

        `anew` restarts the measurement of the rate.
        """
        wait_s, self._arrived = arrived - self._arrived, arrived
        late = self._clock.lag_s > LATE_S
        if anew or late or self._late or self._span is None:
            self._span, self._span_hz = (taken, time), math.nan
        elif time - self._span[1] >= _SPAN_S and not self._clock.replayed:
            self._judge_rate((taken - self._span[0]) / (time - self._span[1]))
            self._span = (taken, time)
        if late:
            self.objection = self._lateness(taken, arrived)
            return
        self.objection = self._wrong_rate
        self._late.clear()
        if HOLE_S / 5 < wait_s < _LONGEST_BURST_S and not anew:
            self._waits.append((arrived, wait_s))

    def bursts(self, now: float, timeout_s: float) -> str | None:
        """Advice, if a silence of `timeout_s` is probably only the gap between two bursts."""
        if len(self._waits) < _BURSTS:
            return None
        longest_s = max(wait_s for _, wait_s in self._waits)
        if longest_s < timeout_s or now - self._waits[0][0] > (_BURSTS + 1) * longest_s:
            return None
        return (
            f"samples come in bursts {longest_s:.1f} s apart, and each wait ends the command; "
            f"raise --signal-timeout from {timeout_s:g} to {longest_s + 0.2:.1f}"
        )

    def _judge_rate(self, rate_hz: float) -> None:
        before_hz, self._span_hz = self._span_hz, rate_hz
        ratio = rate_hz / self._rate_hz
        fastest = _FASTEST_COUNTED if self._clock.counted else _FASTEST
        if abs(ratio - 1) < _TOLERANCE or ratio > fastest:
            self._wrong_rate, self._span_hz = None, math.nan
        elif abs(rate_hz / before_hz - 1) < _TOLERANCE:
            sent_hz = _rounded((rate_hz + before_hz) / 2)
            other = "it loses samples" if ratio < 1 else "it is not live"
            self._wrong_rate = (
                f"the stream should send {self._rate_hz:g} Hz and sends {sent_hz} Hz: either "
                f"{other}, or its rate is wrong (then give --rate {sent_hz})"
            )

    def _lateness(self, taken: int, arrived: float) -> str:
        self._late.append((taken, arrived))
        while arrived - self._late[0][1] > _SPAN_S:
            self._late.popleft()
        count, elapsed_s = taken - self._late[0][0], arrived - self._late[0][1]
        late = f"the signal is {self._clock.lag_s:.1f} s late"
        grown_s = elapsed_s - count / self._rate_hz
        slow = elapsed_s > 1 and grown_s > max(_SLOW * elapsed_s, _JITTER_S)
        if slow and self._clock.counted:
            return (
                f"{late}, and comes at {_rounded(count / elapsed_s)} Hz in place of "
                f"{self._rate_hz:g} Hz: either the link is too slow, or that is the true rate "
                "(then give it as --rate)"
            )
        if slow:
            return f"{late}: the link is too slow for it"
        either = f"{late}: either the link has a backlog or a delay, or the sender's stamps"
        clock = self._clock
        if clock.counted and elapsed_s > _SPAN_S / 2 and not (clock.stalled or clock.replayed):
            return (
                f"{either} do not count lost packets (then restart it, and give "
                f"--rate {(1 - _SLOW) * self._rate_hz:.0f})"
            )
        return f"{either} have fallen behind (if this lasts, restart the sender)"


def _rounded(rate_hz: float) -> int:
    usual = min(_USUAL_HZ, key=lambda usual: abs(usual - rate_hz))
    return usual if abs(usual - rate_hz) < 0.02 * usual else round(rate_hz)
