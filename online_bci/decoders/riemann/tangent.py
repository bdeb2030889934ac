"""The tangent-space classifier: linear in the logarithms of whitened covariances.

A few dozen trials cannot determine a thousand weights, so most of the fitting is a prior: it
decides which weights to shrink least.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from online_bci.arrays import Floats, Ints
from online_bci.decoders.protocol import Parameters
from online_bci.decoders.riemann import geometry
from online_bci.decoders.riemann.discriminant import (
    class_means,
    discriminant,
    has_pauses,
    mean_of,
    remove_offsets,
)
from online_bci.decoders.riemann.electrodes import pair_weights
from online_bci.decoders.riemann.examples import PAUSE, Examples

_RIDGE = 0.7  # divided by the number of trials
_COMMON_POWER = 0.35  # the weight of power that rises and falls on all channels together
_SOURCE_EMPHASIS = 0.35  # an exponent: 0 would treat all sources alike
_SOFTNESS = 0.25  # see `geometry.soft_logs`
_REFERENCE_WINDOWS = 100
_BATCH = 64  # windows at a time, to bound the memory


def scores(parameters: Parameters, covariances: Floats) -> Floats:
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


def fit(examples: Examples, names: Sequence[str]) -> tuple[Parameters, Floats]:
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
    weights, bias = discriminant(features, states, _RIDGE / examples.n_trials, examples.weights)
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
