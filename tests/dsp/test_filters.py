import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from online_bci.decoders.fbcsp import BANDS_HZ
from online_bci.dsp.design import bands_below_nyquist, chebyshev_bank, front_filter
from online_bci.dsp.filters import HOP, BlockFilter, HopFilter


def gain_db(sos, frequencies_hz, rate_hz):
    return 20 * np.log10(np.abs(signal.sosfreqz(sos, frequencies_hz, fs=rate_hz)[1]) + 1e-30)


@given(st.integers(0, 999), st.sampled_from([100.0, 125.0, 160.0, 250.0, 256.0]))
def test_the_matrix_form_equals_sosfilt(seed, rate_hz):
    samples = np.random.default_rng(seed).normal(size=(400, 3))
    bank = chebyshev_bank(BANDS_HZ, rate_hz)
    step = HopFilter(bank, 3)
    ours = np.concatenate([step(hop).copy() for hop in samples.reshape(-1, HOP, 3)], axis=1)
    theirs = [signal.sosfilt(sos, samples, axis=0) for sos in bank]
    np.testing.assert_allclose(ours, theirs, atol=1e-11)


def test_a_settled_filter_does_not_ring_on_an_offset():
    step = HopFilter(front_filter(250.0)[None], 2)
    level = np.array([180_000.0, -4200.0])
    step.settle(level)
    assert max(np.abs(step(np.tile(level, (HOP, 1)))).max() for _ in range(100)) < 1e-5


@pytest.mark.parametrize("rate_hz", [125.0, 160.0, 250.0])
def test_each_band_passes_its_own_range_and_stops_four_hertz_outside(rate_hz):
    for (low, high), sos in zip(BANDS_HZ, chebyshev_bank(BANDS_HZ, rate_hz), strict=True):
        assert gain_db(sos, np.linspace(low, high, 20), rate_hz).min() > -2.01
        assert gain_db(sos, [max(low - 4, 1), high + 4, 50], rate_hz).max() < -19.99
        assert gain_db(sos, [0.02], rate_hz)[0] < -50


@pytest.mark.parametrize("rate_hz", [125.0, 160.0, 250.0, 300.0])
def test_the_front_filter_keeps_the_rhythms_and_stops_hum_and_drift(rate_hz):
    sos = front_filter(rate_hz)
    assert gain_db(sos, np.linspace(2, 40, 50), rate_hz).min() > -0.6
    assert gain_db(sos, np.linspace(49, rate_hz / 2 - 0.1, 200), rate_hz).max() < -65
    assert gain_db(sos, [0.02], rate_hz)[0] < -50


def test_a_slow_amplifier_loses_only_the_bands_it_cannot_hold():
    assert bands_below_nyquist(BANDS_HZ, 80.0) == list(BANDS_HZ[:-1])


@pytest.mark.parametrize("n_samples", [1, 24, 25, 1000])
def test_the_block_filter_is_sosfilt(n_samples):
    bank = chebyshev_bank(BANDS_HZ, 250.0)
    samples = np.random.default_rng(0).standard_normal((n_samples, 3))
    expected = [signal.sosfilt(sos, samples, axis=0) for sos in bank]
    np.testing.assert_allclose(BlockFilter(bank)(samples), expected, atol=1e-10)
