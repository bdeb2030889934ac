"""The intent detector: its features, and the evidence for each movement.

It never changes the probabilities, and knows nothing of cues. `calibration.intent` fits it.

1. Six times a second, it takes the covariances of the newest second in three bands, on up to 24
   channels near the motor cortex. The amplifier's gain is taken out.
2. A linear discriminant scores each movement against rest trials and the pauses, from 2 s after the
   imagery. The decoder's log odds are mixed in.
3. The score's mean over about the last 16 s of idle time is taken off. That baseline learns 17
   times more slowly during imagery. Only part of a fall is taken off, so that a long rest does not
   become commands.
4. The evidence is a running mean over 1 s, in standard deviations of idle time, through a logistic
   curve.
5. After a minute or so with no imagery, up to 0.3 standard deviations are taken off (`QuietSpell`).
   A model that was recalibrated with rest takes off 0.5, and starts that way.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from online_bci.arrays import Floats
from online_bci.decoders.protocol import Parameters
from online_bci.decoders.riemann import geometry
from online_bci.dsp.filters import HOP
from online_bci.dsp.window import Layout, Window
from online_bci.frame import REST

# The intent detector's features: three bands of the newest second, a few times a second.

BANDS_HZ = ((7.0, 13.0), (12.0, 20.0), (18.0, 32.0))
SPAN_S = 1.0
_LEAD_S = 0.5  # extra signal, for the filters' transients to die away
_PERIOD_S = 0.16
_ENOUGH_HZ = 100.0  # decimate to no less than this; the front filter prevents aliasing
_KEPT_ENERGY = 0.97
_SOFTNESS = 1.0
_STRIP = 64


class Look(NamedTuple):
    """The features of one window, or of many along leading axes."""

    log_powers: Floats  # bands × EEG channels
    shape: Floats  # the log band covariances as one vector, independent of the amplifier's gain


def hops_between_looks(layout: Layout) -> int:
    return max(1, round(_PERIOD_S / layout.hop_s))


def running_mean(rows: Floats, gain: float) -> Floats:
    """mean += gain × (row − mean) along the first axis, starting from 0, in the rows' dtype."""
    from scipy.signal import lfilter

    top, bottom = np.array([[gain, 0], [1, gain - 1]], dtype=rows.dtype)
    means: Floats = lfilter(top, bottom, rows, axis=0)
    return means


def in_strips(rows: Floats) -> list[Floats]:
    """Views of a few columns each, so that work on all looks at once needs little memory."""
    return np.array_split(rows, -(-rows.shape[1] // _STRIP), axis=1)


def design_band_rows(layout: Layout) -> Floats:
    """Bands × rows × samples: projections whose squares sum to a band's power in the last second.

    They are a low-rank approximation (by SVD) of a Butterworth filter run over the window. So the
    detector keeps no filter state, and costs nothing between two looks.
    """
    from scipy.signal import sosfilt

    from online_bci.dsp.design import butterworth_bank

    rate_hz = layout.rate_hz / _stride(layout)
    impulses = np.eye(round((_LEAD_S + SPAN_S) * rate_hz))
    kept = round(SPAN_S * rate_hz)
    bank = butterworth_bank(BANDS_HZ, rate_hz, 2)
    responses = np.stack([sosfilt(sos, impulses, axis=0)[-kept:] for sos in bank])
    _, gains, rows = np.linalg.svd(responses, full_matrices=False)
    energy = np.cumsum(gains**2, axis=1)
    n_rows = int((energy < _KEPT_ENERGY * energy[:, -1:]).sum(axis=1).max()) + 1
    result: Floats = (gains[..., None] * rows)[:, :n_rows].astype(np.float32) / kept**0.5
    return result


def band_signals(windows: Floats, band_rows: Floats, layout: Layout) -> Floats:
    """(...) × samples × channels in, (...) × bands × rows × corrected EEG channels out."""
    stride = _stride(layout)
    first = windows.shape[-2] - 1 - stride * (band_rows.shape[2] - 1)
    samples = windows[..., first::stride, :].astype(np.float32)
    rows = band_rows.reshape(-1, band_rows.shape[2]) @ samples
    if layout.n_channels > len(layout.eeg):
        rows = rows @ layout.correction.astype(np.float32)
    result: Floats = rows.reshape(*rows.shape[:-2], *band_rows.shape[:2], -1)
    return result


def covariances_of(signals: Floats, parameters: Parameters) -> Floats:
    used = signals.take(parameters["channels"], axis=-1)
    result: Floats = (used.mT @ used).astype(np.float64)
    return result


def look_at(signals: Floats, parameters: Parameters) -> Look:
    """The features of `signals`, which come from `band_signals`."""
    logs = geometry.soft_logs(
        covariances_of(signals, parameters), parameters["whiteners"], _SOFTNESS
    )
    diagonals = np.einsum("...ii->...i", logs)
    # Remove the overall level: a weaker signal must not look like the ERD of imagery.
    diagonals -= diagonals.mean(axis=(-2, -1), keepdims=True)
    shape = geometry.to_vectors(logs).reshape(*logs.shape[:-3], -1)
    return Look(np.log(np.einsum("...rc,...rc->...c", signals, signals) + 1e-20), shape)


def _stride(layout: Layout) -> int:
    return max(1, int(layout.rate_hz / _ENOUGH_HZ))


# From the detector's scores and the decoder's probabilities to the evidence for each movement.
#
# Scores are in standard deviations of idle time.

_BASELINE_S = 16.0
_FIRST_BASELINE_S = 6.0  # the initial baseline, from calibration, weighs as this much signal
# The least baseline that is subtracted. Between cues some imagery leaks into the baseline and
# raises it; a long rest has none, and would otherwise be more sensitive than calibration was.
_FLOOR = 0.3
# This share of a negative baseline lowers that floor. With all of it, the end of a deep rest would
# look like imagery.
_SHARE_BELOW = 0.6
_BUSY = 1.15  # at a lead above this, the person is probably imagining
_LEAK = 0.06  # share of the baseline's adaptation rate that is kept during imagery
# Imagery that has lasted many seconds gets a bonus, so that a brief dip does not end its command.
_STEADY_S, _STEADY_FROM, _STEADY_GAIN, _MOST_STEADY = 10.0, 0.8, 2.0, 0.6
_CLASS_WEIGHT = 1.25
_LEAST_PROBABILITY = 1e-4
_MOST_ODDS = 4.0
_SLOPE = 1.5  # log odds for each standard deviation


def movements_of(classes: Sequence[str]) -> list[int]:
    """The classes that can be commands."""
    return [index for index, name in enumerate(classes) if name != REST]


def decoder_odds(probabilities: Floats, movements: Sequence[int]) -> Floats:
    """The decoder's log odds of movement against rest, and of each movement against the others.

    (...) × classes in, (...) × (1 + movements) out. They are 0 where there is no such alternative.
    """
    own = probabilities.take(movements, axis=-1)
    moving = own.sum(axis=-1, keepdims=True)
    shares = np.concatenate([moving, own / np.maximum(moving, _LEAST_PROBABILITY)], axis=-1)
    shares = shares.clip(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
    odds: Floats = np.log(shares / (1 - shares))
    odds[..., 0] *= len(movements) < probabilities.shape[-1]
    if n_others := len(movements) - 1:
        odds[..., 1:] = (odds[..., 1:] + math.log(n_others)).clip(-_MOST_ODDS, _MOST_ODDS)
    else:
        odds[..., 1] = 0.0
    return odds


def evidence_at(distances: Floats, midpoint: float) -> Floats:
    """A logistic function of `distances`, which is 0.5 at `midpoint`."""
    evidence: Floats = 0.5 + 0.5 * np.tanh(_SLOPE / 2 * (distances - midpoint))
    return evidence


class QuietSpell:
    """Makes a command harder to start, the longer the person has done nothing.

    The threshold is chosen on the pauses between cues. A long rest lacks the rebound that follows
    imagery, and would give up to twice as many false commands at that threshold.

    `constants` is a model's array `quiet`: the share of time with imagery under which it acts;
    the standard deviations to take off for each unit less than that; their limit; the share to
    start from; and its time constant, in seconds.
    """

    def __init__(self, constants: Floats, step_s: float) -> None:
        self._usual, self._slope, self._most, self._busy, self._longest_s = constants.tolist()
        self._step_s, self._memory_s = step_s, self._longest_s / 6  # the start is only a guess

    def step(self, busy: float) -> float:
        """What to take off the evidence, after a look with this `Accumulator.busy`."""
        self._memory_s = min(self._memory_s + self._step_s, self._longest_s)
        self._busy += self._step_s / self._memory_s * (busy - self._busy)
        return float(min(self._slope * max(self._usual - self._busy, 0.0), self._most))


class Accumulator:
    """Each movement's lead: the running mean of its score, less a baseline of recent idle time."""

    def __init__(self, n_movements: int, smoothing_s: float, step_s: float) -> None:
        self._step_s = step_s
        self.busy = 0.0  # from 0 to 1: how likely the last look was imagery
        self._gain = -math.expm1(-step_s / smoothing_s) if smoothing_s else 1.0
        self._baselines = [0.0] * n_movements
        self._baseline_s = _FIRST_BASELINE_S
        self.clear()

    def clear(self) -> None:
        """Forget the running means, and keep the baselines."""
        self._means = [0.0] * len(self._baselines)
        self._slow_means = self._means.copy()

    def step(self, scores: Sequence[float], probabilities: Sequence[float]) -> list[float]:
        """Update and return the leads. Both arguments have one value per movement."""
        leads, means, slow = [], self._means, self._slow_means
        gain, slow_gain = self._gain, self._step_s / _STEADY_S
        for index, (score, baseline) in enumerate(zip(scores, self._baselines, strict=True)):
            # Calibration runs this for every look, and comparisons are quicker than min and max.
            floor = _FLOOR + _SHARE_BELOW * baseline if baseline < 0 else _FLOOR
            rise = score - (baseline if baseline > floor else floor)
            lead = means[index] = means[index] + gain * (rise - means[index])
            steady = slow[index] = slow[index] + slow_gain * (rise - slow[index])
            if steady > _STEADY_FROM:
                lead += min(_STEADY_GAIN * (steady - _STEADY_FROM), _MOST_STEADY)
            leads.append(lead)
        idle = 0.5 - 0.5 * math.tanh(2 * (max(leads) - _BUSY))
        self.busy = 1 - idle
        learned_s = self._step_s * (_LEAK + (1 - _LEAK) * idle)
        self._baseline_s = min(self._baseline_s + learned_s, _BASELINE_S)
        share = learned_s / self._baseline_s
        self._baselines = [
            baseline + share * (score - baseline)
            for baseline, score in zip(self._baselines, scores, strict=True)
        ]
        if len(leads) == 1:
            return leads
        # The detector says whether there is imagery; the decoder says which movement.
        even = max(sum(probabilities), _LEAST_PROBABILITY) / len(leads)
        return [
            lead + _CLASS_WEIGHT * math.log(max(probability / even, _LEAST_PROBABILITY))
            for lead, probability in zip(leads, probabilities, strict=True)
        ]


# The intent detector of format-1 models, kept so that they decode as they always did.

_FORMAT_1_PERIOD_S = 0.2
_FORMAT_1_BANDS_HZ = ((8.0, 13.0), (13.0, 30.0))
_STEP_HZ = 0.5
_FORMAT_1_ENOUGH_HZ = 80.0  # decimate to no less than this; the front filter prevents aliasing
_RAMP = 0.125  # of the window, at each end


class Spectrum:
    """The mu and beta part of a window's Fourier transform, as real rows of sines and cosines."""

    def __init__(self, layout: Layout) -> None:
        self._skip = max(1, int(layout.rate_hz / _FORMAT_1_ENOUGH_HZ))
        time_s = np.arange(0, layout.window_hops * HOP, self._skip) / layout.rate_hz
        ramp = np.minimum(np.minimum(time_s, time_s[::-1]) / (_RAMP * time_s[-1]), 1.0)
        hertz = np.arange(_FORMAT_1_BANDS_HZ[0][0], _FORMAT_1_BANDS_HZ[-1][1], _STEP_HZ).repeat(2)
        phases = 2 * np.pi * np.outer(hertz, time_s)
        phases[1::2] += np.pi / 2
        self._waves = np.sin(phases) * np.sin(np.pi / 2 * ramp) ** 2
        self.bands = np.array([(low <= hertz) & (hertz < high) for low, high in _FORMAT_1_BANDS_HZ])

    def __call__(self, window: Window) -> Floats:
        """Rows × EEG channels. `bands` marks the rows of each band."""
        rows: Floats = self._waves.dot(window.samples()[:: self._skip]).dot(window.correction())
        return rows


def log_powers(spectra: Floats, filters: Floats, rows: Floats) -> Floats:
    """(...) × features. `filters` is EEG × features; `rows` (rows × features) masks the bands."""
    sources = spectra @ filters
    power = (sources * sources * rows).sum(axis=-2)
    # The floor keeps the log finite for a filter in the null space of rank-deficient signal.
    logs: Floats = np.log(power + 1e-6 * power.mean(axis=-1, keepdims=True) + 1e-30)
    return logs


class Format1Detector:
    def __init__(self, parameters: Parameters, layout: Layout) -> None:
        self.every = max(1, round(_FORMAT_1_PERIOD_S / layout.hop_s))  # hops between two looks
        self._spectrum, self._parameters = Spectrum(layout), parameters
        self._rows = self._spectrum.bands[parameters["band"]].T.astype(np.float64)

    def __call__(self, window: Window) -> Floats:
        """Each class's distance from idle for this window, in standard deviations."""
        fitted = self._parameters
        features = log_powers(self._spectrum(window), fitted["filters"], self._rows)
        distances: Floats = fitted["weights"].dot(features) + fitted["bias"]
        return distances
