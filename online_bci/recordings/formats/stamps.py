"""Time-stamped samples: their true rate, and their places on a regular grid."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d

from online_bci import limits
from online_bci.arrays import Floats
from online_bci.recordings.opened_file import check_size, warn

REPLAY_SPEED = 8.5  # above this multiple of the declared rate, assume a fast replay

USUAL_HZ = (100, 125, 128, 160, 200, 220, 250, 256, 300, 500, 512, 600, 1000, 1024, 2000, 2048)
PER_SECOND = (1.0, 1e3, 1e6, 1e9)  # the units that times come in

_TOLERANCE = 0.015  # wider than any crystal's error, and narrower than 250 against 256 Hz
_WINDOW = 2500  # samples: long enough to average out a wireless link's bursts
_STEADY = 0.005  # relative spread of a true rate between windows; random losses cause more
_FEWEST = 200  # samples
_LONGEST_CHUNK_S = 0.3

HOLE_S = 0.5  # shorter losses are closed up, as the daemon does
_LONGEST_HOLE_S = 600.0  # a longer one is shortened to this
_BURST_S = 2.0  # the longest that a sender is taken to hold samples back
_JUMP_BACK_S = 1.0
_NOTABLE_LOSS = 0.02
# How far a marker may lie before the first sample or after the last. The last samples may still
# have been in transit when recording stopped.
_EARLY_S, _LATE_S = 0.1, 0.5


def measured_rate_hz(stamps: Floats) -> float | None:
    """The rate between dropouts, snapped to a nearby common rate; None if stamps stand still."""
    steps, periods = np.diff(stamps), _periods_s(stamps)
    if not len(periods) or not np.median(periods) > 0:
        return None
    use_steps = not _is_even(periods, _STEADY) and _is_even(steps, 0.05)
    return snapped_hz(1 / float(np.median(steps if use_steps else periods)))


def unix_unit(times: Floats) -> float | None:
    """The units in a second, if `times` are Unix times."""
    low, high = np.percentile(times, [1, 99])
    fitting = (n for n in PER_SECOND if 1e9 * n < low <= high < min(4e9 * n, low + 1e7 * n))
    return next(fitting, None)


def snapped_hz(rate_hz: float) -> float:
    """A measured rate as the common one that it is close to, or else rounded."""
    usual = min(USUAL_HZ, key=lambda hz: abs(hz - rate_hz))
    return float(usual if abs(usual / rate_hz - 1) < 0.008 else f"{rate_hz:.4g}")


def true_rate_hz(name: str, stamps: Floats, declared_hz: float) -> float:
    """The rate to read at, with a warning if the stamps contradict the declared one.

    The declared rate is typed in by whoever wrote the sender, and is often wrong.
    """
    stamped_hz = _contradicting_rate_hz(stamps, declared_hz)
    if stamped_hz is None:
        return declared_hz
    # A program that paces itself by sleeping runs a little slow, at no rate that an amplifier has.
    is_sluggish = 0.85 < stamped_hz / declared_hz < 1 and stamped_hz not in USUAL_HZ
    is_replay = stamped_hz > REPLAY_SPEED * declared_hz and declared_hz >= limits.MIN_RATE_HZ
    keep = is_sluggish or is_replay
    taken_hz, other_hz = (declared_hz, stamped_hz) if keep else (stamped_hz, declared_hz)
    allowed = limits.MIN_RATE_HZ <= other_hz <= limits.MAX_RATE_HZ
    warn(
        name,
        f"declares {declared_hz:g} Hz, but its time stamps show {stamped_hz:g} Hz; read it at "
        f"{taken_hz:g} Hz" + f". If that is wrong, give --rate {other_hz:g}" * allowed,
    )
    return taken_hz


def _contradicting_rate_hz(stamps: Floats, declared_hz: float) -> float | None:
    """The measured rate, if it differs from the declared one and lost samples are not the cause."""
    rate_hz = measured_rate_hz(stamps) if len(stamps) >= _FEWEST else None
    if rate_hz is None or _agree(rate_hz, declared_hz):
        return None
    steps = np.diff(stamps)
    if _is_even(steps, 0.05) and not _agree(1 / np.median(steps), declared_hz, 0.1):
        return rate_hz  # each sample has a stamp of its own
    if rate_hz > declared_hz:
        overall_hz = len(steps) / np.sum(steps[steps > -1])
        steady = _is_even(_periods_s(stamps), _STEADY)
        return rate_hz if steady or overall_hz > declared_hz * (1 + _TOLERANCE) else None
    if not _is_even(_periods_s(stamps), _STEADY) and not _is_even(steps, 0.001):
        return None
    return None if _has_losses(steps * declared_hz, declared_hz) else rate_hz


def _has_losses(steps: Floats, declared_hz: float) -> bool:
    """Whether lost samples explain the gaps in `steps`, the stamp intervals in declared periods.

    LSL spaces the stamps within a chunk at the declared rate, so an amplifier that is slower than
    declared also leaves gaps. Those follow every chunk, and are either evenly spaced or not a whole
    number of periods long.
    """
    if not _agree(float(np.median(steps)), 1.0):
        return False
    gaps = np.flatnonzero(np.abs(steps - 1) > 0.1)
    apart = np.diff(gaps)
    if len(apart) < 2 or np.median(apart) > _LONGEST_CHUNK_S * declared_hz:
        return True
    whole = np.mean(np.abs(steps[gaps] - np.rint(steps[gaps])) < 0.1) > 0.9
    return bool(whole and np.mean(apart == np.median(apart)) < 0.9)


def _periods_s(stamps: Floats) -> Floats:
    window = max(min(_WINDOW, len(stamps) // 8), 1)
    steps = np.diff(stamps)
    if len(steps) > 1:  # make the window a whole number of chunks, if their size is constant
        odd = np.flatnonzero(np.abs(steps - np.median(steps)) > np.mean(steps) / 2)
        chunk = int(np.median(np.diff(odd))) if len(odd) > 2 else 1
        window = window // chunk * chunk or window
    return (stamps[window:] - stamps[:-window]) / window


def _is_even(values: Floats, tolerance: float) -> bool:
    """Whether most values are within the relative `tolerance` of their median."""
    median = np.median(values)
    return bool(median > 0 and np.mean(np.abs(values - median) <= tolerance * median) > 0.6)


def _agree(one: float, other: float, tolerance: float = _TOLERANCE) -> bool:
    return abs(one / other - 1) <= tolerance


class Damage(NamedTuple):
    """Samples that a damaged file has lost. Unlike a dropout's, their hole is never closed up."""

    breaks: Sequence[int] = ()  # the samples before which some are lost
    n_lost: int | None = None  # between the first sample and the last, where the file tells


_NO_DAMAGE = Damage()


class Timeline:
    """Assigns each sample a row of the signal, leaving empty rows for dropouts.

    pyxdf's own dejittering fits one line through dropouts, which moves cues by seconds.
    """

    def __init__(self, stamps: Floats, rate_hz: float, damage: Damage = _NO_DAMAGE) -> None:
        period_s = _period_s(stamps, rate_hz)
        jumps = np.flatnonzero(np.diff(stamps) < -_JUMP_BACK_S) + 1
        breaks = sorted({at for at in damage.breaks if 0 < at < len(stamps)})
        n_lost = np.zeros(len(stamps))
        n_lost[breaks] = _lost_at(breaks, damage.n_lost, stamps, period_s, rate_hz)
        # With their number known, stamps after the lost samples tell how late those before came.
        numbers = np.arange(len(stamps)) + np.cumsum(n_lost) * (n_lost.sum() == damage.n_lost)
        parts = [
            _dejittered(part, (own - own[0]) * period_s, rate_hz)
            for part, own in zip(np.split(stamps, jumps), np.split(numbers, jumps), strict=True)
        ]
        lost_s = np.diff(np.concatenate(parts), prepend=parts[0][0]) - period_s
        holes_s = np.where(lost_s > HOLE_S, np.minimum(lost_s, _LONGEST_HOLE_S), 0)
        holes = np.rint(holes_s * rate_hz).astype(np.int64)
        holes[breaks] = n_lost[breaks]
        self.rows = np.arange(len(stamps)) + np.cumsum(holes)
        self.damaged = [range(self.rows[at - 1] + 1, self.rows[at]) for at in breaks if holes[at]]
        self.jumps_back = len(jumps)
        self.span_s = span_s = sum(part[-1] - part[0] + period_s for part in parts)
        self.lost_share = float(1 - (len(stamps) + holes[breaks].sum()) * period_s / span_s)
        self._parts = list(zip(parts, np.split(self.rows, jumps), strict=True))

    def rows_at(self, stamps: Floats) -> list[int | None]:
        """The row for each stamp of one marker stream; None for those outside the recording."""
        rows: list[int | None] = []
        latest = 0
        for stamp in stamps:
            fits = [
                round(np.interp(stamp, times, own_rows))
                for times, own_rows in self._parts
                if times[0] - _EARLY_S <= stamp <= times[-1] + _LATE_S
            ]
            # After a jump back a time occurs twice, and the markers' order tells which is meant.
            rows.append(next((row for row in fits if row >= latest), fits[-1] if fits else None))
            latest = rows[-1] or latest
        return rows


def checked_timeline(
    name: str,
    stamps: Floats,
    rate_hz: float,
    n_channels: int,
    damage: Damage = _NO_DAMAGE,
    pauses: Sequence[int] = (),
) -> Timeline:
    """A `Timeline`, checked against the size limits, with warnings of losses and clock jumps.

    `pauses` are the samples before which nothing was meant to be recorded.
    """
    check_size(name, n_channels, rate_hz, len(stamps))
    timeline = Timeline(stamps, rate_hz, damage)
    check_size(name, n_channels, rate_hz, int(timeline.rows[-1]) + 1)
    paused_s = sum(stamps[at] - stamps[at - 1] - 1 / rate_hz for at in pauses)
    warn_of_loss(name, 1 - (1 - timeline.lost_share) / (1 - paused_s / timeline.span_s))
    if timeline.jumps_back:
        warn(name, "has time stamps that jump back; cues after the jump may be misplaced")
    return timeline


def warn_of_loss(name: str, share: float) -> None:
    if share > _NOTABLE_LOSS:
        warn(name, f"lost {share:.0%} of its samples; check the amplifier's link")


def _period_s(stamps: Floats, rate_hz: float) -> float:
    """The nominal period, unless samples came clearly faster, as from a replay at speed."""
    # Over a span of only a few bursts, the median would be off by a good part of one.
    step = min(round(np.clip(len(stamps) / 4, 5 * rate_hz, 30 * rate_hz)), len(stamps) - 1)
    measured_s = float(np.median(stamps[step:] - stamps[:-step])) / step if step else 0.0
    return measured_s if 0 < measured_s < 0.9 / rate_hz else 1 / rate_hz


def _lost_at(
    breaks: list[int], total: int | None, stamps: Floats, period_s: float, rate_hz: float
) -> Floats:
    """The samples lost at each break, going by the least delayed stamp on either side.

    Stamps jitter, so where the estimates about add up to a known `total`, they are made to.
    """
    reach, counts = round(_BURST_S * rate_hz / 2), np.zeros(len(breaks))
    for i, (before, after) in enumerate(pairwise(np.split(stamps, breaks))):
        before, after = before[-reach:][::-1], after[:reach]
        last_s = np.min(before + np.arange(len(before)) * period_s)
        first_s = np.min(after - np.arange(len(after)) * period_s)
        # An earlier dropout must not pass for a delay.
        counts[i] = (first_s - max(last_s, before[0] - _LONGEST_CHUNK_S)) / period_s - 1
    counts = np.clip(counts, 0, _LONGEST_HOLE_S * rate_hz)
    if total and counts.sum() / 2 < total < counts.sum() + HOLE_S * rate_hz and counts.any():
        counts *= total / counts.sum()
    return np.diff(np.rint(np.cumsum(counts)), prepend=0)


def _dejittered(stamps: Floats, steady: Floats, rate_hz: float) -> Floats:
    """Estimate when each sample was taken. `steady` has their times at an even rate, from 0.

    Transport can only delay a stamp, so the least delayed of the following stamps sets the time.
    """
    reach = round(_BURST_S * rate_hz / 2)
    lateness = minimum_filter1d(stamps - steady, 2 * reach + 1, mode="nearest", origin=-reach)
    return np.asarray(np.maximum.accumulate(steady + lateness))
