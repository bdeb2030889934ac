"""CSP with a linear discriminant, on the same bands and windows as the tangent-space classifier.

It is the weaker of the two, but errs on other trials, so `auto` gains by blending it in.
"""

from collections.abc import Sequence

import numpy as np

from online_bci.arrays import Floats
from online_bci.decoders.csp import csp_filters
from online_bci.decoders.protocol import Parameters
from online_bci.decoders.riemann.discriminant import discriminant, remove_offsets
from online_bci.decoders.riemann.examples import Examples
from online_bci.decoders.riemann.geometry import loaded, read_out

_PAIRS = 2
_PARTS = 8  # the examples are converted to float64 in this many parts, to bound the memory
_LOADING = 0.01
_RIDGE = 0.4  # times the mean noise variance


def scores(parameters: Parameters, covariances: Floats) -> Floats:
    """(...) × bands × channels × channels in, (...) × classes out."""
    features = _features(parameters["filters"], covariances)
    result: Floats = features @ parameters["weights"].T + parameters["bias"]
    return result


def fit(examples: Examples, names: Sequence[str]) -> tuple[Parameters, Floats]:
    """The parameters, and the examples' own scores after `remove_offsets`."""
    covariances, states = examples.covariances, examples.states
    # High-power windows are weighted down, so that one artifact cannot dominate the filters.
    quiet = (np.einsum("wbii->wb", covariances) + 1e-30) ** -0.5
    members = [(states == k) * examples.shares for k in range(examples.n_classes)]
    shares = np.stack([quiet.T * (member / member.sum()) for member in members], axis=1)
    by_band = covariances.reshape(*quiet.shape, -1).swapaxes(0, 1)
    by_class = np.stack([share @ band for share, band in zip(shares, by_band, strict=True)], axis=1)
    means = by_class.reshape(len(members), *covariances.shape[1:])
    n_pairs = _PAIRS if len(names) >= 2 * _PAIRS else 1
    sets = []
    for k in range(1 if len(means) == 2 else len(means)):
        own, others = loaded(means[k], _LOADING), loaded(np.delete(means, k, 0).mean(0), _LOADING)
        sets.append([csp_filters(a, b, n_pairs) for a, b in zip(own, others, strict=True)])
    filters = np.concatenate(sets, axis=-1)
    features = np.vstack(
        [_features(filters, some) for some in np.array_split(covariances, min(_PARTS, len(states)))]
    )
    remove_offsets(features, examples)
    weights, bias = discriminant(features, states, _RIDGE / features.shape[1], examples.weights)
    return {"filters": filters, "weights": weights, "bias": bias}, features @ weights.T + bias


def power_meters(filters: Floats) -> Floats:
    """Meters for `read_out` that give each filter's output variance.

    `filters` is bands × channels × components.
    """
    meters: Floats = np.einsum("bik,bjk->bkij", filters, filters)
    # The floor keeps the variance positive for a filter in the null space of rank-deficient signal.
    meters += 1e-6 * meters.mean(axis=1, keepdims=True)
    return meters.reshape(*meters.shape[:2], -1)


def _features(filters: Floats, covariances: Floats) -> Floats:
    logs = np.log(read_out(power_meters(filters), covariances))
    return logs.reshape(*logs.shape[:-3], -1)
