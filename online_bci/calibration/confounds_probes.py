"""Features that are sensitive to eye or muscle artifacts, and hardly to motor imagery."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from scipy import fft
from scipy.signal.windows import tukey

from online_bci.arrays import Floats, Ints
from online_bci.calibration.preparation import Prepared
from online_bci.dsp import MAINS_HZ
from online_bci.dsp.design import LOW_PASS_HZ
from online_bci.dsp.hop_filter import HOP
from online_bci.recordings.channels import pick_channels
from online_bci.recordings.recording import Recording

Kind: TypeAlias = Literal["eyes", "slow waves", "muscle"]
Band: TypeAlias = tuple[float, float]

_EYES_HZ = (1.0, 6.0)
_RHYTHMS_HZ = (10.0, 26.0)
_LOW_MUSCLE_HZ = (30.0, LOW_PASS_HZ + 2)  # decoders read this, and some people's beta reaches it
_HIGH_MUSCLE_HZ = (LOW_PASS_HZ + 2, 95.0)
_HUM_WIDTH_HZ = 2.5
_FRONTAL = re.compile(r"(Fp|AFp|AF|AFF|F)(z|[0-9]+h?)|FT(7|8|9|10)")
_MOST_CHANNELS = 64  # the number of features grows with the square of this
_MOST_EYE_CHANNELS = 16
_GAZE_STEPS = 5  # parts of a window, between which the change in mean level is measured
_FLOOR = 0.05  # added to the whitened diagonal: one window's covariance may lack full rank
_BATCH = 16  # windows, few enough to stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Probe:
    kind: Kind
    channels: tuple[str, ...]
    features: Floats  # windows × any number
    levels: Floats  # windows × channels, to tell where the activity is
    # The same features in mu and beta, if those can leak into this band.
    rhythms: Floats | None = None


def eye_probes(prepared: Prepared, hops: Ints) -> Iterator[Probe]:
    """For the windows that end at `hops`, before EOG regression."""
    layout = prepared.training.layout
    names = layout.eeg + prepared.eog
    near = [i for i, name in enumerate(names) if name in prepared.eog or _FRONTAL.fullmatch(name)]
    kind: Kind = "eyes"
    if len(near) < 2 and not prepared.eog:
        # Eye artifacts reach every electrode, but far from the eyes they look like any other
        # movement.
        kind, near = "slow waves", list(range(len(names)))
    columns = _evenly_spaced(near, _MOST_EYE_CHANNELS)
    channels = tuple(names[i] for i in columns)
    tape = prepared.training.tape.hops[:, :, columns]
    signal, stops = tape.reshape(-1, len(columns)), (hops + 1) * HOP
    (covariances,) = _covariances(signal, layout.rate_hz, stops, _window_s(prepared), [_EYES_HZ])
    yield Probe(kind, channels, *_power_features(covariances))

    # Glances to the left and to the right have the same power, and differ only in sign.
    step = layout.window_hops // _GAZE_STEPS
    sums = np.cumsum(tape.mean(axis=1), axis=0)
    deflections = np.diff(
        sums[np.maximum(hops[:, None] - step * np.arange(_GAZE_STEPS + 1), 0)], axis=1
    )
    signed = np.arcsinh(deflections / (np.median(np.abs(deflections)) + 1e-12))
    yield Probe(kind, channels, signed.reshape(len(hops), -1), signed[:, -1])


def muscle_probes(
    prepared: Prepared, recordings: Sequence[Recording], hops: Ints, owners: Ints
) -> Iterator[Probe]:
    """`owners` gives each window's trial. Without `recordings`, only the low band is probed."""
    training, window_s = prepared.training, _window_s(prepared)
    rate_hz, stops = training.layout.rate_hz, (hops + 1) * HOP
    columns = _evenly_spaced(range(len(training.layout.eeg)), _MOST_CHANNELS)
    channels = tuple(training.layout.eeg[i] for i in columns)
    bands = [_RHYTHMS_HZ, _LOW_MUSCLE_HZ]
    if not recordings:
        signal = training.tape.hops.reshape(-1, training.tape.hops.shape[2])
        covariances = _covariances(signal, rate_hz, stops, window_s, bands, columns)
    else:
        if rate_hz / 2 > _HIGH_MUSCLE_HZ[0] + _HUM_WIDTH_HZ:
            bands.append((_HIGH_MUSCLE_HZ[0], min(_HIGH_MUSCLE_HZ[1], rate_hz / 2)))
        # The cue table has a row for each cue of each recording, in this order.
        cues = sorted((i, cue.sample) for i, each in enumerate(recordings) for cue in each.cues)
        sources, samples = np.array(cues)[prepared.usable][owners].T
        after_s = (stops - training.cues[owners]) / rate_hz
        covariances = np.empty((len(bands), len(hops), len(channels), len(channels)), np.float32)
        for index in np.unique(sources).tolist():
            recording, own = recordings[index], sources == index
            covariances[:, own] = _covariances(
                recording.signal,
                recording.rate_hz,
                samples[own] + np.rint(after_s[own] * recording.rate_hz).astype(np.int64),
                window_s,
                bands,
                pick_channels(channels, recording.channels, recording.name),
            )
    rhythms, low, *high = covariances
    yield Probe("muscle", channels, *_power_features(low), rhythms=_power_features(rhythms)[0])
    for each in high:
        yield Probe("muscle", channels, *_power_features(each))


def _window_s(prepared: Prepared) -> float:
    return prepared.training.layout.window_hops * prepared.training.layout.hop_s


def _evenly_spaced(columns: Sequence[int], most: int) -> list[int]:
    places = np.linspace(0, len(columns) - 1, min(most, len(columns))).round().astype(int)
    return [columns[place] for place in places]


@np.errstate(all="ignore")
def _covariances(
    signal: Floats,
    rate_hz: float,
    stops: Ints,
    window_s: float,
    bands: Sequence[Band],
    columns: Sequence[int] | slice = slice(None),
) -> np.ndarray:
    """Bands × windows × channels × channels, of the first difference and without mains hum.

    Differencing removes offset and drift, which would leak into every band.
    """
    length = int(window_s * rate_hz) - 1
    size = fft.next_fast_len(length, real=True)
    hz = fft.rfftfreq(size, 1 / rate_hz)
    clear = np.abs(hz[:, None] - MAINS_HZ).min(axis=1) > _HUM_WIDTH_HZ
    bins = [np.flatnonzero(clear & (hz >= low) & (hz < high)) for low, high in bands]
    taper = (tukey(length, 0.25)[:, None] * rate_hz / size).astype(np.float32)
    slopes = np.zeros((_BATCH, size, signal.shape[1]), np.float32)
    starts = np.clip(stops - length - 1, 0, len(signal) - length - 1)
    batches = []
    for first in range(0, len(starts), _BATCH):
        batch = starts[first : first + _BATCH].tolist()
        for row, start in zip(slopes, batch, strict=False):
            window = signal[start : start + length + 1]
            np.subtract(window[1:], window[:-1], out=row[:length])
            row[:length] *= taper
        spectra = fft.rfft(slopes[: len(batch)], axis=1)
        chosen = (spectra[:, band][:, :, columns] for band in bins)
        parts = (np.concatenate([each.real, each.imag], axis=1) for each in chosen)
        batches.append([part.mT @ part for part in parts])
    covariances = np.concatenate(batches, axis=1)
    # A window of the raw recording may touch a NaN gap that the resampled one just missed.
    covariances[~np.isfinite(covariances).all(axis=(2, 3))] = 0.0
    return covariances


def _power_features(covariances: np.ndarray) -> tuple[Floats, Floats]:
    """Features that are as sensitive to a weak source as spatial filters are; and log powers.

    The features are the whitened covariances' Cholesky factors on a log scale. They approximate the
    tangent space of `riemann` at a fraction of its cost.
    """
    powers = np.einsum("wcc->wc", covariances).astype(float) + 1e-9
    weights = 1 / powers.sum(axis=1)  # so that high-power windows do not dominate the mean
    usual = np.tensordot(weights / weights.sum(), covariances, 1)
    values, vectors = np.linalg.eigh(usual)
    # Symmetric (ZCA) whitening, so that a feature belongs to the same electrodes in every band.
    scales = 1 / np.sqrt(values + 1e-4 * values.mean() + 1e-9)
    whitener = vectors * scales @ vectors.T
    whitened = whitener @ covariances @ whitener
    # The second term keeps a very high-power window positive definite despite rounding.
    floors = _FLOOR + 1e-6 * powers.sum(axis=1) * scales.max() ** 2
    diagonal = np.arange(len(usual))
    whitened[:, diagonal, diagonal] += floors[:, None]
    factors = np.linalg.cholesky(whitened)
    rows, columns = np.tril_indices(len(usual), -1)
    own, shared = factors[:, diagonal, diagonal], factors[:, rows, columns]
    return np.hstack([np.sqrt(2) * np.log(own), np.arcsinh(shared)]), np.log(powers)
