"""A sender's time stamps: when each sample was taken, how late it came, and a wrong rate."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from online_bci.arrays import Floats

# Interpreting a sender's time stamps: when each sample was taken, and how late it arrived.
#
# Nothing here reads a clock or a socket. Stamps are "counted" if the sender computes them from the
# sample number, and does not read them off a clock. Those that are read off one have jitter, so
# perfectly even stamps are taken as counted. Some cases cannot be told apart:
#
# - Counted stamps whose lag grows with no pause are taken as late. They could also have a wrong
#   rate, or lost packets: losing 1 % adds up to 0.5 s in a minute.
# - Counted stamps that pause and go on at real pace are taken as the sender's pause. That could be
#   a fixed delay which LSL's clock probes miss: inside the sender or a relay, or behind a firewall.
# - Stamps that are counted, or not on the LSL clock, and late from the first sample are taken as
#   another clock. That could also be a fixed delay.
# - Stamps of the time of the push, with too few samples, are taken as lost samples or a wrong rate.
#   That could also be a backlog between the amplifier and its LSL program.

HOLE_S = 0.5  # a shorter loss of samples, common with wireless caps, does not restart decoding
LATE_S = 0.5  # signal that arrives later than this is not acted on
JUMP_S = 0.25  # stamps that move less than this are jitter
SAME_CLOCK_S = 60.0  # two unrelated clocks are hardly ever this close
# A stamp on the LSL clock is used unadjusted if it arrives at most this early, or this late.
_EARLY_S, _PROMPT_S = 0.1, 0.2
_DRIFT = 0.0015  # the most that a sender's clock is assumed to run slow, in seconds a second
_COUNTED_S = 5.0  # stamps that have been evenly spaced for this long are taken as counted
_STEADY_S = 0.1  # a chunk whose stamps leap by less is not searched for holes
_MEMORY_S = 1.0  # the shortest time for which the greatest lead is remembered
_GAP_S = 0.2  # a rise in lag from one read to the next that is more than jitter
# The lag is "level" if its minima over two consecutive spans differ by less than `_LEVEL_S`.
_SPAN_S, _LEVEL_S = 0.9, 0.015
_RACING_S = 0.15  # a sender that has lately gained this much on real time is pushing a file
_RACING_PAUSE_S = 2.0  # after a shorter pause of such a sender, decoding does not restart
_FLAT_OUT = 10.0  # times real time; a faster replay may outrun the machine, so its lag is ignored


class HoleFinder:
    """Finds holes (missing samples), where the stamps jump ahead of the sample count.

    A stamp's lead is the stamp minus its sample number times the period. A jump is measured from
    the greatest lead of the last second or two, not from the previous stamp. So jitter, a stamp
    that jumps back and returns, and one stamp for a whole chunk do not count as holes.
    """

    def __init__(self, rate_hz: float) -> None:
        self._period_s = 1 / rate_hz
        self._count = 0
        self._lead = math.nan  # of the last stamp
        self._peak = self._older_peak = math.nan
        self._memory = max(1, round(_MEMORY_S * rate_hz))
        self._forget_at = self._memory

    def __call__(self, stamps: Floats) -> list[int]:
        """The indices of those of `stamps` that come straight after a hole."""
        first, self._count = self._count, self._count + len(stamps)
        lead = stamps.item(-1) - (self._count - 1) * self._period_s
        holes: list[int] = []
        brief = len(stamps) * self._period_s < HOLE_S - _STEADY_S
        if brief and abs(lead - self._lead) < _STEADY_S:  # the usual case, with no array work
            if not lead <= self._peak:
                self._peak = lead
        else:
            leads = stamps - np.arange(first, self._count) * self._period_s
            leads[~np.isfinite(leads)] = np.nan
            before = np.fmax(self._peak, self._older_peak)
            peaks = np.fmax.accumulate(np.concatenate([[before], leads[:-1]]))
            holes = np.flatnonzero(leads > peaks + HOLE_S).tolist()
            self._peak = float(np.fmax.reduce(leads, initial=self._peak))
        self._lead = lead
        if self._count >= self._forget_at:
            self._older_peak, self._peak = self._peak, math.nan
            self._forget_at = self._count + self._memory
        return holes


class _Count:
    """Tells stamps that merely count samples from those that were read off a clock."""

    def __init__(self, rate_hz: float) -> None:
        self.counted = True
        self.stamp = math.nan
        self._period_s = 1 / rate_hz
        self._even_s = math.inf

    def leap_s(self, stamp: float, count: int) -> float:
        """How far the stamps have advanced beyond `count` sample periods; NaN on the first call."""
        length_s = count * self._period_s
        leap_s, self.stamp = stamp - self.stamp - length_s, stamp
        uneven = _DRIFT * length_s < abs(leap_s) < HOLE_S + length_s
        self._even_s = 0.0 if uneven else self._even_s + length_s
        self.counted = self._even_s > _COUNTED_S
        return leap_s


class Recount:
    """Corrects counted stamps for a wrongly declared rate. Other stamps pass unchanged."""

    def __init__(self, declared_hz: float, true_hz: float) -> None:
        self._count = _Count(declared_hz)
        self._error_s = 1 / true_hz - 1 / declared_hz
        self._taken = 0

    def __call__(self, stamps: Floats) -> Floats:
        if math.isnan(self._count.leap_s(stamps.item(-1), len(stamps))):
            self._taken = 1 - len(stamps)  # the first chunk's last stamp stays as it is
        if not self._count.counted:
            return stamps
        first, self._taken = self._taken, self._taken + len(stamps)
        return stamps + np.arange(first, self._taken) * self._error_s


@dataclass
class _Gap:
    """A break in arrivals that counted stamps do not show: a network stall or a sender's pause."""

    lag_before_s: float
    length_s: float = 0.0
    began: float = math.nan  # when its latest silence began
    level_s: float = math.nan  # the least lag in the first span after it
    spans: int = 0

    def is_pause(self, lag_s: float, answered_at: float) -> bool:
        """Whether the lag has been constant since the gap, and the host has answered promptly."""
        steady = abs(lag_s - self.level_s) < _LEVEL_S + _DRIFT * self.spans
        return steady and answered_at > self.began + _GAP_S


class StampClock:
    """Puts a sender's stamps on this machine's LSL clock, and measures their lag.

    Stamps on the sender's LSL clock are trusted. Others (Unix time, a device's clock) are "tied":
    their offset is set so that the fastest arrival has no lag, and any further delay counts as lag.
    The offset grows only by clock drift, by a jump of the stamps themselves, or by a pause that
    counted stamps left out.

    The caller should keep `answered_at` up to date: when the sender's host last answered a clock
    probe promptly. Only that tells a sender that has paused from a link that has gained a delay.
    """

    def __init__(self, rate_hz: float, *, replayed: bool = False) -> None:
        self.replayed = replayed
        self.offset_s = math.nan  # add to a stamp to get the time on our clock
        self.lag_s = 0.0  # of the newest sample, when it arrived
        self.paused = False  # the latest samples may not be continuous with those before
        self.answered_at = math.inf
        self._period_s = 1 / rate_hz
        self._count = _Count(rate_hz)
        self._tied = False  # the offset comes from arrivals, and not from the hosts' clocks
        self._first_tie = False  # tied since the first sample, with no jump of the stamps
        self._arrived = self._sent_stamp = self._span_ends = math.nan
        self._ahead_s = 0.0  # what the stamps have lately gained on real time
        self._late_s = 0.0  # time spent late, during which the offset did not follow clock drift
        # To estimate clock drift: the total rise in lag over the level spans, and their length.
        self._drifted_s, self._level_s = 0.0, _SPAN_S
        self._least_s = self._least_age_s = math.inf
        self._gap: _Gap | None = None

    @property
    def counted(self) -> bool:
        return self._count.counted

    @property
    def stalled(self) -> bool:
        """Whether the lag comes from a silence that may yet prove to be the sender's pause."""
        return self._gap is not None

    @property
    def racing(self) -> bool:
        """Whether samples come faster than real time, and so from a file and not a person."""
        return self._ahead_s > _RACING_S

    def place(
        self, stamps: Floats, arrived: float, host_offset_s: float, waiting_s: float = 0.0
    ) -> float:
        """The time of the last of `stamps` on our clock.

        `host_offset_s` converts the sender's LSL clock to ours. `waiting_s` is how much newer
        signal has already arrived and is still unread.
        """
        stamp, before, length_s = stamps.item(-1), self._count.stamp, len(stamps) * self._period_s
        if stamp == self._sent_stamp or not math.isfinite(stamp):  # unusable, so extrapolate
            stamp = arrived if math.isnan(before) else before + length_s
        else:
            self._sent_stamp = stamp
        leap_s, age_s = self._count.leap_s(stamp, len(stamps)), arrived - stamp
        if math.isnan(before):
            self._tied = self._first_tie = not -_EARLY_S < age_s - host_offset_s < LATE_S
            self.offset_s = age_s if self._tied else host_offset_s
            self._arrived, self._span_ends = arrived, arrived + _SPAN_S
        elif abs(leap_s) > JUMP_S and self._was_set(stamps, before, leap_s, age_s):
            self.offset_s -= leap_s  # so that the lag stays what it was
            self._tied, self._first_tie = True, False
        elapsed_s, self._arrived = arrived - self._arrived, arrived
        if self.replayed and leap_s + length_s < length_s / _FLAT_OUT:
            # A replay is stamped as it is sent, so only the spacing shows its speed.
            self._ahead_s = HOLE_S
        racing = self.racing
        self._follow(age_s, host_offset_s, elapsed_s, length_s)
        lag_s = max(age_s - self.offset_s - waiting_s, 0.0)
        self.paused = racing and elapsed_s > _RACING_PAUSE_S
        if lag_s - self.lag_s > _GAP_S and self.counted:
            self._note_gap(lag_s - self.lag_s, arrived)
        self.lag_s, self._least_s = lag_s, min(self._least_s, lag_s)
        if arrived >= self._span_ends:
            self._end_span(arrived)
        return stamp + self.offset_s

    def _was_set(self, stamps: Floats, before: float, leap_s: float, age_s: float) -> bool:
        """Whether the sender's clock was set: its stamps run back, or leap into the future."""
        if leap_s > 0:
            return age_s - self.offset_s < -JUMP_S
        # LSL back-dates a chunk's stamps from the time of its push, so chunks may overlap.
        overlap_s = 0.0 if self.counted else len(stamps) * self._period_s
        with np.errstate(invalid="ignore"):
            return bool((np.diff(stamps, prepend=before) < -JUMP_S - overlap_s).any())

    def _follow(self, age_s: float, host_s: float, elapsed_s: float, length_s: float) -> None:
        """Update the offset: down at once, but up no faster than a clock can drift."""
        if self._first_tie and not self.counted and 0 < self.offset_s - host_s < SAME_CLOCK_S:
            # Uneven stamps this near the LSL clock were read off it: the signal was late all along.
            self.offset_s, self._tied, self._first_tie = host_s, False, False
        prompt = -_EARLY_S < age_s - host_s < _PROMPT_S
        if prompt:
            latest_s = host_s
        else:
            latest_s = age_s if self._tied or age_s < host_s else age_s - _PROMPT_S
        racing, gained_s = self.racing, 0.0 if prompt else max(self.offset_s - latest_s, 0.0)
        kept_s = max(self._ahead_s - min(length_s, elapsed_s) / 4, 0.0)
        self._ahead_s = min(kept_s + gained_s, HOLE_S)
        if racing:
            self.offset_s = host_s if prompt else age_s
        elif age_s - self.offset_s > LATE_S:
            self._late_s += elapsed_s  # `_end_span` adds this time's drift once the lag is level
        else:
            self.offset_s = min(self.offset_s + _DRIFT * elapsed_s, latest_s)
        if self.offset_s == host_s:
            self._tied = self._first_tie = False
        elif self.offset_s == age_s or self.offset_s - host_s > _PROMPT_S:
            self._tied = True

    def _note_gap(self, length_s: float, arrived: float) -> None:
        self.paused = length_s > HOLE_S
        if self._gap is None or self.paused:
            self._least_s, self._span_ends = math.inf, arrived + _SPAN_S
        gap = self._gap = self._gap or _Gap(self.lag_s)
        gap.length_s, gap.began, gap.spans = gap.length_s + length_s, arrived - length_s, 0

    def _end_span(self, arrived: float) -> None:
        """Move into the offset any lag that a sender's pause or a slow clock explains.

        Both leave the lag level, whereas it grows on a slow link and shrinks as a backlog drains.
        """
        least_s, gap, excused_s = self._least_s, self._gap, 0.0
        rise_s = least_s + self.offset_s - self._least_age_s
        level, self._least_age_s = abs(rise_s) < _LEVEL_S, least_s + self.offset_s
        if gap and least_s - gap.lag_before_s < _GAP_S / 2:
            self._gap = None
        elif gap and level and gap.is_pause(least_s, self.answered_at):
            excused_s, self._gap = min(least_s - gap.lag_before_s, gap.length_s), None
            self._late_s = 0.0
        elif gap:
            gap.level_s = gap.level_s if gap.spans else least_s
            gap.spans += 1
        if level:
            self._drifted_s += rise_s
            self._level_s += arrived - self._span_ends + _SPAN_S
            if least_s > LATE_S:
                drift = min(max(self._drifted_s / self._level_s, 0.0), _DRIFT)
                excused_s = min(excused_s + drift * self._late_s, least_s)
            self._late_s = 0.0
        if excused_s:
            self.offset_s += excused_s
            self.lag_s -= excused_s
            self._tied |= excused_s > _GAP_S / 2
        self._least_s, self._span_ends = math.inf, arrived + _SPAN_S


# Diagnosing a stream's timing: lag, a wrong sampling rate, or bursts.

_PACE_SPAN_S = 4.0  # the rate is called wrong once two consecutive spans measure the same wrong one
_TOLERANCE = 0.15  # relative error of the rate: packet loss causes less, a wrong setting more
# A stream faster than this multiple of its rate is a file being pushed at full speed, and is let
# through. The second limit is for stamps that only count samples.
_FASTEST, _FASTEST_COUNTED = 8.5, 2.5
_USUAL_HZ = (100, 125, 128, 160, 200, 250, 256, 300, 500, 512, 1000, 1024, 2000, 2048)
# A link is too slow once the lag has grown by this share of the elapsed time, and by `_JITTER_S`.
_SLOW, _JITTER_S = 0.03, 0.1
_BURSTS, _LONGEST_BURST_S = 3, 3.0


class Pace:
    """`objection` is why the signal must not be acted on, or None. A replay may have any rate.

    While there is an objection, `reason` is the frames' word for it.
    """

    def __init__(self, clock: StampClock, rate_hz: float) -> None:
        self.objection: str | None = None
        self.reason = "wrong_rate"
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
        elif time - self._span[1] >= _PACE_SPAN_S and not self._clock.replayed:
            self._judge_rate((taken - self._span[0]) / (time - self._span[1]))
            self._span = (taken, time)
        if late:
            self.reason, self.objection = self._lateness(taken, arrived)
            return
        self.reason, self.objection = "wrong_rate", self._wrong_rate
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

    def _lateness(self, taken: int, arrived: float) -> tuple[str, str]:
        self._late.append((taken, arrived))
        while arrived - self._late[0][1] > _PACE_SPAN_S:
            self._late.popleft()
        count, elapsed_s = taken - self._late[0][0], arrived - self._late[0][1]
        late = f"the signal is {self._clock.lag_s:.1f} s late"
        grown_s = elapsed_s - count / self._rate_hz
        slow = elapsed_s > 1 and grown_s > max(_SLOW * elapsed_s, _JITTER_S)
        if slow and self._clock.counted:
            return "slow_link", (
                f"{late}, and comes at {_rounded(count / elapsed_s)} Hz in place of "
                f"{self._rate_hz:g} Hz: either the link is too slow, or that is the true rate "
                "(then give it as --rate)"
            )
        if slow:
            return "slow_link", f"{late}: the link is too slow for it"
        either = f"{late}: either the link has a backlog or a delay, or the sender's stamps"
        clock = self._clock
        if clock.counted and elapsed_s > _PACE_SPAN_S / 2 and not (clock.stalled or clock.replayed):
            return "lost_packets", (
                f"{either} do not count lost packets (then restart it, and give "
                f"--rate {(1 - _SLOW) * self._rate_hz:.0f})"
            )
        return "late", f"{either} have fallen behind (if this lasts, restart the sender)"


def _rounded(rate_hz: float) -> int:
    usual = min(_USUAL_HZ, key=lambda usual: abs(usual - rate_hz))
    return usual if abs(usual - rate_hz) < 0.02 * usual else round(rate_hz)
