"""Bridging the packets that a wireless cap loses and sends as NaN, and a causal change of rate.

The resampler gives the same however its input is cut into chunks.
"""

import math
from fractions import Fraction

import numpy as np

from online_bci.arrays import Floats

_LONGEST_GAP_S = 0.1
_RECOVERY = 0.25  # each good sample makes up for this much of a lost one

_PASS_HZ = 42.0  # decoders use nothing above this
_GUARD_HZ = 46.0  # aliases that land above this fall in the front filter's stop band
_STOP_DB = 80.0
_OVERSAMPLING = 128
_BLOCK_VALUES = 2**21


def held(samples: Floats, before: Floats) -> Floats:
    """Samples × channels with each NaN replaced by the last value, starting from `before`."""
    rows = np.vstack([before, samples])
    latest = np.where(np.isnan(rows), 0, np.arange(len(rows))[:, None])
    return np.take_along_axis(rows, np.maximum.accumulate(latest, axis=0), axis=0)[1:]


class GapBridge:
    """Holds the last value over a lost packet: samples in which half the channels or more are NaN.

    NaN is passed on once 0.1 s are missing in a row, or a fifth of the signal over a longer time.
    It is passed on in a few channels too, since that is a fault of theirs and not of the link.
    """

    def __init__(self, rate_hz: float, n_channels: int) -> None:
        self._most = math.ceil(_LONGEST_GAP_S * rate_hz) + 1
        self.last = np.full(n_channels, np.nan)  # the sample to hold; never written into
        self._debt = 0.0  # lost samples that good ones have not yet made up for

    @property
    def in_debt(self) -> bool:
        return self._debt > 0

    def restart(self) -> None:
        self.last = np.full_like(self.last, np.nan)

    def __call__(self, hop: Floats) -> Floats:
        if self._debt or np.isnan(hop).any():
            lost = 2 * np.isnan(hop).sum(axis=1) >= hop.shape[1]
            worst = 0.0
            for missing in lost.tolist():
                self._debt = min(
                    max(self._debt + (1 if missing else -_RECOVERY), 0), self._most + 1
                )
                worst = max(worst, self._debt * missing)
            if 0 < worst <= self._most:
                hop = np.where(lost[:, None], held(hop, self.last), hop)
        self.last = hop[-1].copy()
        return hop


class Resampler:
    """Polyphase resampling through a minimum-phase low-pass, for any two rates.

    Only the decoders' band has to come through clean, so the filter can be short: it delays by
    about 8 ms from 1000 to 250 Hz. Being FIR, it forgets a spike within its length. A gap of NaN
    comes out as long as it went in, so that it can be bridged afterwards.
    After n samples in, exactly floor(n × to_hz / from_hz) have come out.
    """

    def __init__(self, from_hz: float, to_hz: float) -> None:
        ratio = Fraction(from_hz / to_hz).limit_denominator(4096)
        self._down, self._up = ratio.numerator, ratio.denominator
        times_s, kernel = _kernel(min(from_hz, to_hz))
        self._lags = np.arange(math.ceil(times_s[-1] * from_hz))
        phases = np.arange(self._up)[:, None] / self._up
        taps = np.interp((phases + self._lags) / from_hz, times_s, kernel, right=0.0)
        # Unit gain in every phase, or an offset of 180 mV would come out as a tone.
        self._taps = taps / taps.sum(axis=1, keepdims=True)
        self._history: Floats | None = None
        self._taken = 0

    def restart(self) -> None:
        """Forget the samples before a hole."""
        self._history = None

    def __call__(self, samples: Floats) -> Floats:
        """The samples × channels that `samples` complete at the new rate."""
        if self._up == self._down or not len(samples):
            return samples
        n_lags = len(self._lags)
        if self._history is None:
            self._history = np.repeat(samples[:1], n_lags, axis=0)
            self._before = samples[0].copy()  # the last values before the history
        known = np.concatenate([self._history, samples])
        self._history, gaps = known[-n_lags:].copy(), np.isnan(known)
        if has_gaps := gaps.any():
            known = held(known, self._before)
        before, after = self._taken, self._taken + len(samples)
        due = np.arange(before * self._up // self._down, after * self._up // self._down) + 1
        newest, phase = np.divmod(due * self._down, self._up)
        rows = newest - before + n_lags - 1
        result = np.empty((len(due), 1, samples.shape[1]))
        step = max(1, _BLOCK_VALUES // (n_lags * samples.shape[1]))
        with np.errstate(invalid="ignore", over="ignore"):
            for start in range(0, len(due), step):
                part = slice(start, start + step)
                past = known[rows[part, None] - self._lags]
                np.matmul(self._taps[phase[part], None], past, result[part])
        if has_gaps:
            own = self._lags[: math.ceil(self._down / self._up)]
            result[:, 0][gaps[rows[:, None] - own].any(axis=1)] = np.nan
        self._before, self._taken = known[-n_lags - 1], after
        return result[:, 0]


def _kernel(slower_hz: float) -> tuple[Floats, Floats]:
    """A Kaiser low-pass on a fine grid of times, made minimum-phase through its cepstrum."""
    pass_hz = min(_PASS_HZ, 0.4 * slower_hz)
    stop_hz = max(slower_hz - _GUARD_HZ, 0.6 * slower_hz)
    grid_hz = _OVERSAMPLING * slower_hz
    length = math.ceil((_STOP_DB - 8) / (2.285 * 2 * math.pi * (stop_hz - pass_hz)) * grid_hz)
    times_s = np.arange(length) / grid_hz
    linear = np.sinc((pass_hz + stop_hz) * (times_s - times_s.mean()))
    linear *= np.kaiser(length, 0.1102 * (_STOP_DB - 8.7))
    size = 2 ** math.ceil(math.log2(16 * length))
    gain = np.abs(np.fft.rfft(linear / linear.sum(), size))
    cepstrum = np.fft.irfft(np.log(gain + 1e-7))
    cepstrum[1 : size // 2] *= 2
    cepstrum[size // 2 + 1 :] = 0
    return times_s, np.fft.irfft(np.exp(np.fft.rfft(cepstrum)))[:length]
