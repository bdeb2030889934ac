"""Placing time-stamped samples and markers on a regular sampling grid."""

import numpy as np
from scipy.ndimage import minimum_filter1d

from online_bci.arrays import Floats
from online_bci.recordings.opened_file import check_size, warn

_HOLE_S = 0.5  # shorter losses are closed up, as the daemon does
_LONGEST_HOLE_S = 600.0  # a longer one is shortened to this
_BURST_S = 2.0  # the longest that a sender is taken to hold samples back
_JUMP_BACK_S = 1.0
_NOTABLE_LOSS = 0.02
# How far a marker may lie before the first sample or after the last. The last samples may still
# have been in transit when recording stopped.
_EARLY_S, _LATE_S = 0.1, 0.5


class Timeline:
    """Assigns each sample a row of the signal, leaving empty rows for dropouts.

    pyxdf's own dejittering fits one line through dropouts, which moves cues by seconds.
    """

    def __init__(self, stamps: Floats, rate_hz: float) -> None:
        period_s = _period_s(stamps, rate_hz)
        jumps = np.flatnonzero(np.diff(stamps) < -_JUMP_BACK_S) + 1
        parts = [_dejittered(part, period_s, rate_hz) for part in np.split(stamps, jumps)]
        lost_s = np.diff(np.concatenate(parts), prepend=parts[0][0]) - period_s
        holes_s = np.where(lost_s > _HOLE_S, np.minimum(lost_s, _LONGEST_HOLE_S), 0)
        self.rows = np.arange(len(stamps)) + np.cumsum(np.rint(holes_s * rate_hz).astype(np.int64))
        self.jumps_back = len(jumps)
        span_s = sum(part[-1] - part[0] + period_s for part in parts)
        self.lost_share = float(1 - len(stamps) * period_s / span_s)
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


def checked_timeline(name: str, stamps: Floats, rate_hz: float, n_channels: int) -> Timeline:
    """A `Timeline`, checked against the size limits, with warnings of losses and clock jumps."""
    check_size(name, n_channels, rate_hz, len(stamps))
    timeline = Timeline(stamps, rate_hz)
    check_size(name, n_channels, rate_hz, int(timeline.rows[-1]) + 1)
    if timeline.lost_share > _NOTABLE_LOSS:
        warn(name, f"lost {timeline.lost_share:.0%} of its samples; check the amplifier's link")
    if timeline.jumps_back:
        warn(name, "has time stamps that jump back; cues after the jump may be misplaced")
    return timeline


def _period_s(stamps: Floats, rate_hz: float) -> float:
    """The nominal period, unless samples came clearly faster, as from a replay at speed."""
    step = min(round(5 * rate_hz), len(stamps) - 1)
    measured_s = float(np.median(stamps[step:] - stamps[:-step])) / step if step else 0.0
    return measured_s if 0 < measured_s < 0.9 / rate_hz else 1 / rate_hz


def _dejittered(stamps: Floats, period_s: float, rate_hz: float) -> Floats:
    """Estimate when each sample was taken.

    Transport can only delay a stamp, so the least delayed of the following stamps sets the time.
    """
    steady = np.arange(len(stamps)) * period_s
    reach = round(_BURST_S * rate_hz / 2)
    lateness = minimum_filter1d(stamps - steady, 2 * reach + 1, mode="nearest", origin=-reach)
    return np.asarray(np.maximum.accumulate(steady + lateness))
