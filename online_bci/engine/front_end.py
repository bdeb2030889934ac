"""What every hop passes before the decoder: the filter, the artifact gate and the channel watch.

They hold it against the limits of `signal_check`, in as few operations as a hop allows.
"""

import math
from collections.abc import Sequence

import numpy as np

from online_bci.arrays import Bools, Floats, all_true
from online_bci.dsp.filters import HOP, Buffer, HopFilter
from online_bci.dsp.resampler import GapBridge
from online_bci.dsp.window import Layout
from online_bci.engine.model import Model
from online_bci.engine.signal_check import (
    ABSURD_LEVEL_UV,
    ABSURD_STEP_UV,
    ABSURD_UV,
    EYES_UV,
    FAULTS,
    FLAT_S,
    FLAT_SHARE,
    RAILED_UV,
    TIMES_USUAL,
    Fault,
)

_NAMED = 4  # channels in a message
_FADE_S = 0.2
_CENTRE = np.hanning(HOP + 2)[1:-1] / np.hanning(HOP + 2).sum()  # a tapered mean, which rejects hum

# What the filter also computes of a raw hop: its last sample, its changes and its mean.
_PROBES = np.vstack([np.eye(HOP)[-1], np.diff(np.eye(HOP), axis=0), np.full(HOP, 1 / HOP)])
# From the squares of those and of the filtered hop, four mean squares that must each be under a
# limit: minus the change (flat), the change, the level, and the filtered signal.
_POOL = np.zeros((4, len(_PROBES) + HOP))
_POOL[0, 1:HOP], _POOL[1, 1:HOP] = -1 / (HOP - 1), 1 / (HOP - 1)
_POOL[2, HOP], _POOL[3, -HOP:] = 1, 1 / HOP

# Two measures of each corrected EEG channel. Its power shows movement and loose leads; the power
# of its change from sample to sample shows muscle, which slow waves would hide.
_POWER_PROBE = np.vstack([np.eye(HOP), np.diff(np.eye(HOP), axis=0)])
_POWER_POOL = np.array([[1 / HOP] * HOP + [0] * (HOP - 1), [0] * HOP + [1 / (HOP - 1)] * (HOP - 1)])

_LINGER_S = 0.6  # one wild hop marks this much, so that crackling counts as lasting
_MEMORY_S, _BAD_SHARE = 4.0, 0.5  # so a steady fault is taken up after about 3 s
_RECOVERY_S = 5.0
_STANDS_OUT = 2.0  # times the median channel: trouble on the whole head is no electrode's fault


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
        self.reason: Fault | None = None  # the same, as a frame's fixed word
        self.culprits = np.zeros(len(channels), dtype=bool)  # and for which channels
        self._channels = channels
        self._bridge = GapBridge(rate_hz, len(channels))
        self._filter = HopFilter(sos[None], len(channels), _PROBES)
        self._unfaded = HopFilter(sos[None], len(channels), _PROBES)
        self._fade_hops, self._level = math.ceil(_FADE_S * rate_hz / HOP), np.zeros(len(channels))
        self._flat_uv = flat_uv
        self._flat_hops = np.zeros(len(channels), dtype=np.int64)
        self._flat_limit = math.ceil(FLAT_S * rate_hz / HOP)
        self._stuck_at: Floats | None = None  # the flat channels' last values; NaN for the others
        self._limits = np.empty((4, len(channels)))
        self._limits[0] = -(flat_uv**2)
        self._limits[1:] = np.square([[ABSURD_STEP_UV], [ABSURD_LEVEL_UV], [ABSURD_UV]])
        self._steady = False  # faded in, with no flat channel and no recent lost packet

    def restart(self) -> None:
        self.age, self._steady = 0, False
        self._bridge.restart()

    def step(self, hop: Floats) -> Floats | None:
        """The filtered hop, good until the next call; or None, with the reason in `fault`."""
        if self._steady and (result := self.preview(hop)):
            self._filter.accept()
            self._bridge.last = result.first_row
            self.age += 1
            return result.flat_samples
        return self._full_step(hop)

    def preview(self, hop: Floats) -> Buffer | None:
        """Filter and test a hop, with no effect on later ones. None if it fails a test."""
        self._filter.now.flat_samples[...] = hop
        result = self._filter.preview()
        return result if all_true(self._within_limits(result)) else None

    def filter_if_good(self, hops: Floats) -> bool:
        """`step` for many hops in place, if all pass every test. If not, nothing changes."""
        if not self._steady:
            return False
        before, last = self._filter.now.state.copy(), self._bridge.last.copy()
        rows = np.empty((len(hops), *self._filter.now.probes_and_samples.shape))
        for measured, hop in zip(rows, hops, strict=True):
            self._filter(hop)
            measured[:] = self._filter.now.probes_and_samples
        filtered = rows[:, -HOP:].copy()
        if not (_POOL @ np.square(rows, out=rows) < self._limits).all():
            self._filter.now.state[:], self._bridge.last = before, last
            return False
        self._bridge.last = hops[-1, -1].copy()
        hops[:] = filtered
        self.age += len(hops)
        return True

    def _full_step(self, hop: Floats) -> Floats | None:
        """For all but steady, good signal: bridge lost packets, fade in, and name any fault."""
        hop = self._bridge(hop)
        if self.age >= self._fade_hops:
            self._filter(hop)
            within = self._within_limits(self._filter.now)
        else:
            self._filter(self._faded(hop))
            self._unfaded(hop)
            within = self._within_limits(self._unfaded.now)  # the fade must not hide a fault
        self._steady = False
        if self._stuck_at is not None or not all_true(within):
            self.fault = self._diagnose(hop, flat=~within[0], absurd=np.any(~within[1:], axis=0))
            if self.fault:
                self.age = 0
                return None
        self.age += 1
        if self.age >= self._fade_hops:
            self._steady = self._stuck_at is None and not self._bridge.in_debt
        return self._filter.now.flat_samples

    def _within_limits(self, result: Buffer) -> Bools:
        """Tests × channels. NaN fails them all."""
        rows = result.probes_and_samples
        within: Bools = _POOL.dot(rows * rows) < self._limits
        return within

    def _faded(self, hop: Floats) -> Floats:
        """Fade in after a break: a sudden offset or hum would leave a transient in every band."""
        if not self.age:
            self._level = _CENTRE.dot(hop)
            self._filter.settle(self._level)
            self._unfaded.settle(self._level)
        done = (self.age + np.arange(HOP)[:, None] / HOP) / self._fade_hops
        faded: Floats = self._level + np.sin(np.pi / 2 * done) ** 2 * (hop - self._level)
        return faded

    def _diagnose(self, hop: Floats, flat: Bools, absurd: Bools) -> str | None:
        missing = np.asarray(~np.isfinite(hop).all(axis=0))
        flat &= np.abs(hop - hop[0]).max(axis=0) < HOP * self._flat_uv
        # Refuse also the hop in which a flat line ends, since it contains a step.
        ending = self._flat_hops >= self._flat_limit
        if self._stuck_at is not None:
            ending &= np.abs(hop[0] - self._stuck_at) <= self._flat_uv
        # Just after a restart, refusing a flat hop costs no window, so it is refused at once.
        self._flat_hops = (self._flat_hops + (1 if self.age else self._flat_limit)) * flat
        self._stuck_at = np.where(flat, hop[-1], np.nan) if flat.any() else None
        stuck = (self._flat_hops >= self._flat_limit) | ending
        railed = stuck & (np.abs(hop[0]) > RAILED_UV)
        faults: dict[Fault, Bools] = {
            "not_finite": missing,
            "too_large": absurd & ~stuck,
            "railed": railed,
            "flat": stuck,
        }
        for reason, found in faults.items():
            if found.any():
                self.reason, self.culprits = reason, missing | absurd | stuck
                return f"{_name_some(self._channels, found)}: {FAULTS[reason]}"
        return None


def hop_powers(hops: Floats) -> Floats:
    """Both measures, in µV²: (...) × HOP × channels in, (...) × 2 × channels out."""
    rows = _POWER_PROBE @ hops
    powers: Floats = _POWER_POOL @ np.square(rows, out=rows)
    return powers


class ArtifactGate:
    """Holds each measure's mean over the window against `limits_uv` (2 × EEG channels, RMS)."""

    def __init__(self, layout: Layout, limits_uv: Floats) -> None:
        self._eeg = layout.eeg
        self._correction = layout.correction if layout.n_channels > len(layout.eeg) else None
        self._ring = np.zeros((layout.window_hops, *limits_uv.shape))
        self._flat_ring = self._ring.reshape(layout.window_hops, -1)
        self._mean = np.full(layout.window_hops, 1 / layout.window_hops)
        self._limits = np.square(limits_uv).ravel()
        self._oldest = 0
        self.culprits = np.zeros(len(layout.eeg), dtype=bool)  # the channels of the last complaint

    def feed(self, hop: Floats) -> None:
        self._measure(hop, self._ring[self._oldest])
        self._oldest = (self._oldest + 1) % len(self._ring)

    def rehearse(self, hop: Floats) -> None:
        """The arithmetic of `feed` and `complaint`, with no effect on later hops."""
        self._measure(hop, None)
        self._within_limits()

    def complaint(self) -> str | None:
        within = self._within_limits()
        if all_true(within):
            return None
        self.culprits = np.any(~within.reshape(2, -1), axis=0)
        return f"{_name_some(self._eeg, self.culprits)}: far larger than at calibration"

    def amplitudes_uv(self) -> Floats:
        """Each channel's RMS over the window."""
        amplitudes: Floats = np.sqrt(self._ring[:, 0].mean(axis=0))
        return amplitudes

    def _measure(self, hop: Floats, out: Floats | None) -> None:
        rows = _POWER_PROBE.dot(hop if self._correction is None else hop.dot(self._correction))
        _POWER_POOL.dot(rows * rows, out)

    def _within_limits(self) -> Bools:
        within: Bools = self._mean.dot(self._flat_ring) < self._limits
        return within


class ChannelWatch:
    """Watches the raw signal for up to `most` bad channels, beside those that are `dropped`."""

    def __init__(self, model: Model, most: int, dropped: Sequence[int]) -> None:
        n_channels, n_eeg, hop_s = len(model.channels), len(model.eeg), model.layout.hop_s
        self.bad: Bools = np.zeros(n_channels, dtype=bool)
        self._most, self._watched = most, ~np.isin(np.arange(n_channels), dropped)
        self._filter = HopFilter(model.front_filter[None], n_channels)
        self._flat_uv = model.flat_uv
        limits_uv = TIMES_USUAL * np.stack([model.amplitude_uv, model.flat_uv / FLAT_SHARE])
        limits_uv[:, :n_eeg] = np.maximum(limits_uv[:, :n_eeg], model.artifact_uv)
        limits_uv[:, n_eeg:] = np.maximum(limits_uv[:, n_eeg:], [[EYES_UV], [EYES_UV / 5]])
        self._limits = limits_uv**2
        self._gain = -math.expm1(-hop_s / _MEMORY_S)
        self._linger, self._recovery = round(_LINGER_S / hop_s), round(_RECOVERY_S / hop_s)
        self._shares = np.zeros(n_channels)
        self._calm = np.full(n_channels, self._recovery)  # hops since each was last at fault
        self._last: Floats | None = None

    def feed(self, hop: Floats, broken: Bools) -> bool:
        """True if `bad` has changed. `broken` marks channels that another check has found so."""
        readable = np.abs(hop) < ABSURD_LEVEL_UV
        if self._last is None:
            self._last = np.where(readable[0], hop[0], 0.0)
            self._filter.settle(self._last)
        hop = np.where(readable, hop, self._last)
        self._last = hop[-1]
        dead = (np.ptp(hop, axis=0) < self._flat_uv) | ~readable.all(axis=0)
        excess = (hop_powers(self._filter(hop)[0]) / self._limits).max(axis=0)
        wild = excess > max(1.0, _STANDS_OUT**2 * float(np.median(excess)))
        if 2 * dead.sum() >= len(dead):  # a lost packet, or the whole amplifier
            return False
        failing = dead | broken | np.where(self.bad, excess > 1, wild)
        self._calm = np.where(failing, 0, self._calm + 1)
        lately = (self._calm < self._linger) & self._watched
        self._shares += self._gain * (lately - self._shares)

        bad = self.bad & (self._calm < self._recovery)
        if (bad | lately).sum() <= self._most:
            bad |= lately & (broken | (self._shares > _BAD_SHARE))
        changed, self.bad = bool((bad != self.bad).any()), bad
        return changed


def _name_some(channels: Sequence[str], found: Bools) -> str:
    """The first few of the channels marked in `found`, and how many more there are."""
    names = [channels[index] for index in np.flatnonzero(found).tolist()]
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return ", ".join(names[:_NAMED]) + more
