"""Symmetric matrices: the last two axes of every array here."""

import numpy as np

from online_bci.arrays import Floats

_LOADING = 1e-3  # of the mean variance, so that average-referenced signal has full rank
_SHRINKAGE = 0.05  # the same after whitening: a narrow band has few independent samples
_LEAST = 1e-30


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
    values, vectors = np.linalg.eigh(matrices)
    result: Floats = (vectors * values[..., None, :] ** exponent) @ vectors.swapaxes(-1, -2)
    return result


def tangents(covariances: Floats, whiteners: Floats) -> Floats:
    """log(R^-½ C R^-½) for (...) × bands × channels × channels, given each band's R^-½.

    With the symmetric root, row and column i still belong to electrode i.
    """
    values, vectors = np.linalg.eigh(whiteners @ loaded(covariances) @ whiteners)
    logs = np.log(np.abs(values) + _SHRINKAGE * values.mean(axis=-1, keepdims=True))
    result: Floats = (vectors * logs[..., None, :]) @ vectors.swapaxes(-1, -2)
    return result


def to_vectors(matrices: Floats) -> Floats:
    """The upper triangles, weighted so that inner products are kept."""
    rows, columns = np.triu_indices(matrices.shape[-1])
    result: Floats = matrices[..., rows, columns] * np.where(rows == columns, 1, np.sqrt(2))
    return result


def to_matrices(vectors: Floats, size: int) -> Floats:
    """The inverse of `to_vectors`."""
    rows, columns = np.triu_indices(size)
    matrices = np.empty((*vectors.shape[:-1], size, size))
    entries = vectors / np.where(rows == columns, 1, np.sqrt(2))
    matrices[..., rows, columns] = matrices[..., columns, rows] = entries
    return matrices
