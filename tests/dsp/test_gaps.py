import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from online_bci import Engine
from online_bci.dsp.resampler import Resampler


def with_packets_lost(signal, length, every):
    lost = np.arange(len(signal)) % every >= every - length
    return np.where(lost[:, None], np.nan, signal)


def decided(model, signal):
    return Engine(model).push(signal)[60:]


@pytest.mark.parametrize(("length", "every"), [(8, 253), (8, 500), (25, 375), (1, 13)])
def test_short_packets_of_nan_are_decoded_across(model, eeg, length, every):
    whole, frames = (
        decided(model, s) for s in (eeg[:6000], with_packets_lost(eeg[:6000], length, every))
    )
    assert {frame.status for frame in frames} == {"ok"}
    assert np.mean([a.label == b.label for a, b in zip(frames, whole, strict=True)]) > 0.85


@pytest.mark.parametrize(("length", "every"), [(32, 400), (20, 30), (1, 2)])
def test_longer_or_denser_losses_stay_bad_signal(model, eeg, length, every):
    frames = decided(model, with_packets_lost(eeg[:3000], length, every))
    assert {frame.status for frame in frames} <= {"bad_signal", "warming_up"}
    assert any("not finite" in (frame.detail or "") for frame in frames)


def test_lost_packets_are_bridged_at_another_rate_too(model, eeg):
    faster = with_packets_lost(eeg[:3000].repeat(4, axis=0), 96, 1500)
    assert {frame.status for frame in decided(model, Resampler(1000, 250)(faster))} == {"ok"}


@given(st.sampled_from([125, 160, 500, 2048]), st.integers(1, 90), st.integers(0, 99))
def test_a_gap_keeps_its_length_through_the_resampler_in_any_chunks(rate_hz, size, seed):
    rng = np.random.default_rng(seed)
    signal, start = rng.normal(1e4, 5, (rate_hz, 2)), rng.integers(1, rate_hz // 2)
    signal[start : start + rate_hz // 5] = np.nan
    resample, whole = Resampler(rate_hz, 250), Resampler(rate_hz, 250)(signal)
    parts = [resample(signal[at : at + size]) for at in range(0, len(signal), size)]
    np.testing.assert_allclose(np.concatenate(parts), whole)
    assert np.isnan(whole[:, 0]).sum() == pytest.approx(50, abs=2)
    assert np.nanmax(np.abs(whole - 1e4)) < 50
