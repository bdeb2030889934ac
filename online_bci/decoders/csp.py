"""Common spatial patterns (Ang et al. 2012, equation 2)."""

import numpy as np

from online_bci.arrays import Floats

# Directions under this share of the strongest one's variance hold rounding, not signal: the null
# space of an average reference, or the difference of two bridged electrodes.
_RANK_TOLERANCE = 1e-7


def whitener(covariance: Floats) -> Floats:
    """Channels × rank filters whose outputs are uncorrelated, with unit variance."""
    variances, directions = np.linalg.eigh(covariance)
    keep = variances > _RANK_TOLERANCE * variances[-1]
    filters: Floats = directions[:, keep] / np.sqrt(variances[keep])
    return filters


def csp_filters(cov_a: Floats, cov_b: Floats, n_pairs: int) -> Floats:
    """The first and last `n_pairs` solutions of Σa W = (Σa + Σb) W D: channels × 2 n_pairs.

    Columns go from most to least variance in class a, so column i pairs with column −1 − i.
    Where the rank is under 2 n_pairs, columns repeat.
    """
    white = whitener(cov_a + cov_b)
    _, rotation = np.linalg.eigh(white.T @ cov_b @ white)
    rank = len(rotation)
    order = np.clip([*range(n_pairs), *range(rank - n_pairs, rank)], 0, rank - 1)
    filters: Floats = white @ rotation[:, order]
    return filters
