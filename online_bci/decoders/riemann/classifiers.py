"""Classifiers of band covariances: in the tangent space, by CSP, and both folded into weights."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from online_bci.arrays import Floats, Ints
from online_bci.decoders.protocol import Parameters, part, shaped
from online_bci.decoders.riemann import geometry
from online_bci.decoders.riemann.discriminant import (
    class_means,
    discriminant,
    has_pauses,
    mean_of,
    pair_weights,
    remove_offsets,
)
from online_bci.decoders.riemann.examples import PAUSE, Examples
from online_bci.decoders.spatial_filters import csp_filters

_TANGENT_RIDGE = 0.7  # divided by the number of trials
_COMMON_POWER = 0.35  # the weight of power that rises and falls on all channels together
_SOURCE_EMPHASIS = 0.35  # an exponent: 0 would treat all sources alike
_SOFTNESS = 0.25  # see `geometry.soft_logs`
_REFERENCE_WINDOWS = 100
_BATCH = 64  # windows at a time, to bound the memory

_CSP_PAIRS = 2
_CSP_PARTS = 8  # the examples are converted to float64 in this many parts, to bound the memory
_CSP_LOADING = 0.01
_CSP_RIDGE = 0.4  # times the mean noise variance

CSP = "csp."  # the prefix of the CSP classifier's arrays, in a model that has it


# The tangent-space classifier: linear in the logarithms of whitened covariances.
#
# A few dozen trials cannot determine a thousand weights, so most of the fitting is a prior: it
# decides which weights to shrink least.


def tangent_scores(parameters: Parameters, covariances: Floats) -> Floats:
    """(...) × bands × channels × channels in, (...) × classes out."""
    if "whiteners" in parameters:  # a format-1 model
        logs = geometry.tangents(covariances, parameters["whiteners"])
    else:
        whiteners = geometry.power(parameters["references"], -0.5)
        logs = geometry.soft_logs(covariances, whiteners, float(parameters["softness"]))
    weights = parameters["weights"]
    flat = logs.reshape(*logs.shape[:-3], -1)
    result: Floats = flat @ weights.reshape(len(weights), -1).T + parameters["bias"]
    return result


def fit_tangent(examples: Examples, names: Sequence[str]) -> tuple[Parameters, Floats]:
    """The parameters, and the examples' own scores after `remove_offsets`."""
    covariances, states = examples.covariances, examples.states
    n_windows, n_bands, size, _ = covariances.shape
    some = slice(None, None, max(1, n_windows // _REFERENCE_WINDOWS))
    references = geometry.log_euclidean_mean(
        geometry.loaded(covariances[some]), examples.shares[some]
    )
    whiteners = geometry.power(references, -0.5)

    batches = [slice(start, start + _BATCH) for start in range(0, n_windows, _BATCH)]
    vectors = np.empty((n_windows, n_bands, size * (size + 1) // 2))
    pairs = pair_weights(names)
    for batch in batches:
        logs = geometry.soft_logs(covariances[batch], whiteners, _SOFTNESS)
        vectors[batch] = geometry.to_vectors(_damp_common(logs) * pairs)
    features = vectors.reshape(n_windows, -1)
    remove_offsets(features, examples)

    emphasis = _emphasis(vectors, states, examples.shares, size)
    for batch in batches:
        vectors[batch] = emphasis(vectors[batch])
    weights, bias = discriminant(
        features, states, _TANGENT_RIDGE / examples.n_trials, examples.weights
    )
    # Each step was linear and is its own transpose, so all of them fold into the weights.
    folded = geometry.to_matrices(emphasis(weights.reshape(len(bias), n_bands, -1)), size)
    parameters = {
        "references": references,
        "softness": np.array(_SOFTNESS),
        "weights": _damp_common(folded * pairs),
        "bias": bias,
    }
    return parameters, features @ weights.T + bias


def _damp_common(matrices: Floats) -> Floats:
    return matrices - (1 - _COMMON_POWER) * geometry.isotropic(matrices)


@dataclass(frozen=True, eq=False)
class _Emphasis:
    spatial: Floats  # channels × channels, symmetric
    bands: Floats

    def __call__(self, vectors: Floats) -> Floats:
        matrices = geometry.to_matrices(vectors, len(self.spatial))
        return geometry.to_vectors(self.spatial @ matrices @ self.spatial) * self.bands[:, None]


def _emphasis(vectors: Floats, states: Ints, shares: Floats, size: int) -> _Emphasis:
    """Favours the bands and the sources in which this person's classes differ.

    A source tends to show in several bands and classes, and to tell imagery from a pause as well,
    so pooling over all these finds it with fewer trials than any one contrast needs.
    """
    means = class_means(vectors, states, shares)
    contrasts = means - means.mean(axis=0)
    squares = mean_of(np.einsum("wbv,wbv->wb", vectors, vectors), states >= 0, shares)
    variance = squares - (mean_of(vectors, states >= 0, shares) ** 2).sum(axis=1)
    clarity = (contrasts**2).sum(axis=(0, 2)) / (np.abs(variance) + 1e-12)
    bands = np.sqrt((clarity + 1e-12) / (clarity.mean() + 1e-12))
    changes = [contrasts]
    if has_pauses(states):
        changes.append(
            means.mean(axis=0, keepdims=True) - mean_of(vectors, states == PAUSE, shares)
        )
    spatial = np.eye(size)
    for change in changes:
        matrices = geometry.to_matrices(change * bands[:, None], size)
        energy = (matrices @ matrices).sum(axis=(0, 1))
        spatial += size * energy / (np.trace(energy) + 1e-12)
    return _Emphasis(geometry.power(spatial, _SOURCE_EMPHASIS), bands)


# CSP with a linear discriminant, on the same bands and windows as the tangent-space classifier.
#
# It is the weaker of the two, but errs on other trials, so `auto` gains by blending it in.


def csp_scores(parameters: Parameters, covariances: Floats) -> Floats:
    """(...) × bands × channels × channels in, (...) × classes out."""
    features = _csp_features(parameters["filters"], covariances)
    result: Floats = features @ parameters["weights"].T + parameters["bias"]
    return result


def fit_csp(examples: Examples, names: Sequence[str]) -> tuple[Parameters, Floats]:
    """The parameters, and the examples' own scores after `remove_offsets`."""
    covariances, states = examples.covariances, examples.states
    # High-power windows are weighted down, so that one artifact cannot dominate the filters.
    quiet = (np.einsum("wbii->wb", covariances) + 1e-30) ** -0.5
    members = [(states == k) * examples.shares for k in range(examples.n_classes)]
    shares = np.stack([quiet.T * (member / member.sum()) for member in members], axis=1)
    by_band = covariances.reshape(*quiet.shape, -1).swapaxes(0, 1)
    by_class = np.stack([share @ band for share, band in zip(shares, by_band, strict=True)], axis=1)
    means = by_class.reshape(len(members), *covariances.shape[1:])
    n_pairs = _CSP_PAIRS if len(names) >= 2 * _CSP_PAIRS else 1
    sets = []
    for k in range(1 if len(means) == 2 else len(means)):
        own, others = (
            geometry.loaded(means[k], _CSP_LOADING),
            geometry.loaded(np.delete(means, k, 0).mean(0), _CSP_LOADING),
        )
        sets.append([csp_filters(a, b, n_pairs) for a, b in zip(own, others, strict=True)])
    filters = np.concatenate(sets, axis=-1)
    features = np.vstack(
        [
            _csp_features(filters, some)
            for some in np.array_split(covariances, min(_CSP_PARTS, len(states)))
        ]
    )
    remove_offsets(features, examples)
    weights, bias = discriminant(features, states, _CSP_RIDGE / features.shape[1], examples.weights)
    return {"filters": filters, "weights": weights, "bias": bias}, features @ weights.T + bias


def _power_meters(filters: Floats) -> Floats:
    """Meters for `read_out` that give each filter's output variance.

    `filters` is bands × channels × components.
    """
    meters: Floats = np.einsum("bik,bjk->bkij", filters, filters)
    # The floor keeps the variance positive for a filter in the null space of rank-deficient signal.
    meters += 1e-6 * meters.mean(axis=1, keepdims=True)
    return meters.reshape(*meters.shape[:2], -1)


def _csp_features(filters: Floats, covariances: Floats) -> Floats:
    logs = np.log(geometry.read_out(_power_meters(filters), covariances))
    return logs.reshape(*logs.shape[:-3], -1)


# The classifiers' scores and gradients, with all linear steps folded into the weights.


class FoldedClassifier:
    """`tangent_scores`, plus `csp_scores` if the model has that classifier.

    For a covariance C and its reference R, the inverse in `geometry.soft_logs` is
    R^½ (C / m + cR)⁻¹ R^½, so the whitening folds into the weights. The level m is linear in C, as
    the CSP variances are, and one product gives them all.
    """

    def __init__(self, parameters: Parameters) -> None:
        n_bands, size = len(parameters["bank"]), len(parameters["channels"])
        references = shaped(parameters, "references", n_bands, size, size)
        weights = shaped(parameters, "weights", None, n_bands, size, size)
        softness, roots = float(shaped(parameters, "softness")), geometry.power(references, 0.5)
        n_classes, traces = len(weights), np.einsum("kbii->kb", weights)
        self._softened = softness * references
        self._meters = np.linalg.inv(references).reshape(n_bands, 1, -1) / size
        self._bias = parameters["bias"] + (1 + softness) * traces.sum(axis=1)
        on_logs = traces[..., None]
        if csp := part(parameters, CSP):
            meters = _power_meters(shaped(csp, "filters", n_bands, size, None))
            self._meters = np.concatenate([self._meters, meters], axis=1)
            self._bias = self._bias + csp["bias"]
            on_logs = np.dstack([on_logs, csp["weights"].reshape(n_classes, n_bands, -1)])
        self._on_logs = on_logs.reshape(n_classes, -1)
        on_inverses = -((1 + softness) ** 2) * (roots @ weights @ roots)
        self._on_inverses = on_inverses.reshape(n_classes, -1)

    def __call__(self, covariances: Floats) -> Floats:
        """(...) × bands × channels × channels in, which is overwritten; (...) × classes out."""
        return self._stages(covariances)[0]

    def with_slopes(self, covariances: Floats) -> tuple[Floats, Floats]:
        """One window's scores, and their gradients by its covariances' entries, one row per class.

        An extra last row measures the power of a covariance relative to this window's.
        """
        scaled = covariances.copy()
        scores, levels, inverses = self._stages(scaled)
        means, (n_bands, size, _) = levels[:, :1], scaled.shape
        # d(B⁻¹) = −B⁻¹ dB B⁻¹, where B = C / m + cR and so dB = (dC − C dm / m) / m.
        direct = inverses @ self._on_inverses.reshape(-1, n_bands, size, size) @ (inverses / -means)
        on_levels = self._on_logs.reshape(len(scores), n_bands, -1) / levels[..., 0]
        on_levels[..., 0] -= np.einsum("kbij,bij->kb", direct, covariances) / means.ravel()
        direct += (on_levels.swapaxes(0, 1) @ self._meters).swapaxes(0, 1).reshape(direct.shape)
        gauge = (inverses / means).ravel()
        gauge /= gauge.dot(covariances.ravel()) or 1.0
        return scores, np.vstack([direct.reshape(len(scores), -1), gauge])

    def _stages(self, covariances: Floats) -> tuple[Floats, Floats, Floats]:
        flat = (*covariances.shape[:-3], -1)
        levels = geometry.read_out(self._meters, covariances)
        covariances /= levels[..., :1, :]
        covariances += self._softened
        inverses = np.asarray(np.linalg.inv(covariances), np.float64)
        scores = inverses.reshape(flat).dot(self._on_inverses.T)
        scores += np.log(levels).reshape(flat).dot(self._on_logs.T)
        return scores + self._bias, levels, inverses
