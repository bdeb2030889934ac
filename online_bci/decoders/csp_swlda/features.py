"""The 7 time features and 24 wavelet features of a signal, for many signals at once."""

import math
from functools import cache

import numpy as np
import pywt

from online_bci.arrays import Floats

_HIGUCHI_K_MAX = (5, 10)
_PERMUTATION_ORDERS = (13, 8)
_WAVELET = pywt.Wavelet("db20")
_LEVELS = 5

FEATURE_NAMES = (
    "mean magnitude",
    "mean",
    "variance",
    *(f"Higuchi {k_max}" for k_max in _HIGUCHI_K_MAX),
    *(f"permutation entropy {order}" for order in _PERMUTATION_ORDERS),
    *(
        f"{band} {part}"
        for band in (*(f"D{level + 1}" for level in range(_LEVELS)), f"A{_LEVELS}")
        for part in ("start", "middle", "end", "whole")
    ),
)


def features(signals: Floats) -> Floats:
    """Signals × samples in, signals × FEATURE_NAMES out."""
    signals = np.ascontiguousarray(signals)
    return np.column_stack(
        [
            np.abs(signals).mean(axis=1),
            signals.mean(axis=1),
            signals.var(axis=1),
            *_higuchi_dimensions(signals),
            *_permutation_entropies(signals),
            *_wavelet_sums(signals),
        ]
    )


def _higuchi_dimensions(signals: Floats) -> list[Floats]:
    """The slope of log L(k) against log 1/k, with L(k) from equation 7."""
    steps = np.arange(1, max(_HIGUCHI_K_MAX) + 1)
    lengths = np.stack(
        [
            np.abs(signals[:, k:] - signals[:, :-k]) @ _step_weights(signals.shape[1], k)
            for k in steps.tolist()
        ]
    )
    logs = np.log(lengths + 1e-100)
    abscissae = [np.log(steps[:k_max]).mean() - np.log(steps[:k_max]) for k_max in _HIGUCHI_K_MAX]
    return [x @ logs[: len(x)] / (x @ x) for x in abscissae]


@cache
def _step_weights(n_samples: int, k: int) -> Floats:
    """What each difference over k samples adds to L(k), the mean over the k subsequences."""
    subsequence = np.arange(n_samples - k) % k
    weights: Floats = (n_samples - 1) / (np.bincount(subsequence)[subsequence] * k**3)
    return weights


def _permutation_entropies(signals: Floats) -> list[Floats]:
    """Equations 8 and 9. Motifs are numbered by their Lehmer codes, which need no sorting."""
    n_samples = signals.shape[1]
    smaller_ahead = np.zeros(signals.shape, dtype=np.int64)
    motifs = np.zeros(signals.shape, dtype=np.int64)  # by the sample on which they end
    entropies = {}
    for reach in range(1, max(_PERMUTATION_ORDERS)):
        starts = slice(n_samples - reach)
        smaller_ahead[:, starts] += signals[:, reach:] < signals[:, starts]
        motifs[:, reach:] += math.factorial(reach) * smaller_ahead[:, starts]
        if (order := reach + 1) in _PERMUTATION_ORDERS:
            ordered = np.sort(motifs[:, reach:], axis=1)
            is_new = np.diff(ordered, axis=1, prepend=-1) != 0
            firsts, n_motifs = np.flatnonzero(is_new), ordered.shape[1]
            shares = np.diff(firsts, append=ordered.size) / n_motifs
            nats = np.bincount(firsts // n_motifs, -shares * np.log(shares))
            entropies[order] = nats / math.log(math.factorial(order))
    return [entropies[order] for order in _PERMUTATION_ORDERS]


def _wavelet_sums(signals: Floats) -> list[Floats]:
    """For each set of coefficients, the summed magnitudes of its thirds and of the whole."""
    sets = []
    for _ in range(_LEVELS):  # `wavedec` would warn that so long a wavelet reaches the edges
        signals, detail = pywt.dwt(signals, _WAVELET)
        sets.append(detail)
    sums = []
    for coefficients in (*sets, signals):
        starts = np.arange(3) * coefficients.shape[1] // 3
        thirds = np.add.reduceat(np.abs(coefficients), starts, axis=1)
        sums += [thirds, thirds.sum(axis=1)]
    return sums
