"""Fitting `fsde`, from the EOG-corrected windows to the support vector machine."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from antropy import sample_entropy
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, signal, stats

from online_bci.arrays import Bools, Floats, Ints
from online_bci.decoders.protocol import Parameters, prefixed
from online_bci.decoders.spatial_filters import fast_ica, strongest_channels
from online_bci.decoders.svm import fit_svm
from online_bci.decoders.training import TRIAL_END_S, Training, hop_at
from online_bci.dsp.filters import HOP

_COURSE_HZ = 30  # the rate of a time course of band power
_SLIDE_S = 1.0
_SLIDE_POSITIONS = 11
_HALF_BAND_HZ = 1.0
_ALPHA = 0.05

_LOW_PASS_ORDER = 5
_NOTCH_WIDTH_HZ = 1.0

_CENTRES_HZ = np.arange(2, 41)
_WINSOR_PERCENTILES = (5, 95)
_PCA_PARTS = 4


def fit_stages(training: Training) -> Parameters:
    rate_hz = training.layout.rate_hz
    centres_hz = _CENTRES_HZ[rate_hz / 2 > _CENTRES_HZ + 2]
    hops, trials = training.windows()
    epochs, labels = training.epochs(hops), training.labels[trials]
    unmixing = fast_ica(epochs)
    limits = np.percentile(epochs @ unmixing, _WINSOR_PERCENTILES, axis=(0, 1))

    def sources(eeg: Floats) -> Floats:
        """Winsorised, as trials × sources × samples."""
        return np.clip(eeg @ unmixing, *limits).mT

    winsorised = sources(epochs)
    mean, scale = winsorised.mean(axis=0), np.maximum(winsorised.std(axis=0), 1e-3)  # equation 7
    normalised = np.ascontiguousarray(((winsorised - mean) / scale).swapaxes(0, 1))
    courses = _erds_courses(training, sources, centres_hz)
    significant = discriminating(sliding_entropies(courses))
    validator = Validator(labels, [held[trials] for held in training.inner_folds()])
    choices = choose(normalised, significant, centres_hz, rate_hz, validator)

    parameters: Parameters = {}
    features = []
    for index, (source, passed, _) in enumerate(choices):
        # Filter and projection are both linear, so live they are one matrix.
        response = keep(np.eye(epochs.shape[1]), passed, centres_hz, rate_hz)
        projection = response @ principal_axes(normalised[source] @ response)
        parameters[f"projection{index}"] = projection
        features.append(normalised[source] @ projection)
    chosen = [choice.source for choice in choices]
    return parameters | {
        "unmixing": unmixing[:, chosen],
        "limits": limits[:, chosen],
        "mean": mean[chosen],
        "scale": scale[chosen],
        "channels": np.array(strongest_channels(epochs, unmixing[:, chosen])),
        "centres_hz": centres_hz,
        "passed": np.array([choice.passed for choice in choices]),
        "erds": np.array([courses[:, c.source, c.passed].mean(axis=(1, 2)) for c in choices]),
        **prefixed(fit_svm(np.hstack(features), labels), "svm."),
    }


def principal_axes(trials: Floats) -> Floats:
    """Equation 9: samples × the axes with eigenvalues over 1, of the window and of its parts."""
    samples = np.arange(trials.shape[1])
    blocks = []
    for part in (samples, *np.array_split(samples, _PCA_PARTS)):
        centred = trials[:, part] - trials[:, part].mean(axis=0)
        _, singular, axes = np.linalg.svd(centred, full_matrices=False)
        count = max(1, int((singular**2 > len(trials) - 1).sum()))
        blocks.append(np.zeros((len(samples), count)))
        blocks[-1][part] = axes[:count].T
    return np.hstack(blocks)


def _erds_courses(
    training: Training, sources: Callable[[Floats], Floats], centres_hz: Ints
) -> Floats:
    """Classes × sources × bands × time, from 0.5 s after the cue until 3.5 s if imagery lasts."""
    rate_hz, classes = training.layout.rate_hz, range(len(training.layout.classes))
    hops, trials = training.windows()
    extra = round(_SLIDE_S * rate_hz / HOP)
    lasting = np.isin(trials, training.windows([TRIAL_END_S + _SLIDE_S])[1])
    lasting &= hops + extra < training.spans[trials, 1]
    lasting[lasting] = training.tape.age[hops[lasting] + extra] > training.layout.window_hops
    # The two seconds before a cue belong to the trial before, which may be held out.
    cue_hops = hop_at(training.cues[trials], 0.0, rate_hz)
    rested = np.isin(cue_hops, training.owned_hops())
    groups = [training.labels[trials] == label for label in classes]
    long = all(2 * lasting[group].sum() > group.sum() for group in groups)
    courses = []
    for group in groups:
        ends = hops[group & lasting] if long else hops[group]
        task = training.epochs(ends)
        if long:
            task = np.hstack([task, training.epochs(ends + extra)[:, -extra * HOP :]])
        power = reference = band_power(sources(task), rate_hz, centres_hz)
        if (group & rested).any():
            before = sources(training.epochs(cue_hops[group & rested]))
            reference = band_power(before, rate_hz, centres_hz)
        courses.append(erds(power, reference))
    return np.stack(courses)


# Steps S1 to S3a: the frequencies at which a source's ERD/ERS differs between all classes.


def band_power(segments: Floats, rate_hz: float, centres_hz: Ints) -> Floats:
    """Mean power over trials × sources × samples in 2 Hz bands: sources × bands × time.

    Each band is cut from the segment's spectrum, zero-padded to prevent wrap-around.
    """
    size = 2 * segments.shape[2]
    frequencies_hz = np.fft.rfftfreq(size, 1 / rate_hz)
    frequencies_hz = frequencies_hz[frequencies_hz <= centres_hz[-1] + _HALF_BAND_HZ]
    spectra = np.stack(
        [np.fft.rfft(trial, size)[:, : len(frequencies_hz)] for trial in segments], axis=1
    )
    times_s = np.arange(round(segments.shape[2] / rate_hz * _COURSE_HZ)) / _COURSE_HZ
    courses = []
    for centre_hz in centres_hz:
        inside = np.abs(frequencies_hz - centre_hz) <= _HALF_BAND_HZ
        waves = np.exp(2j * np.pi * np.outer(frequencies_hz[inside], times_s)) / size
        band = spectra[:, :, inside]
        # Average over trials here, before expanding to time courses.
        cross = band.conj().mT @ band / len(segments)
        courses.append(2 * (waves.conj() * (cross @ waves)).real.sum(axis=1))
    return np.stack(courses, axis=1)


def erds(power: Floats, reference: Floats) -> Floats:
    """Equation 8: per cent by which a course of power exceeds the reference course's mean."""
    level = reference.mean(axis=-1, keepdims=True) + 1e-12
    change: Floats = 100 * (power - level) / level
    return change


def sliding_entropies(courses: Floats) -> Floats:
    """Sample entropy (m = 2, r = 0.2 SD) in a window that slides by 1 s along the last axis."""
    slide = round(_SLIDE_S * _COURSE_HZ)
    width = courses.shape[-1] - slide
    windows = sliding_window_view(courses, width, axis=-1)[
        ..., :: slide // (_SLIDE_POSITIONS - 1), :
    ]
    rows = windows.reshape(-1, width).copy()
    tolerances = (0.2 * rows.std(axis=1)).tolist()
    entropies = [sample_entropy(row, 2, r) for row, r in zip(rows, tolerances, strict=True)]
    # Where nothing matches, take the largest value that one match could have given.
    ceiling = np.log((width - 2) * (width - 3) / 2)
    bounded: Floats = np.fmin(entropies, ceiling)
    return bounded.reshape(windows.shape[:-1])


def discriminating(entropies: Floats) -> Bools:
    """Where paired t-tests tell every two classes apart. Classes come first and positions last."""
    with warnings.catch_warnings():
        # Equal entropies give no p-value, which counts as no difference.
        warnings.simplefilter("ignore", RuntimeWarning)
        p_values = [stats.ttest_rel(a, b, axis=-1).pvalue for a, b in combinations(entropies, 2)]
    return np.asarray(np.max(p_values, axis=0) < _ALPHA)


# Steps S3b to S7: the best filter for each source, and the best set of sources.


class Choice(NamedTuple):
    source: int
    passed: Bools  # for each band, whether the source's filter lets it through
    merit: tuple[float, float]  # the source's accuracy alone, and its tie-break


class Validator:
    """Cross-validates a radial kernel machine on the squared distances between trials.

    The search tries hundreds of candidates. A least-squares machine gives every fold's
    predictions from one inverse, where LIBSVM would need a fit for each.
    """

    def __init__(self, labels: Ints, folds: Sequence[Bools]) -> None:
        self._labels = labels
        # If no inner fold can be held out, use leave-one-out.
        self._folds = [np.flatnonzero(held) for held in folds] or list(np.indices(labels.shape).T)
        members = np.eye(labels.max() + 1)[labels]
        self._targets = members - members.mean(axis=0)

    def merit(self, distances: Floats) -> tuple[float, float]:
        """Held-out accuracy, and the negative mean squared error to break ties."""
        kernel = np.exp(distances * (-2 / (distances.mean() or 1.0)))
        inverse = linalg.inv(kernel + np.eye(len(kernel)), check_finite=False)
        weights = inverse @ self._targets
        errors = np.concatenate(
            [np.linalg.solve(inverse[np.ix_(held, held)], weights[held]) for held in self._folds]
        )
        tested = np.concatenate(self._folds)
        right = (self._targets[tested] - errors).argmax(axis=1) == self._labels[tested]
        return float(right.mean()), -float((errors**2).mean())


def choose(
    epochs: Floats, significant: Bools, centres_hz: Ints, rate_hz: float, validator: Validator
) -> list[Choice]:
    """Rank the sources and keep the best top n. `epochs` is sources × trials × samples."""
    ranking = []
    for source, (trials, bands) in enumerate(zip(epochs, significant, strict=True)):
        tried = [
            Choice(source, passed, validator.merit(_distances(filtered)))
            for passed, filtered in candidates(trials, bands, centres_hz, rate_hz)
        ]
        ranking.append(max(tried, key=lambda choice: choice.merit))
    ranking.sort(key=lambda choice: choice.merit, reverse=True)
    together, merits = np.zeros((epochs.shape[1],) * 2), []
    for choice in ranking:
        together += _distances(keep(epochs[choice.source], choice.passed, centres_hz, rate_hz))
        merits.append(validator.merit(together))
    return ranking[: merits.index(max(merits)) + 1]


def candidates(
    trials: Floats, significant: Bools, centres_hz: Ints, rate_hz: float
) -> Iterator[tuple[Bools, Floats]]:
    """Candidate sets of bands, each with `trials` as `keep` would filter them.

    The first set is all bands. The others are the significant bands up to each one in turn.
    """
    everything = np.ones_like(significant)
    yield everything, keep(trials, everything, centres_hz, rate_hz)
    done = 0
    for top in np.flatnonzero(significant).tolist():
        # Each candidate has the last one's notches, so only the new ones are applied.
        trials, done = _notched(trials, centres_hz[done:top], rate_hz), top + 1
        passed = significant & (centres_hz <= centres_hz[top])
        yield passed, signal.sosfilt(_low_pass(int(centres_hz[top]), rate_hz), trials)


def keep(trials: Floats, passed: Bools, centres_hz: Ints, rate_hz: float) -> Floats:
    """Filter each row from zero state: low-pass above the top band, notch in each gap below."""
    top_hz = int(centres_hz[passed][-1])
    notched = _notched(trials, centres_hz[~passed & (centres_hz < top_hz)], rate_hz)
    filtered: Floats = signal.sosfilt(_low_pass(top_hz, rate_hz), notched)
    return filtered


@cache
def _low_pass(top_hz: int, rate_hz: float) -> Floats:
    sections: Floats = signal.butter(_LOW_PASS_ORDER, top_hz + 1, fs=rate_hz, output="sos")
    return sections


def _notched(trials: Floats, stops_hz: Ints, rate_hz: float) -> Floats:
    sections = [np.hstack(signal.iirnotch(hz, hz / _NOTCH_WIDTH_HZ, rate_hz)) for hz in stops_hz]
    return signal.sosfilt(sections, trials) if sections else trials


def _distances(trials: Floats) -> Floats:
    products = trials @ trials.T
    squares = products.diagonal()
    return squares[:, None] + squares - 2 * products
