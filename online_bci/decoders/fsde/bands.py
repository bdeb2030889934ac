"""Steps S1 to S3a: the frequencies at which a source's ERD/ERS differs between all classes."""

import warnings
from itertools import combinations

import numpy as np
from antropy import sample_entropy
from numpy.lib.stride_tricks import sliding_window_view
from scipy import stats

from online_bci.arrays import Bools, Floats, Ints

COURSE_HZ = 30  # the rate of a time course of band power
SLIDE_S = 1.0
_POSITIONS = 11
_HALF_BAND_HZ = 1.0
_ALPHA = 0.05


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
    times_s = np.arange(round(segments.shape[2] / rate_hz * COURSE_HZ)) / COURSE_HZ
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
    slide = round(SLIDE_S * COURSE_HZ)
    width = courses.shape[-1] - slide
    windows = sliding_window_view(courses, width, axis=-1)[..., :: slide // (_POSITIONS - 1), :]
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
