"""Does today's signal look like the one that a model was fitted on? If not, what is wrong?

A mistake in putting a cap on changes the covariance of its channels in a way of its own. A mistake
is named only where it explains the change; any other difference is merely a warning.

- `lost_eog`: an eye electrode follows no other channel, and its noise is white or it did follow one
  at calibration.
- `bridged`: the difference of two electrodes has almost none of its usual power, or of their own.
- `exchanged`: exchanging two electrodes takes away most of the misfit, or lets both follow their
  neighbours again.
- `reference`: the mean of the electrodes has all but gone, as with a common average, or one
  electrode has been subtracted from the others.
- `gain`: every band from 7 to 30 Hz is far larger, or every one far smaller.

The first two are `bad_signal`. The others leave the probabilities in the frame and, but for an
exchange, a recalibration learns from such signal. The limits were chosen on the real recordings of
the accuracy benchmark, with mistakes spliced in.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from online_bci.arrays import Bools, Floats, Ints
from online_bci.dsp.filters import HOP
from online_bci.dsp.window import Layout
from online_bci.engine.filling import MOTOR_BANDS
from online_bci.engine.model import COVARIANCE_EDGES_HZ, Model
from online_bci.engine.signal_check import (
    FAULTS,
    FLAT_SHARE,
    CapCheck,
    Fault,
    bridged,
    middle,
    spectra,
)

Mistake: TypeAlias = Literal["lost_eog", "bridged", "reference", "exchanged", "gain"]
Word: TypeAlias = Mistake | Literal["odd_electrode", "cap_differs"]  # these two are warnings

_RECALIBRATE = "run 'online-bci recalibrate'"
# For each mistake, the cause and the remedy. The first that is found is the one to tell.
MISTAKES: dict[Word, str] = {
    "lost_eog": "{channels}: the eye electrode has come off and gives only noise; put it back on",
    "bridged": "{channels}: the electrodes give the same signal; wipe away the gel or sweat "
    "between them, and check their leads",
    "reference": "the signal has another reference than at calibration; set the amplifier's "
    f"reference as it was, or {_RECALIBRATE}",
    "exchanged": "{channels}: the electrodes seem to be exchanged; check their leads and plugs, "
    f"and if those are right, {_RECALIBRATE}",
    "gain": "the whole signal {size} than at calibration; check the amplifier's gain and unit, "
    f"or {_RECALIBRATE}",
}

ENOUGH_S = 5.0
_SLOW_HZ = 1.5  # a look has one band more than a model, from here up to the model's first
_EDGES_HZ = np.array([_SLOW_HZ, *COVARIANCE_EDGES_HZ])
_RIDGE = 1e-3
_FEWEST_LOOKS = 3  # for the tests that one window is too short for

# As ratios of amplitude. A few seconds of one person's EEG vary by up to about 2.
_GAIN_LIMIT, _SIZE_LIMIT, _RESIDUAL_LIMIT = 2.2, 3.0, 3.5
_GAIN_WARNING = 1.7
_EVEN_GAIN = 2.5  # between bands: closed eyes, muscle and movement each raise only some
# An eye electrode that is off follows no other channel. Its noise is white, or it stays alone.
_TIED, _ALONE, _LONG_ALONE = 0.7, 0.45, 0.35  # its best correlation
_EEG_TIE_SHARE = 0.65  # meanwhile the EEG keeps this share of its own best correlations
_WHITE = (1 / 6, 4.0)  # power density under 7 Hz over that above 20 Hz
_MUSCLE_TIMES = 5.0  # a bite is white too, but raises the EEG's beta this much more than its alpha
# The power of two bridged electrodes' difference, as a share of its usual one and of their own.
_BRIDGE_SHARE, _BRIDGE_OWN_SHARE = 0.08, 0.02
_BRIDGE_TIMES = 4.0  # the power of each one's smallest difference
# A reference made of the cap's own electrodes leaves these shares of their mean's power, and of
# the part of it that their differences do not predict.
_MEAN_SHARE, _COMMON_SHARE = 0.3, 0.08
_REFERENCE_SIZE = 0.15  # an electrode under this share of its usual amplitude may be the reference
_REFERENCE_MISFIT = 0.8  # and is, if that leaves no more than this share of the misfit
# Undoing an exchange takes away this much misfit, summed over channels. That is most of it; or it
# is a part, and both electrodes follow their neighbours this many times better, and as others do.
_EXCHANGE_GAIN, _MOST, _PART, _BETTER = 1.5, 0.78, 0.3, 2.0
_MISFIT_LIMIT = 0.45  # of the beta band, which closed eyes change little

_SPECTRUM_WINDOWS = 300
_TAPERED = 0.125  # of a window, at either end


class Finding(NamedTuple):
    """One way in which the signal differs."""

    word: Word
    channels: tuple[str, ...] = ()
    gain: float = 1.0

    def __str__(self) -> str:
        size = f"is {max(self.gain, 1 / self.gain):.0f} times "
        size += "larger" if self.gain > 1 else "smaller"
        return MISTAKES[self.word].format(channels=", ".join(self.channels), size=size)


@dataclass(frozen=True)
class SignalMatch:
    gain: float  # today's amplitude over the model's, as a median over electrodes
    differing: dict[str, str]  # electrodes, and how each differs
    fault: Fault | None = None  # nobody is behind the signal, so nothing was compared
    findings: tuple[Finding, ...] = ()  # mistakes in the order of `MISTAKES`, then warnings

    @property
    def mistakes(self) -> tuple[Finding, ...]:
        """The findings that stop commands. Each one's `str` is its cause and remedy."""
        return tuple(each for each in self.findings if each.word in MISTAKES)

    @property
    def alike(self) -> bool:
        found = self.fault or self.differing or self.mistakes
        return not found and 1 / _GAIN_LIMIT < self.gain < _GAIN_LIMIT

    def __str__(self) -> str:
        if self.fault:
            return f"Today's signal cannot be used: {FAULTS[self.fault]}."
        if self.alike:
            return "The cap check found no fault in the first seconds."
        told = {name for mistake in self.mistakes for name in mistake.channels}
        found = [f"{name} {how}" for name, how in self.differing.items() if name not in told]
        if self.gain and not (self.mistakes or 1 / _GAIN_LIMIT < self.gain < _GAIN_LIMIT):
            found.insert(0, f"the whole cap {_times(self.gain)} (check reference and gain)")
        parts = [*filter(None, ["; ".join(found)]), *map(str, self.mistakes)]
        return f"Today's signal differs from the model's: {'. Also, '.join(parts)}."


def signal_match(
    model: Model, samples: Floats, drop_channels: Sequence[str] = ()
) -> SignalMatch | None:
    """Compare `samples` with the signal that `model` was fitted on, as the engine does.

    Give at least ENOUGH_S of samples × `model.channels`, as the engine takes them. Returns None if
    there are too few, or if the model is of format 1 and a person is behind them.
    """
    length = model.layout.window_hops * HOP
    samples = samples[np.isfinite(samples).any(axis=1)]
    if len(samples) < 1.5 * length:
        return None
    if fault := CapCheck.of(model).look(samples):
        return SignalMatch(0.0, {}, fault)
    if model.band_covariances is None:
        return None
    comparison, spare = Comparison(model, drop_channels), len(samples) - length
    starts = np.linspace(0, spare, 1 + round(2 * spare / length)).astype(int)
    samples = bridged(samples)
    return comparison.match([comparison.look(samples[at : at + length]) for at in starts])


class Comparison:
    """Holds looks at raw signal against a model's band covariances, but for `drop_channels`."""

    def __init__(self, model: Model, drop_channels: Sequence[str] = ()) -> None:
        assert model.band_covariances is not None
        dropped = {name.casefold() for name in drop_channels}
        kept = [i for i, name in enumerate(model.channels) if name.casefold() not in dropped]
        self._kept, self._names = np.array(kept), [model.channels[i] for i in kept]
        self._n_eeg = n_eeg = sum(i < len(model.eeg) for i in kept)
        self._rate_hz = model.rate_hz
        bands = model.band_covariances[:, kept][:, :, kept]
        self._powers = np.einsum("bii->bi", bands[:, :n_eeg, :n_eeg])
        # The motor bands count equally, or alpha would decide alone.
        self._weights = np.zeros(len(bands))
        self._weights[MOTOR_BANDS] = 1 / self._powers[MOTOR_BANDS].sum(axis=1).clip(1e-12)
        self._usual = np.tensordot(self._weights, bands[:, :n_eeg, :n_eeg], 1)
        self._beta = bands[2:4, :n_eeg, :n_eeg].sum(axis=0)
        self._apart = _differences(self._usual)
        self._apart[self._apart < _RIDGE * np.diag(self._usual)] = 0.0  # bridged at calibration
        self._precisions: dict[bytes, Floats] = {}
        with np.errstate(all="ignore"):
            self._tied = _best_correlations(bands[:3], n_eeg) > _TIED
            ties = _best_correlations(bands[1:], 0)[:n_eeg]
            self._least_eeg_tie = _EEG_TIE_SHARE * float(middle(ties))
            density = np.einsum("bii->bi", bands)[:, n_eeg:] / np.diff(_EDGES_HZ)[1:, None]
            self._had_eyes = self._tied | (density[0] > _WHITE[1] * density[-2:].mean(axis=0))

    @np.errstate(all="ignore")
    def look(self, window_uv: Floats) -> Floats:
        """Bands × channels × channels covariances of about two seconds of raw signal."""
        hz, spectrum = spectra(window_uv[:, self._kept], self._rate_hz)
        edges = (2 * np.searchsorted(hz, _EDGES_HZ)).tolist()
        rows = np.stack([spectrum.real, spectrum.imag], axis=1).reshape(-1, len(self._kept))
        bands = (rows[start:stop] for start, stop in pairwise(edges))
        return np.array([band.T @ band for band in bands])

    @np.errstate(all="ignore")
    def match(self, looks: Sequence[Floats], *, hasty: bool = False) -> SignalMatch:
        """What these `look`s show, the newest last. `hasty` also runs tests that need more."""
        names, n_eeg, each = self._names, self._n_eeg, np.array(looks)
        enough = hasty or len(each) >= _FEWEST_LOOKS
        ratios = np.einsum("kbii->kbi", each[:, 1:, :n_eeg, :n_eeg]) / self._powers
        loudness = middle(ratios[:, MOTOR_BANDS].mean(axis=1).T).clip(1e-12)
        shares = middle(loudness) / loudness / len(each)  # a bite must not outweigh the rest
        pooled = np.tensordot(shares, each, 1)
        today, newest = (
            np.tensordot(self._weights, bands[1:, :n_eeg, :n_eeg], 1)
            for bands in (pooled, each[-1])
        )
        sizes = np.sqrt(np.diag(today) / np.diag(self._usual))
        live = sizes > FLAT_SHARE * min(float(middle(sizes)), 1.0) + 1e-6
        gain = float(middle(sizes[live])) if live.any() else 0.0
        how = dict.fromkeys(np.flatnonzero(~live).tolist(), "is flat")
        found: list[Finding] = []

        def note(word: Word, columns: Sequence[int], what: str) -> None:
            if len(columns):
                found.append(Finding(word, tuple(names[i] for i in columns)))
                how.update(dict.fromkeys(columns, what))

        def sound() -> Ints:
            return np.array([i for i in range(n_eeg) if i not in how], dtype=np.int64)

        if 2 * live.sum() > n_eeg:
            note("lost_eog", self._lost_eog(each[-1], pooled, enough), "has come off")
            note("bridged", self._bridged(newest, live), "is bridged to another")
            if self._other_reference(today, sizes / gain, sound()):
                how = {i: what for i, what in how.items() if i >= n_eeg or live[i]}
                found.append(Finding("reference"))
            else:
                note("exchanged", self._exchanged(today, sound()), "is exchanged with another")
                gains = np.sqrt(middle(middle(ratios[:, :4].T[live]).T))
                found += _gain_findings(gains, gain)
                odd = self._odd(today, sizes / gain, sound())
                how |= odd
                if odd:
                    found.append(Finding("odd_electrode", tuple(names[i] for i in sorted(odd))))
                differs = enough and self._differs(pooled, len(each), sound())
                if differs or _off(gains, _GAIN_WARNING):
                    found.append(Finding("cap_differs"))
        return SignalMatch(gain, {names[i]: how[i] for i in sorted(how)}, None, tuple(found))

    def _lost_eog(self, newest: Floats, pooled: Floats, enough: bool) -> list[int]:
        n_eeg = self._n_eeg
        if not self._had_eyes.any():
            return []
        density = np.einsum("bii->bi", newest) / np.diff(_EDGES_HZ)[:, None]
        slope = density[:2].sum(axis=0) / density[-2:].sum(axis=0)
        white = (_WHITE[0] < slope) & (slope < _WHITE[1])
        lost = white[n_eeg:] & self._had_eyes
        if lost.any():
            alone = _best_correlations(newest[2:], n_eeg) < _ALONE
            rises = middle((np.einsum("bii->bi", newest)[1:, :n_eeg] / self._powers).T)
            lost &= alone & (rises[-2] < _MUSCLE_TIMES * max(rises[1], 1.0))
        if enough:
            lost |= self._tied & (_best_correlations(pooled[1:4], n_eeg) < _LONG_ALONE)
        if lost.any() and middle(_best_correlations(newest[2:], 0)[:n_eeg]) < self._least_eeg_tie:
            return []  # no channel follows any other, which is no one electrode's fault
        return [n_eeg + index for index in np.flatnonzero(lost).tolist()]

    def _bridged(self, newest: Floats, live: Bools) -> list[int]:
        own, apart = np.diag(newest), _differences(newest)
        scale = min(float(middle(own / np.diag(self._usual))), 1.0)
        same = (apart < _BRIDGE_SHARE * scale * self._apart) & (apart < _BRIDGE_OWN_SHARE * own)
        same &= (self._apart > 0) & live & (own > FLAT_SHARE**2 * scale * np.diag(self._usual))
        # An electrode between the two is close to them, but not as close as they are.
        closest = np.where(same, apart, np.inf).min(axis=0)
        same &= apart < _BRIDGE_TIMES * closest + _RIDGE**2 * own
        columns: list[int] = np.flatnonzero((same & same.T).any(axis=0)).tolist()
        return columns

    def _other_reference(self, today: Floats, sizes: Floats, among: Ints) -> bool:
        least = int(sizes.argmin())
        if sizes[least] < _REFERENCE_SIZE and len(others := among[among != least]) > 1:
            usual, column = _part(self._usual, others), self._usual[others, least]
            subtracted = usual - column - column[:, None] + self._usual[least, least]
            now = _part(today, others)
            misfits = [_misfit(_inverse(each), now) for each in (subtracted, usual)]
            return misfits[0] < _REFERENCE_MISFIT * misfits[1]
        if len(among) < 2:
            return False
        now, precision = _part(today, among), self._precision(among)
        usual = _part(self._usual, among)
        mean, usual_mean = (each.sum() / _differences(each).sum() for each in (now, usual))
        if not max(mean / usual_mean, now.sum() / usual.sum()) < _MEAN_SHARE:
            return False
        common = precision.sum() / np.linalg.solve(_ridged(now), np.ones(len(among))).sum()
        # One noisy electrode raises the residuals of its neighbours, so the least are trusted.
        scale = np.sort(_residuals(precision, now))[len(among) // 4]
        scale = min(scale, middle(np.diag(today) / np.diag(self._usual)) * _GAIN_LIMIT**2)
        return bool(common < _COMMON_SHARE * scale)

    def _exchanged(self, today: Floats, among: Ints) -> list[int]:
        """The pair whose exchange fits best, if it explains the misfit."""
        if len(among) < 3:
            return []
        now, precision = _ridged(_part(today, among)), self._precision(among)
        product = now @ precision
        changes = _differences(now) * _differences(precision) - 2 * _differences(product)
        pair = list(divmod(int(changes.argmin()), len(among)))  # these change the product's trace
        gained = -np.log1p(changes.min() / np.trace(product))
        if not gained * len(among) > _EXCHANGE_GAIN:
            return []
        order = np.arange(len(among))
        order[pair] = pair[::-1]
        before, after = (_residuals(precision, each) for each in (now, _part(now, order)))
        mended = (after[pair] < np.minimum(before[pair] / _BETTER, _BETTER * middle(after))).all()
        if gained > (_PART if mended else _MOST) * _misfit(precision, now):
            return sorted(among[pair].tolist())
        return []

    def _odd(self, today: Floats, sizes: Floats, among: Ints) -> dict[int, str]:
        """Electrodes of another size than the rest, or that the rest predict far worse."""
        found = {
            index: f"{_times(sizes[index])}, relative to the rest"
            for index in among[np.abs(np.log(sizes[among])) > np.log(_SIZE_LIMIT)].tolist()
        }
        among = among[np.abs(np.log(sizes[among])) <= np.log(_SIZE_LIMIT)]
        while len(among) > max(3, 2 * len(found)):
            errors = _residuals(self._precision(among), _part(today, among))
            if not errors.max() > _RESIDUAL_LIMIT**2 * middle(errors):
                break
            # One at a time: it raises its neighbours' errors too.
            found[int(among[errors.argmax()])] = "does not follow its neighbours"
            among = np.delete(among, errors.argmax())
        return found

    def _differs(self, pooled: Floats, n_looks: int, among: Ints) -> bool:
        if len(among) < 2:
            return False
        by_luck = len(among) / (2 * n_looks * 2 * (_EDGES_HZ[5] - _EDGES_HZ[3]))
        now = _part(pooled[3] + pooled[4], among)
        return bool(_misfit(self._precision(among, beta=True), now) > _MISFIT_LIMIT + by_luck)

    def _precision(self, among: Ints, *, beta: bool = False) -> Floats:
        key = bytes([beta]) + among.tobytes()
        if key not in self._precisions:
            if len(self._precisions) > 8:
                self._precisions.clear()
            self._precisions[key] = _inverse(_part(self._beta if beta else self._usual, among))
        return self._precisions[key]


def band_covariances(hops: Floats, good: Bools, layout: Layout) -> Floats:
    """Bands × channels × channels, in µV², over a sample of the `good` windows."""
    ends = np.flatnonzero(good)
    length = layout.window_hops * HOP
    from_edge = 0.5 - np.abs(np.linspace(-0.5, 0.5, length))[:, None]
    taper = np.sin(np.pi / 2 * np.minimum(from_edge / _TAPERED, 1)) ** 2
    band = np.digitize(np.fft.rfftfreq(length, 1 / layout.rate_hz), COVARIANCE_EDGES_HZ) - 1
    used = (band >= 0) & (band < len(COVARIANCE_EDGES_HZ) - 1)
    some = ends[:: max(1, len(ends) // _SPECTRUM_WINDOWS)]
    parts = np.empty((used.sum(), len(some), 2, layout.n_channels))  # real and imaginary
    for index, end in enumerate(some):
        window = hops[end + 1 - layout.window_hops : end + 1].reshape(length, -1)
        spectrum = np.fft.rfft(window * taper, axis=0)[used]
        parts[:, index, 0], parts[:, index, 1] = spectrum.real, spectrum.imag
    bands = np.split(parts, np.flatnonzero(np.diff(band[used])) + 1)
    rows = [each.reshape(-1, layout.n_channels) for each in bands]
    total: Floats = np.array([each.T @ each for each in rows])
    total *= 2 / (max(len(some), 1) * length * float((taper**2).sum()))
    return total


def _gain_findings(gains: Floats, gain: float) -> list[Finding]:
    even = gains.max() < _EVEN_GAIN * gains.min()
    off = _off(gains[MOTOR_BANDS], _GAIN_LIMIT)  # theta follows the blinks, so it counts less
    return [Finding("gain", (), gain)] if even and off else []


def _off(gains: Floats, limit: float) -> bool:
    """Whether every band is larger by this factor, or every band smaller."""
    return bool(gains.min() > limit or gains.max() < 1 / limit)


def _best_correlations(bands: Floats, first: int) -> Floats:
    """For the channels from `first` on: the closest tie to any other, as a mean over bands."""
    sizes = np.sqrt(np.einsum("bii->bi", bands))
    ties = np.abs((bands[:, first:] / (sizes[:, first:, None] * sizes[:, None])).mean(axis=0))
    np.fill_diagonal(ties[:, first:], 0.0)
    best: Floats = np.fmax.reduce(ties, axis=1)
    return np.where(sizes[:, first:].all(axis=0), best, np.nan)


def _misfit(precision: Floats, covariance: Floats) -> float:
    """Twice the Kullback-Leibler divergence a channel, at the gain that fits best."""
    product = precision @ _ridged(covariance)
    n = len(product)
    return float(np.log(np.trace(product) / n) - np.linalg.slogdet(product)[1] / n)


def _residuals(precision: Floats, covariance: Floats) -> Floats:
    """The power of each channel that the others do not predict, over its usual one."""
    residuals: Floats = np.vecdot(precision @ covariance, precision) / np.diag(precision)
    return residuals


def _differences(matrix: Floats) -> Floats:
    """Of a covariance: the power of the difference of each pair of channels."""
    own = np.diag(matrix)
    powers: Floats = own + own[:, None] - matrix - matrix.T
    return powers


def _part(matrix: Floats, among: Ints) -> Floats:
    return matrix.take(among, axis=0).take(among, axis=1)


def _ridged(covariance: Floats) -> Floats:
    ridged = covariance.copy()
    ridged.flat[:: len(ridged) + 1] = (1 + _RIDGE) * np.diag(covariance) + 1e-12
    return ridged


def _inverse(covariance: Floats) -> Floats:
    return np.asarray(np.linalg.inv(_ridged(covariance)), dtype=np.float64)


def _times(ratio: float) -> str:
    return f"is {ratio:.1f} times as large" if ratio > 1 else f"is {1 / ratio:.1f} times smaller"
