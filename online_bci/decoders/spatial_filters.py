"""Spatial filters: common spatial patterns, and blind source separation."""

import warnings

import numpy as np

from online_bci.arrays import Floats

# Directions under this share of the strongest one's variance hold rounding, not signal: the null
# space of an average reference, or the difference of two bridged electrodes.
_RANK_TOLERANCE = 1e-7

_MAX_SAMPLES = 30_000  # neighbouring samples are highly correlated, so more only cost time
_SOBI_LAGS_S = np.arange(1, 26) * 0.008


# Common spatial patterns (Ang et al. 2012, equation 2).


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


# Blind source separation, for fitting. Sources are `samples @ unmixing`, with unit variance.


def fast_ica(epochs: Floats) -> Floats:
    """Channels × sources by Hyvärinen's fixed point, from windows × samples × channels."""
    from sklearn.decomposition import FastICA
    from sklearn.exceptions import ConvergenceWarning

    samples = epochs.reshape(-1, epochs.shape[2])
    samples = samples[:: -(-len(samples) // _MAX_SAMPLES)]
    samples = samples - samples.mean(axis=0)
    whitening = whitener(samples.T @ samples / len(samples))
    ica = FastICA(whiten=False, max_iter=100, tol=1e-3, w_init=np.eye(whitening.shape[1]))
    with warnings.catch_warnings():
        # Gaussian sources have no best rotation, so on EEG a few components never converge.
        warnings.simplefilter("ignore", ConvergenceWarning)
        unmixing: Floats = whitening @ ica.fit(samples @ whitening).components_.T
    return unmixing


def sobi(epochs: Floats, rate_hz: float) -> Floats:
    """Channels × sources that jointly diagonalise the covariances at lags of up to 0.2 s."""
    from pyriemann.geometry.ajd import rjd

    centred = epochs - epochs.mean(axis=(0, 1))
    whitening = whitener((centred.mT @ centred).mean(axis=0) / epochs.shape[1])
    white = centred @ whitening
    lags = np.unique(np.ceil(_SOBI_LAGS_S * rate_hz - 1e-9).astype(int))
    lagged = np.stack([(white[:, lag:].mT @ white[:, :-lag]).mean(axis=0) for lag in lags])
    with warnings.catch_warnings():
        # Sources with the same spectrum cannot be separated, so their rotation never converges.
        warnings.filterwarnings("ignore", "Convergence not reached")
        rotation, _ = rjd((lagged + lagged.mT) / white.shape[1], eps=1e-3, n_iter_max=30)
    unmixing: Floats = whitening @ rotation
    return unmixing


def strongest_channels(epochs: Floats, unmixing: Floats) -> list[int]:
    """To name each source by: the channel where its pattern peaks, among those it is made from."""
    samples = epochs.reshape(-1, epochs.shape[2])
    patterns = np.atleast_2d(np.cov(samples, rowvar=False)) @ unmixing
    return [int(channel) for channel in np.abs(patterns * (unmixing != 0)).argmax(axis=0)]
