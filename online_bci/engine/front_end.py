"""The first stage of a hop: refuse signal that cannot be EEG, and filter the rest."""

import math
from collections.abc import Sequence

import numpy as np

from online_bci.arrays import Floats
from online_bci.dsp.gaps import GapBridge
from online_bci.dsp.hop_filter import HOP, HopFilter

FLAT_UV = 1e-3  # a smaller change between samples is flat on any amplifier
FLAT_SHARE = 0.02  # and so is this share of a channel's usual change
_FLAT_S = 0.2  # wireless caps repeat a value over a lost packet, for less than this
_ABSURD_UV = 2_000.0  # RMS over a hop, after the high-pass
_ABSURD_STEP_UV = 20_000.0  # RMS change between raw samples
ABSURD_LEVEL_UV = 1e6  # beyond any amplifier's range
_RAILED_UV = 3_000.0  # a flat line this far from zero is called railed
_FADE_S = 0.2
_CENTRE = np.hanning(HOP + 2)[1:-1] / np.hanning(HOP + 2).sum()  # a mean that little hum gets into
_NAMED = 4


class FrontEnd:
    """Checks and filters hops. Bad signal never stays in the filter: it starts afresh after it.

    `flat_uv` is, for each channel, the RMS change between samples under which it is flat. NumPy's
    floating-point warnings must be off while this runs, since bad input is expected here.
    """

    def __init__(
        self, sos: Floats, channels: Sequence[str], rate_hz: float, flat_uv: Floats
    ) -> None:
        self.age = 0  # good hops in a row
        self.fault: str | None = None  # why the last hop was refused
        self.culprits = np.zeros(len(channels), dtype=bool)  # and for which channels
        self._channels = channels
        self._bridge = GapBridge(rate_hz, len(channels))
        self._filter, self._unfaded = (HopFilter(sos[None], len(channels)) for _ in range(2))
        self._fade_hops, self._level = math.ceil(_FADE_S * rate_hz / HOP), np.zeros(len(channels))
        self._flat_uv = flat_uv
        self._flat_hops = np.zeros(len(channels), dtype=np.int64)
        self._flat_limit = math.ceil(_FLAT_S * rate_hz / HOP)
        self._stuck_at: Floats | None = None  # the flat channels' last values; NaN for the others

        # All four tests are one comparison: rows of mean squares, each under its limit.
        self._probe = np.vstack([np.diff(np.eye(HOP), axis=0), np.full(HOP, 1 / HOP)])
        self._rows = np.empty((2 * HOP, len(channels)))
        self._raw_rows, self._filtered_rows = self._rows[:HOP], self._rows[HOP:]
        self._pool = np.zeros((4, 2 * HOP))
        self._pool[0, : HOP - 1] = -1 / (HOP - 1)
        self._pool[1, : HOP - 1] = 1 / (HOP - 1)
        self._pool[2, HOP - 1] = 1
        self._pool[3, HOP:] = 1 / HOP
        self._limits = np.empty((4, len(channels)))
        self._limits[0] = -(flat_uv**2)
        self._limits[1:] = np.square([[_ABSURD_STEP_UV], [ABSURD_LEVEL_UV], [_ABSURD_UV]])

    def restart(self) -> None:
        self.age = 0
        self._bridge.restart()

    def step(self, hop: Floats) -> Floats | None:
        """The filtered hop, good until the next call; or None, with the reason in `fault`."""
        hop = self._bridge(hop)
        self._probe.dot(hop, self._raw_rows)
        if self.age >= self._fade_hops:
            filtered: Floats = self._filter(hop)[0]
            self._filtered_rows[:] = filtered
        else:
            filtered = self._filter(self._faded(hop))[0]
            self._filtered_rows[:] = self._unfaded(hop)[0]  # the fade must not hide a fault
        within = self._pool.dot(self._rows * self._rows) < self._limits
        if self._stuck_at is not None or b"\0" in within.tobytes():  # faster than all()
            self.fault = self._diagnose(hop, flat=~within[0], absurd=np.any(~within[1:], axis=0))
            if self.fault:
                self.age = 0
                return None
        self.age += 1
        return filtered

    def filter_if_good(self, hops: Floats) -> bool:
        """`step` for many hops in place, if all are plainly good. If not, nothing changes."""
        if self.age < self._fade_hops or self._stuck_at is not None or self._bridge.in_debt:
            return False
        before, rows = self._filter.state.copy(), np.empty((len(hops), *self._rows.shape))
        rows[:, :HOP] = self._probe @ hops
        for filtered, hop in zip(rows[:, HOP:], hops, strict=True):
            filtered[:] = self._filter(hop)[0]
        if not (self._pool @ (rows * rows) < self._limits).all():
            self._filter.state[:] = before
            return False
        self._bridge(hops[-1])
        hops[:] = rows[:, HOP:]
        self.age += len(hops)
        return True

    def _faded(self, hop: Floats) -> Floats:
        """Switched on at once, an offset would ring, and hum would click in every band."""
        if not self.age:
            self._level = _CENTRE.dot(hop)
            self._filter.settle(self._level)
            self._unfaded.settle(self._level)
        done = (self.age + np.arange(HOP)[:, None] / HOP) / self._fade_hops
        faded: Floats = self._level + np.sin(np.pi / 2 * done) ** 2 * (hop - self._level)
        return faded

    def _diagnose(self, hop: Floats, flat: np.ndarray, absurd: np.ndarray) -> str | None:
        missing = np.asarray(~np.isfinite(hop).all(axis=0))
        flat &= np.abs(hop - hop[0]).max(axis=0) < HOP * self._flat_uv
        # The hop in which a flat line ends holds the step back to the signal.
        ending = self._flat_hops >= self._flat_limit
        if self._stuck_at is not None:
            ending &= np.abs(hop[0] - self._stuck_at) <= self._flat_uv
        # With no window to lose there is no reason to wait and see.
        self._flat_hops = (self._flat_hops + (1 if self.age else self._flat_limit)) * flat
        self._stuck_at = np.where(flat, hop[-1], np.nan) if flat.any() else None
        stuck = (self._flat_hops >= self._flat_limit) | ending
        railed = stuck & (np.abs(hop[0]) > _RAILED_UV)
        for cause, found in (
            ("not finite", missing),
            ("absurdly large", absurd & ~stuck),
            ("railed", railed),
            ("flat", stuck),
        ):
            if found.any():
                self.culprits = missing | absurd | stuck
                return f"{name_some(self._channels, found)}: {cause}"
        return None


def name_some(channels: Sequence[str], found: np.ndarray) -> str:
    """The first few of the channels marked in `found`, and how many more there are."""
    names = [channels[index] for index in np.flatnonzero(found).tolist()]
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return ", ".join(names[:_NAMED]) + more
