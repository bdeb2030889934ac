"""Symmetric matrices: the last two axes of every array here."""

from collections.abc import Callable
from functools import cache

import numpy as np

from online_bci.arrays import Floats, Ints

_LOADING = 1e-3  # share of the mean variance on the diagonal: an average reference lowers the rank
_SHRINKAGE = 0.05  # the same after whitening: a narrow band has few independent samples
_LEAST = 1e-30  # a variance that keeps logarithms and inverses finite


def loaded(covariances: Floats, share: float = _LOADING) -> Floats:
    """With `share` of the mean variance added to the diagonal."""
    result: Floats = covariances + share * isotropic(covariances)
    return result + _LEAST * np.eye(covariances.shape[-1])


def isotropic(matrices: Floats) -> Floats:
    """The multiples of the identity that have the same traces."""
    size = matrices.shape[-1]
    result: Floats = np.einsum("...ii->...", matrices)[..., None, None] / size * np.eye(size)
    return result


def power(matrices: Floats, exponent: float) -> Floats:
    return _on_eigenvalues(lambda values: values**exponent, matrices)


def log_euclidean_mean(covariances: Floats, weights: Floats) -> Floats:
    """exp(mean of log C) over the first axis."""
    logs = _on_eigenvalues(np.log, covariances)
    return _on_eigenvalues(np.exp, np.average(logs, axis=0, weights=weights))


def soft_logs(covariances: Floats, whiteners: Floats, softness: float) -> Floats:
    """Like `tangents`, with a matrix inverse in place of the logarithm, which is 5 times slower.

    Each eigenvalue's ratio x to their mean m gives log m + (1 + c)(x − 1) / (x + c), with c for
    `softness`. That has the logarithm's value and slope at x = 1, and levels off far from there.
    """
    white = whiteners @ covariances @ whiteners
    level = np.maximum(_diagonals(white).mean(axis=-1, keepdims=True), _LEAST)
    white /= level[..., None]
    _diagonals(white)[:] += softness
    logs = np.asarray(np.linalg.inv(white), np.float64)
    logs *= -((1 + softness) ** 2)
    _diagonals(logs)[:] += np.log(level) + 1 + softness
    return logs


def tangents(covariances: Floats, whiteners: Floats) -> Floats:
    """log(R^-½ C R^-½) for (...) × bands × channels × channels, given each band's R^-½.

    With the symmetric root, row and column i still belong to electrode i.
    """

    def shrunk_log(values: Floats) -> Floats:
        logs: Floats = np.log(np.abs(values) + _SHRINKAGE * values.mean(axis=-1, keepdims=True))
        return logs

    return _on_eigenvalues(shrunk_log, whiteners @ loaded(covariances) @ whiteners)


def read_out(meters: Floats, covariances: Floats) -> Floats:
    """Variances, as linear functions (`meters`) of covariances: (...) × bands × k × 1.

    `meters` is bands × k × channels², and `covariances` is (...) × bands × channels × channels.
    """
    return np.maximum(meters @ covariances.reshape(*covariances.shape[:-2], -1, 1), _LEAST)


def to_vectors(matrices: Floats) -> Floats:
    """The upper triangles, weighted so that inner products are kept."""
    size = matrices.shape[-1]
    upper, _, weights = _triangle(size)
    vectors = matrices.reshape(*matrices.shape[:-2], size * size).take(upper, axis=-1)
    vectors *= weights
    return vectors


def to_matrices(vectors: Floats, size: int) -> Floats:
    """The inverse of `to_vectors`."""
    _, entries, weights = _triangle(size)
    matrices: Floats = (vectors / weights).take(entries, axis=-1)
    return matrices


@cache
def _triangle(size: int) -> tuple[Ints, Ints, Floats]:
    """The upper triangle's flat indices, each matrix entry's index in a vector, and the weights."""
    rows, columns = np.triu_indices(size)
    entries = np.empty((size, size), dtype=np.int64)
    entries[rows, columns] = entries[columns, rows] = np.arange(len(rows))
    return rows * size + columns, entries, np.where(rows == columns, 1, np.sqrt(2))


def _diagonals(matrices: Floats) -> Floats:
    """A view that can be written to."""
    view: Floats = np.einsum("...ii->...i", matrices)
    return view


def _on_eigenvalues(function: Callable[[Floats], Floats], matrices: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrices)
    result: Floats = (vectors * function(values)[..., None, :]) @ vectors.mT
    return result
