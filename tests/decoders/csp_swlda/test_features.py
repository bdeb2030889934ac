import warnings

import antropy
import numpy as np
import pytest
import pywt

from online_bci.decoders.csp_swlda import FEATURE_NAMES, features


@pytest.mark.parametrize("n_samples", [250, 320, 500])
def test_equal_antropy_and_pywavelets(n_samples):
    noise = np.random.default_rng(0).normal(size=(3, n_samples))
    signals = np.array(
        [noise[0], noise[1].cumsum(), np.sin(np.arange(n_samples) / 4) + noise[2] / 9]
    )
    table = features(signals)
    assert table.shape == (3, len(FEATURE_NAMES)) == (3, (28 + 96) // 4)
    for row, signal in zip(table, signals, strict=True):
        expected = [np.abs(signal).mean(), signal.mean(), signal.var()]
        expected += [antropy.higuchi_fd(signal, k_max) for k_max in (5, 10)]
        expected += [antropy.perm_entropy(signal, order, normalize=True) for order in (13, 8)]
        with warnings.catch_warnings(action="ignore"):  # of the wavelet reaching the edges
            sets = pywt.wavedec(signal, "db20", level=5)
        for magnitudes in map(np.abs, sets[::-1]):
            parts = np.split(magnitudes, [len(magnitudes) // 3, 2 * len(magnitudes) // 3])
            expected += [part.sum() for part in (*parts, magnitudes)]
        assert row == pytest.approx(expected)


def test_a_flat_signal_has_finite_features():
    assert np.isfinite(features(np.zeros((2, 500)))).all()
