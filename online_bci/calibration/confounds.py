"""Whether the decoder's held-out accuracy comes from eye or muscle artifacts.

An artifact that correlates with the cue proves nothing, since the decoder may ignore it. So a
probe, a linear model, predicts the class from features that show the artifact and hardly any motor
imagery. Among windows of one class at one time after the cue, the decoder's output correlates with
the probe's only if both read the same activity. The slope of that regression, times the probe's gap
(its difference between class means), is the part of the decoder's gap that the artifact explains.

The eyes' probe reads power at 1–6 Hz and signed deflections on the EOG and frontal channels.
Without those it reads the whole cap, and its finding is called "slow waves". The muscle probes read
power at 30–43 Hz and at 43–95 Hz. All are fitted on the decoder's own folds.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from scipy import fft
from scipy.signal.windows import tukey
from scipy.sparse import csr_array
from scipy.stats import norm, rankdata

from online_bci.arrays import Bools, Floats, Ints
from online_bci.calibration.preparation import Prepared
from online_bci.calibration.scores import is_above_chance
from online_bci.decoders.training import SCORED_ENDS_S, TRIAL_END_S
from online_bci.dsp import MAINS_HZ
from online_bci.dsp.design import LOW_PASS_HZ
from online_bci.dsp.filters import HOP
from online_bci.recordings.channels import pick_channels
from online_bci.recordings.recording import Recording

Kind: TypeAlias = Literal["eyes", "slow_waves", "muscle"]  # words of `Model.warnings`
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

# Windows that end this long after a cue. Those outside the imagery help to measure the slope.
_ENDS_S = np.array([1.0, 2.5, 4.0, 5.5, 7.0])
_CHANCE_LEVEL = 0.01  # significance level of a probe's correlation with any class
_DECODED_Z = 2.0  # z-score above which the decoder correlates with the class
_LINKED_Z = 2.5  # z-score above which the decoder correlates with the probe within classes
# The share of the decoder's gap that the artifact must explain. It is low because noise in a probe
# biases the estimate downwards.
_SHARE = 0.15
_STEADY = 5.0  # a gap of this many within-class standard deviations is too large for imagery
_NO_TAIL = 0.8  # a gap in mu and beta under this share of the gap above them rules out leakage
# The probe's correlation with the class, as a share of the decoder's.
_NEARLY, _AS_WELL = 0.8, 0.95
_RIDGE = 0.5  # of the mean variance
_NAMED_CHANNELS = 3

_FINDINGS = {
    "eyes": "The decoder leans on eye movements or blinks that follow the cue ({where}): "
    "record again with the eyes resting on one spot, blinking alike in every class.",
    "slow_waves": "The decoder leans on slow waves that follow the cue, as from moving the eyes "
    "or the head ({where}): record again sitting still, with the eyes resting on one spot.",
    "muscle": "The decoder leans on muscle activity that follows the cue ({where}): "
    "record again with the jaw, face and neck relaxed, only imagining the movement.",
}


@dataclass(frozen=True, eq=False)
class _Probe:
    kind: Kind
    channels: tuple[str, ...]
    features: Floats  # windows × any number
    levels: Floats  # windows × channels, to tell where the activity is
    # The same features in mu and beta, if those can leak into this band.
    rhythms: Floats | None = None


@dataclass(frozen=True, eq=False)
class _Windows:
    """The windows around the trials for which the decoder has an output."""

    length_s: float
    hops: Ints
    owners: Ints  # each window's trial
    labels: Ints
    folds: Ints
    moments: Ints  # equal for windows of one class at one time after the cue
    inside: Bools  # whether the window lies within the imagery
    evidence: Floats  # windows × classes: the decoder's log probabilities, centred


def confound_scores(
    prepared: Prepared, probabilities: Floats, recordings: Sequence[Recording] = ()
) -> dict[str, list[str]]:
    """A finding about the eyes and one about muscle, each only if the decoder relies on it.

    `confounds` has a sentence for each, and `confound_kinds` its fixed word.
    `probabilities` is the out-of-fold output, hops × classes, NaN where there is none. `recordings`
    are those that `prepared` was made from; only they hold the muscle activity above the tape's
    low-pass.
    """
    if not is_above_chance(prepared.trials, probabilities):
        return {"confounds": [], "confound_kinds": []}
    windows, classes = _windows(prepared, probabilities), prepared.training.layout.classes
    findings: dict[str, str] = {}
    for probes in (_eye_probes(prepared, windows), _muscle_probes(prepared, windows, recordings)):
        if probe := next((each for each in probes if _is_leaned_on(each, windows)), None):
            where = _where(probe, windows, classes)
            findings[probe.kind] = _FINDINGS[probe.kind].format(where=where)
    return {"confounds": list(findings.values()), "confound_kinds": list(findings)}


def _windows(prepared: Prepared, probabilities: Floats) -> _Windows:
    training, trials = prepared.training, prepared.trials
    hops = np.column_stack([trials.hops(end_s) for end_s in _ENDS_S])
    decided = (hops >= 0) & (hops < training.spans[:, 1:]) & ~np.isnan(probabilities[hops, 0])
    owners, steps = np.nonzero(decided)
    last_s = np.clip(trials.durations_s[owners], TRIAL_END_S, SCORED_ENDS_S[-1]) + 1e-9
    logs = np.log(probabilities[hops[decided]] + 1e-12)
    return _Windows(
        length_s=training.layout.window_hops * training.layout.hop_s,
        hops=hops[decided],
        owners=owners,
        labels=trials.labels[owners],
        folds=training.folds[owners],
        moments=trials.labels[owners] * len(_ENDS_S) + steps,
        inside=(_ENDS_S[steps] >= TRIAL_END_S) & (_ENDS_S[steps] <= last_s),
        evidence=logs - logs.mean(axis=1, keepdims=True),
    )


def _eye_probes(prepared: Prepared, windows: _Windows) -> Iterator[_Probe]:
    """Slow power and signed deflections near the eyes, before EOG regression."""
    layout, hops = prepared.training.layout, windows.hops
    names = layout.eeg + prepared.eog
    near = [i for i, name in enumerate(names) if name in prepared.eog or _FRONTAL.fullmatch(name)]
    kind: Kind = "eyes"
    if len(near) < 2 and not prepared.eog:
        # Eye artifacts reach every electrode, but far from the eyes they look like any other
        # movement.
        kind, near = "slow_waves", list(range(len(names)))
    columns = _evenly_spaced(near, _MOST_EYE_CHANNELS)
    channels = tuple(names[i] for i in columns)
    tape = prepared.training.tape.hops[:, :, columns]
    signal, stops = tape.reshape(-1, len(columns)), (hops + 1) * HOP
    (covariances,) = _covariances(signal, layout.rate_hz, stops, windows.length_s, [_EYES_HZ])
    yield _Probe(kind, channels, *_power_features(covariances))

    # Glances to the left and to the right have the same power, and differ only in sign.
    step = layout.window_hops // _GAZE_STEPS
    sums = np.cumsum(tape.mean(axis=1), axis=0)
    deflections = np.diff(
        sums[np.maximum(hops[:, None] - step * np.arange(_GAZE_STEPS + 1), 0)], axis=1
    )
    signed = np.arcsinh(deflections / (np.median(np.abs(deflections)) + 1e-12))
    yield _Probe(kind, channels, signed.reshape(len(hops), -1), signed[:, -1])


def _muscle_probes(
    prepared: Prepared, windows: _Windows, recordings: Sequence[Recording]
) -> Iterator[_Probe]:
    """Power above the rhythms. Without `recordings`, only the low band is probed."""
    training, hops, owners = prepared.training, windows.hops, windows.owners
    rate_hz, stops = training.layout.rate_hz, (hops + 1) * HOP
    columns = _evenly_spaced(range(len(training.layout.eeg)), _MOST_CHANNELS)
    channels = tuple(training.layout.eeg[i] for i in columns)
    bands = [_RHYTHMS_HZ, _LOW_MUSCLE_HZ]
    if not recordings:
        signal = training.tape.hops.reshape(-1, training.tape.hops.shape[2])
        covariances = _covariances(signal, rate_hz, stops, windows.length_s, bands, columns)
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
                windows.length_s,
                bands,
                pick_channels(channels, recording.channels, recording.name),
            )
    rhythms, low, *high = covariances
    yield _Probe("muscle", channels, *_power_features(low), rhythms=_power_features(rhythms)[0])
    for each in high:
        yield _Probe("muscle", channels, *_power_features(each))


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


def _is_leaned_on(probe: _Probe, windows: _Windows) -> bool:
    """Tests each class against all the others, since an artifact may mark only one class."""
    inside, n_classes = windows.inside, windows.evidence.shape[1]
    targets = np.eye(n_classes)[windows.labels]
    weights = _fold_weights(probe.features, targets, windows)
    outputs = windows.evidence, _held_out(probe.features, weights, windows)
    cued = _means(targets[inside], windows.owners[inside])
    by_trial = [_means(each[inside], windows.owners[inside]) for each in outputs]
    # Ordinal ranks break ties. Otherwise a decoder with saturated outputs would correlate better
    # with the class than a perfect probe does.
    decoded, probed = (_correlation(rankdata(each, "ordinal", axis=0), cued) for each in by_trial)
    decoder_gap, probe_gap = (_slope(each, cued) for each in by_trial)
    decoder_rest, probe_rest = (_centred(each, windows.moments) for each in outputs)
    explained = _slope(decoder_rest, probe_rest) * probe_gap
    link = _correlation(rankdata(decoder_rest, axis=0), rankdata(probe_rest, axis=0))

    luck = 1 / np.sqrt(len(cued))  # the standard error of a correlation whose true value is 0
    both = (decoded > _DECODED_Z * luck) & (probed > norm.isf(_CHANCE_LEVEL / n_classes) * luck)
    leaning = (link * np.sqrt(len(inside)) > _LINKED_Z) & (explained > _SHARE * decoder_gap)
    # An artifact that is the same in every trial has no variance to regress on. So if the decoder
    # separates the classes as widely, which imagery never does, it is flagged too.
    decoder_sd, probe_sd = (_centred(each, cued.argmax(axis=1)).std(axis=0) for each in by_trial)
    steady = probe_gap > _STEADY * probe_sd
    if probe.rhythms is None:
        leaning |= steady & (decoder_gap > _STEADY * decoder_sd)
    else:
        below = _held_out(probe.rhythms, weights, windows)[inside]
        rhythm_gap = _slope(_means(below, windows.owners[inside]), cued)
        # Beta that leaks into this band is not muscle. Leakage differs less between classes than
        # the rhythm itself does at the same place, or it classifies worse than the decoder, which
        # sees the whole rhythm.
        leaning &= (rhythm_gap < probe_gap) & (probed > _NEARLY * decoded)
        # Decoders read this band, so clear muscle activity that classifies as well as the decoder
        # is flagged whatever the slope.
        leaning |= (steady | (rhythm_gap < _NO_TAIL * probe_gap)) & (probed > _AS_WELL * decoded)
    return bool((both & leaning).any())


def _fold_weights(features: Floats, targets: Floats, windows: _Windows) -> dict[int, Floats]:
    """For each fold, a ridge regression on the imagery of the other folds' trials."""
    owners, folds = windows.owners[windows.inside], windows.folds[windows.inside]
    folds = folds[np.unique(owners, return_index=True)[1]]
    features, targets = (_means(each[windows.inside], owners) for each in (features, targets))
    features, weights = _centred(features, folds), {}
    for fold in np.unique(folds).tolist():
        x, y = features[folds != fold], targets[folds != fold]
        wide = len(x) < x.shape[1]
        gram = x @ x.T if wide else x.T @ x  # the same solution from the smaller system
        gram += (_RIDGE * np.trace(gram) / max(len(gram), 1) + 1e-12) * np.eye(len(gram))
        weights[fold] = x.T @ np.linalg.solve(gram, y) if wide else np.linalg.solve(gram, x.T @ y)
    return weights


def _held_out(features: Floats, weights: dict[int, Floats], windows: _Windows) -> Floats:
    """The probe's output, centred in each fold as a decoder that adapts to drift would be."""
    outputs = np.zeros_like(windows.evidence)
    for fold, each in weights.items():
        held = windows.folds == fold
        outputs[held] = features[held] @ each
        outputs[held] -= outputs[held & windows.inside].mean(axis=0)
    return outputs


def _where(probe: _Probe, windows: _Windows, classes: Sequence[str]) -> str:
    """Names the class in which the artifact is strongest, and the channels that show it most."""
    levels, labels = probe.levels[windows.inside], windows.labels[windows.inside]
    means = _means(levels, labels)
    rises = means - means.mean(axis=0)
    top = rises.max(axis=1).argmax()
    order = np.argsort(-rises[top], kind="stable")[:_NAMED_CHANNELS]
    names = [probe.channels[i] for i in order if rises[top, i] >= rises[top].max() / 2]
    return f"most at {', '.join(names)} during {classes[np.unique(labels)[top]]}"


def _means(values: Floats, groups: Ints) -> Floats:
    """The mean of each group that occurs, in ascending order of group."""
    _, index, counts = np.unique(groups, return_inverse=True, return_counts=True)
    means: Floats = csr_array((1 / counts[index], (index, np.arange(len(index))))) @ values
    return means


def _centred(values: Floats, groups: Ints) -> Floats:
    return values - _means(values, groups)[np.unique(groups, return_inverse=True)[1]]


def _slope(y: Floats, x: Floats) -> Floats:
    """The regression slope of each column of `y` on that of `x`; 0 where `x` is constant."""
    x = x - x.mean(axis=0)
    slopes: Floats = (x * y).sum(axis=0) / ((x * x).sum(axis=0) + 1e-12)
    return slopes


def _correlation(y: Floats, x: Floats) -> Floats:
    correlations: Floats = _slope(y, x) * x.std(axis=0) / (y.std(axis=0) + 1e-12)
    return correlations
