"""The judge of the signal: its limits and fault words, bad electrodes, and signal from nobody.

The engine, calibration, the learner and the console all judge by what is here. Amplitudes are RMS.
"""

from collections.abc import Sequence
from functools import cache
from typing import Literal, Self, TypeAlias

import numpy as np

from online_bci.arrays import Bools, Floats
from online_bci.dsp import MAINS_HZ
from online_bci.dsp.filters import HOP
from online_bci.dsp.resampler import Resampler, held
from online_bci.dsp.window import window_hops
from online_bci.engine.model import Model

Fault: TypeAlias = Literal["not_finite", "too_large", "railed", "flat", "frozen", "no_eeg"]
Quality: TypeAlias = Fault | Literal["good", "noisy", "hum"]  # the last two are still decoded

FAULTS: dict[Fault, str] = {
    "not_finite": "not finite",
    "too_large": "absurdly large",
    "railed": "railed",
    "flat": "flat",
    "frozen": "the same samples come again and again; restart the amplifier and its program",
    "no_eeg": "only the amplifier's noise, and no EEG; check that the cap is on and plugged in",
}

# An electrode that gives too little.
FLAT_UV = 1e-3  # a smaller change between samples is flat on any amplifier
FLAT_SHARE = 0.02  # and so is this share of a channel's usual size, or of the other channels'
FLAT_S = 0.2  # wireless caps repeat a value over a lost packet, for less than this
RAILED_UV = 3_000.0  # a flat line this far from zero is called railed
_FAINT_UV = 0.2  # in _EEG_HZ
_DEAD_SHARE = 0.2  # a channel that is flat for less of a recording costs only the trials it hits

# An electrode that gives too much.
ABSURD_UV = 2_000.0  # over a hop, after the high-pass
ABSURD_STEP_UV = 20_000.0  # the change between raw samples
ABSURD_LEVEL_UV = 1e6  # beyond any amplifier's range
TIMES_USUAL = 5.0  # of its size at calibration
EYES_UV = 300.0  # what an EOG channel may reach in any case
_TIMES_OTHERS = 100.0  # of the median channel, throughout a recording
_EEG_HZ, _NOISY_UV, _NOISY_EYES_UV = (4.0, 40.0), 50.0, 150.0
_MUSCLE_HZ, _MUSCLE_UV = (20.0, 40.0), 20.0
_HUM_WIDTH_HZ, _HUM_UV = 4.0, 50.0

# A cap that is off: noise that is small, steady, and equally strong in these bands.
_WHITE_EDGES_HZ = (1.5, 14.0, 27.0, 40.0)
_NOISE_UV, _NOISE_SHARE = 3.0, 0.15  # small: under this in those bands, or this share of the usual
_WHITE_RATIO = 2.0  # of the strongest band's power to the weakest's
_SLOW_HZ, _SLOW_RATIO = 4.0, 2.0  # nor is it stronger below this, as even the weakest EEG is
_STEADY_S, _STEADY_SHARE = 0.25, 0.1  # no piece this long is under this share of the whole
_TONE_TIMES, _TEST_TONES = 200.0, 3  # over the noise; this many different ones are a test signal
_DOUBT = 2.0  # the fault ends only once the size or a ratio is this many times past its limit

# A frozen amplifier: the newest signal is a copy of some that came before.
_COPY_S = 0.5
_LONGEST_BUFFER_S = 5.0
# Overlapping trials, joined end to end, repeat a stretch just once. So the copy must outlast its
# buffer, or this time.
_GOES_ON_S = 2.75
_COPY_SHARE, _COPY_UV = 0.03, 0.5  # it differs by less than both; two stretches of EEG never do
_ROUNDING_UV = 1e-5
_LIKELY, _CANDIDATES = 0.7, 4  # the best lags with this correlation are tested
_SMOOTH_S, _SMOOTH_HZ = 0.2, 32.0
# Resampling makes a buffer's length a fraction of samples. These rows delay by such fractions.
_REACH = 6
_OFFSETS = np.arange(-_REACH, _REACH + 1) - np.linspace(-0.5, 0.5, 129)[:, None]
_DELAYS = np.sinc(_OFFSETS) * np.cos(np.pi * _OFFSETS / (2 * _REACH + 2)) ** 4
_DELAYS /= _DELAYS.sum(axis=1, keepdims=True)

_SEARCHED_S = _LONGEST_BUFFER_S + _COPY_S + 2 * _SMOOTH_S
HISTORY_S = _SEARCHED_S + _GOES_ON_S  # what `CapCheck.look` can use
_LOOKS_A_WINDOW = 4
_CLEAR_LOOKS = 3  # in a row, to end a fault
_WATCHED, _COMPARED = 7, 3  # channels: a fault of the whole cap shows in any few
_FASTEST_HZ = 600.0  # faster signal is looked at more cheaply at half of this
_PIECE_S = 0.5
_PROBES, _PROBE_S = 600, 0.1  # short pieces that are sampled from a recording


def bridged(signal: Floats) -> Floats:
    """With the last good value in place of any that no amplifier gives."""
    readable = np.abs(signal) < ABSURD_LEVEL_UV
    if readable.all():
        return signal
    signal = np.where(readable, signal, np.nan)
    return held(signal, np.nan_to_num(signal[readable.argmax(axis=0), np.arange(signal.shape[1])]))


@np.errstate(all="ignore")
def band_amplitudes(pieces: Floats, rate_hz: float, *bands_hz: tuple[float, float]) -> Floats:
    """(...) × samples × channels in, bands × (...) × channels out. A flat line gives exactly 0."""
    hz, power = _spectrum(pieces, rate_hz)
    bands = [(low <= hz) & (hz <= high) for low, high in bands_hz]
    return np.sqrt([power[..., band, :].sum(axis=-2) for band in bands])


@np.errstate(all="ignore")
def electrode_qualities(signal_uv: Floats, rate_hz: float, is_eog: Sequence[bool]) -> list[Quality]:
    """One verdict for each column of a few seconds of samples × channels, with no model."""
    pieces = _pieces(bridged(signal_uv), round(_PIECE_S * rate_hz))
    mains = [(hz - _HUM_WIDTH_HZ, hz + _HUM_WIDTH_HZ) for hz in MAINS_HZ]
    amplitudes = band_amplitudes(pieces, rate_hz, _EEG_HZ, _MUSCLE_HZ, *mains)
    whole, muscle, *hums = np.median(amplitudes, axis=1)  # the median ignores blinks
    hum, latest = np.maximum(*hums), signal_uv[-pieces.shape[1] :]
    flat = ~_moving(latest) | ~np.isfinite(latest).all(axis=0) | (whole < _FAINT_UV)
    noisy = (whole > np.where(is_eog, _NOISY_EYES_UV, _NOISY_UV)) | (muscle > _MUSCLE_UV)
    humming = (hum > _HUM_UV) & (hum > whole)  # broad noise reaches the mains frequencies too
    return [
        "flat" if is_flat else "hum" if is_humming else "noisy" if is_noisy else "good"
        for is_flat, is_humming, is_noisy in zip(flat, humming, noisy, strict=True)
    ]


@np.errstate(all="ignore")
def dead_channels(signal_uv: Floats, rate_hz: float) -> Bools:
    """Marks the columns of a whole recording that are flat, railed or unconnected."""
    length = max(HOP, round(_PROBE_S * rate_hz))
    if len(signal_uv) < length:
        return np.zeros(signal_uv.shape[1], dtype=bool)
    starts = np.linspace(0, len(signal_uv) - length, _PROBES).astype(int)
    probes = (signal_uv[some[:, None] + np.arange(length)] for some in np.array_split(starts, 6))
    steps = np.concatenate([np.diff(each, axis=1).std(axis=1) for each in probes])
    steps = np.nan_to_num(steps, nan=0.0, posinf=0.0)
    steps = steps[(steps > FLAT_UV).any(axis=1)]  # a gap in all channels is no electrode's fault
    if not len(steps):
        return np.ones(signal_uv.shape[1], dtype=bool)
    dead: Bools = (steps <= FLAT_UV).mean(axis=0) > _DEAD_SHARE
    if not dead.all():
        usual = np.median(steps, axis=0)
        median = np.median(usual[~dead])
        dead |= (usual < median * FLAT_SHARE) | (usual > median * _TIMES_OTHERS)
    return dead


class CapCheck:
    """Whether a person is behind the signal. `fault` is "frozen", "no_eeg" or None.

    Give it raw signal whose first `n_eeg` columns are EEG: hop by hop to `feed`, or the newest
    seconds to `look`. `usual_uv` is the EEG's amplitude at calibration, where there was one.
    """

    def __init__(self, rate_hz: float, n_eeg: int, usual_uv: float = 0.0) -> None:
        self.fault: Fault | None = None
        self.repeating = False  # the newest signal is a copy, which may yet prove to be frozen
        self.lifeless = False  # every watched channel is flat or missing, which is no `fault` here
        self._rate_hz = rate_hz
        self._columns = _spread(np.arange(n_eeg), _WATCHED)
        self._noise_uv = max(_NOISE_UV, _NOISE_SHARE * usual_uv)
        # A whole window is judged just before the engine's first decision on it.
        self._every = (window_hops(rate_hz) - 1) // _LOOKS_A_WINDOW
        self.window = _LOOKS_A_WINDOW * self._every * HOP  # the samples that judging noise takes
        self._unseen: list[Floats] = []
        self._history = np.empty((0, len(self._columns)))
        self._lag: int | None = None  # at which the last copy was found
        self._clear_looks = 0

    @classmethod
    def of(cls, model: Model) -> Self:
        n_eeg = len(model.eeg)
        return cls(model.rate_hz, n_eeg, float(np.median(model.amplitude_uv[:n_eeg])))

    def feed(self, hop: Floats) -> Fault | None:
        """The fault as judged before this hop, so that no frame has to wait for a look."""
        if len(self._unseen) == self._every:
            self.prepare()
        self._unseen.append(hop.copy())
        return self.fault

    def prepare(self) -> None:
        """Take now any look that the next `feed` would start with."""
        if len(self._unseen) == self._every:
            fresh, self._unseen = np.concatenate(self._unseen)[:, self._columns], []
            kept = round(HISTORY_S * self._rate_hz)
            self._history = np.concatenate([self._history, fresh])[-kept:]
            self._judge(self._history)

    def restart(self) -> None:
        """Samples were lost. A fault outlasts that, with the signal that showed it."""
        self.prepare()
        if not self.fault:
            self._unseen, self._history, self.repeating = [], self._history[:0], False

    def look(self, signal_uv: Floats) -> Fault | None:
        """The fault at the end of these samples × channels."""
        self._judge(signal_uv[-round(HISTORY_S * self._rate_hz) :, self._columns])
        return self.fault

    @np.errstate(all="ignore")
    def _judge(self, signal: Floats) -> None:
        rate_hz, window, signal = self._rate_hz, self.window, bridged(signal)
        signal = signal[:, _moving(signal[-round(_COPY_S * rate_hz) :])]
        self.lifeless = not signal.size
        if self.lifeless:
            self.fault, self.repeating = None, False
            return
        if rate_hz > _FASTEST_HZ:
            signal = Resampler(rate_hz, _FASTEST_HZ / 2)(signal)
            rate_hz, window = _FASTEST_HZ / 2, int(window * _FASTEST_HZ / 2 / rate_hz)
        found: Fault | None = None
        if self._is_frozen(signal, rate_hz):
            found = "frozen"
        elif len(signal) >= window and _is_noise(
            signal[-window:], rate_hz, self._noise_uv, already=self.fault == "no_eeg"
        ):
            found = "no_eeg"
        self._clear_looks = 0 if found else self._clear_looks + 1
        if found or self._clear_looks >= _CLEAR_LOOKS:
            self.fault = found

    def _is_frozen(self, signal: Floats, rate_hz: float) -> bool:
        already = self.fault == "frozen"
        lag = _copied_from(signal, rate_hz, self._lag if already else None)
        self._lag, self.repeating = lag or self._lag, bool(lag)
        if lag and not already:
            ago = round(min(lag, _GOES_ON_S * rate_hz) - _COPY_S / 2 * rate_hz)
            lag = _copied_from(signal[:-ago], rate_hz, lag)
        return bool(lag)


def _is_noise(signal: Floats, rate_hz: float, most_uv: float, *, already: bool) -> bool:
    """Medians over frequencies and channels see past tones, such as the aliases of mains hum."""
    hz, power = _spectrum(signal, rate_hz)
    edges = np.searchsorted(hz, _WHITE_EDGES_HZ)
    power, slack = power[edges[0] : edges[-1]], _DOUBT if already else 1.0
    floors = middle(power)
    sizes_uv = np.sqrt(floors * len(power) / np.log(2))  # noise's median power is ln 2 of its mean
    if not middle(sizes_uv) < slack * most_uv:
        return False
    hz, power = hz[edges[0] : edges[-1]], power / floors
    # Hum is the same tone on every channel. A test board, such as BrainFlow's, has one for each.
    if len({*power.argmax(axis=0)[power.max(axis=0) > _TONE_TIMES].tolist()}) >= _TEST_TONES:
        return False
    bands = [middle(band.ravel()) for band in np.split(power, edges[1:-1] - edges[0])]
    slow = middle(power[hz < _SLOW_HZ].ravel())
    if not max(max(bands) / min(bands) / _WHITE_RATIO, slow / _SLOW_RATIO) < slack:
        return False
    pieces = _pieces(signal, round(_STEADY_S * rate_hz))
    (amplitudes,) = band_amplitudes(pieces, rate_hz, (_WHITE_EDGES_HZ[0], _WHITE_EDGES_HZ[-1]))
    return already or bool(middle(amplitudes.min(axis=0) / sizes_uv) > _STEADY_SHARE)


def _copied_from(signal: Floats, rate_hz: float, last_lag: int | None) -> int | None:
    """How many samples ago most channels had their newest signal before, if they had."""
    length, kernel = round(_COPY_S * rate_hz), _smoothing(rate_hz)
    if len(signal) <= len(kernel) + 2 * length + _REACH:
        return None
    rows = _spread(signal[-round(_SEARCHED_S * rate_hz) :].T, _COMPARED)
    rows = np.array([np.convolve(row, kernel, "valid") for row in rows])
    newest, last_start = rows[:, -length:], rows.shape[1] - length
    # A short buffer also repeats at a multiple of its length, so the nearest lags are not needed.
    products = np.array([np.correlate(row[:-length], row[-length:]) for row in rows])
    sums = np.cumsum(rows * rows, axis=1)
    energies = sums[:, length:] - sums[:, :-length]  # of the stretches that start at 1, 2, ...
    scores = products[:, _REACH:] / np.sqrt(energies[:, _REACH - 1 : -length] * energies[:, -1:])
    likely = np.flatnonzero(2 * (scores > _LIKELY).sum(axis=0) > len(scores))
    best = likely[np.argsort(-middle(scores[:, likely]))[:_CANDIDATES]]
    starts = sorted((_REACH + best).tolist(), reverse=True)  # the shortest lag first
    if last_lag and last_start - last_lag >= _REACH:
        starts.insert(0, last_start - last_lag)
    limits_uv = (_COPY_SHARE * np.sqrt(energies[:, -1] / length)).clip(_ROUNDING_UV, _COPY_UV)
    for start in starts:
        shifts = start + np.arange(-_REACH, _REACH + 1)[:, None] + np.arange(length)
        errors = rows.take(shifts, axis=1) - newest[:, None]
        squares = np.vecdot(
            _DELAYS @ (errors @ errors.mT), _DELAYS
        )  # each delay's weights sum to 1
        same = squares.min(axis=1) < length * limits_uv**2
        if 2 * same.sum() > len(same):
            return int(last_start - start)
    return None


@cache
def _smoothing(rate_hz: float) -> Floats:
    """A short band-pass: it takes out offset, drift and hum, and forgets what came before."""
    taper = np.blackman(round(_SMOOTH_S * rate_hz))
    low = taper * np.sinc(2 * _SMOOTH_HZ / rate_hz * (np.arange(len(taper)) - (len(taper) - 1) / 2))
    kernel: Floats = low / low.sum() - taper / taper.sum()
    return kernel


def spectra(pieces: Floats, rate_hz: float) -> tuple[Floats, np.ndarray]:
    """Frequencies, and the complex µV at each, without offset and drift. Samples are on axis -2."""
    length = pieces.shape[-2]
    trend, taper = _trend_and_taper(length)
    pieces = pieces - pieces[..., :1, :]
    spectrum = np.fft.rfft((pieces - trend @ (trend.T @ pieces)) * taper, axis=-2)
    return np.arange(length // 2 + 1) * (rate_hz / length), spectrum


def _spectrum(pieces: Floats, rate_hz: float) -> tuple[Floats, Floats]:
    """The same, in µV²."""
    hz, spectrum = spectra(pieces, rate_hz)
    return hz, spectrum.real**2 + spectrum.imag**2


@cache
def _trend_and_taper(length: int) -> tuple[Floats, Floats]:
    """An orthonormal basis of straight lines, and a taper that keeps strong hum out of the EEG."""
    taper = np.blackman(length + 2)[1:-1, None]
    lines = np.linalg.qr(np.vander(np.linspace(-1, 1, length), 2))[0]
    return lines, taper * np.sqrt(2 / (length * np.sum(taper**2)))


def _moving(signal: Floats) -> Bools:
    moving: Bools = np.ptp(signal, axis=0) > FLAT_UV
    return moving


def _pieces(signal: Floats, length: int) -> Floats:
    """The newest whole pieces of this length, as pieces × samples × channels."""
    length = min(length, len(signal))
    return signal[len(signal) % length :].reshape(-1, length, signal.shape[1])


def _spread(rows: np.ndarray, most: int) -> np.ndarray:
    """Up to `most` of the rows, evenly spaced."""
    count = min(most, len(rows))
    spaced: np.ndarray = rows[(2 * np.arange(count) + 1) * len(rows) // (2 * count)]
    return spaced


def middle(values: Floats) -> Floats:
    """The upper median along the first axis; several times faster than `np.median`."""
    median: Floats = np.sort(values, axis=0)[len(values) // 2]
    return median
