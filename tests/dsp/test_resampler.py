import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from online_bci import Engine
from online_bci.dsp.resampler import Resampler

PAIRS = [(1000, 250), (512, 250), (2400, 160), (250, 125), (125, 250), (160, 250), (256, 250)]


def tone_through(from_hz, to_hz, tone_hz):
    """The gain, the delay in s and the largest error of a tone after resampling."""
    tone = np.cos(2 * np.pi * tone_hz * np.arange(1, 4 * from_hz + 1) / from_hz)
    out = Resampler(from_hz, to_hz)(tone[:, None])[:, 0]
    phase = 2 * np.pi * tone_hz * np.arange(1, len(out) + 1)[to_hz:] / to_hz
    basis = np.column_stack([np.cos(phase), np.sin(phase)])
    weights = np.linalg.lstsq(basis, out[to_hz:])[0]
    delay_s = np.arctan2(weights[1], weights[0]) / (2 * np.pi * tone_hz)
    return np.hypot(*weights), delay_s, np.abs(out[to_hz:] - basis @ weights).max()


@pytest.mark.parametrize(("from_hz", "to_hz"), PAIRS)
def test_rhythms_come_through_whole_and_soon(from_hz, to_hz):
    for tone_hz in (4, 11, 24, 40):
        gain, _, error = tone_through(from_hz, to_hz, tone_hz)
        assert gain == pytest.approx(1, abs=0.005)
        assert error < 1e-3
    assert 0 < tone_through(from_hz, to_hz, 11)[1] < 3.5 / min(from_hz, to_hz)


@pytest.mark.parametrize(("from_hz", "to_hz"), PAIRS[:4])
def test_nothing_aliases_onto_the_rhythms(from_hz, to_hz):
    for alias_hz in (10, 25, 40):
        assert tone_through(from_hz, to_hz, to_hz - alias_hz)[0] < 3e-4


@pytest.mark.parametrize(("from_hz", "to_hz"), PAIRS)
def test_an_offset_stays_a_constant(from_hz, to_hz):
    out = Resampler(from_hz, to_hz)(np.full((from_hz, 1), 180_000.0))
    assert out.shape == (to_hz, 1)
    np.testing.assert_allclose(out, 180_000.0, rtol=0, atol=1e-8)


@given(st.sampled_from(PAIRS), st.lists(st.integers(0, 600), max_size=12), st.integers(0, 599))
def test_chunks_change_nothing_and_a_nan_passes(pair, cuts, bad):
    samples = np.random.default_rng(0).normal(size=(900, 2))
    samples[bad, 1] = np.nan
    whole, resample = Resampler(*pair)(samples), Resampler(*pair)
    parts = [resample(part) for part in np.split(samples, sorted(cuts))]
    np.testing.assert_allclose(np.concatenate(parts), whole, atol=1e-12)
    assert np.isfinite(whole[: bad * pair[1] // pair[0]]).all()
    assert np.isfinite(whole[-1]).all() and np.isfinite(whole[:, 0]).all()
    assert np.isnan(whole[:, 1]).any()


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
