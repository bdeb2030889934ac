"""Stamps for a simulated radio, whose true sampling times are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from online_bci.acquisition.boards import Counter
from online_bci.acquisition.bridge import WINDOW_S, Stamper

RATE_HZ = 250
CYTON, DAISY, MUSE = Counter(256), Counter(256, step=2), Counter(65536, samples=12)
CROWN = Counter(32)


def receive(counter, *, lost=(), burst=12, drift=0.0, delay=None, numbers=None, seed=0):
    """The stamper, and the true times and stamps of 20 s of signal."""
    kept = np.setdiff1d(np.arange(20 * RATE_HZ), lost)
    true = 1000 + kept / (RATE_HZ * (1 + drift))
    if numbers is None:
        how = counter or Counter()
        numbers = (kept // how.samples * how.step + how.modulus - 40) % (how.modulus or 1e9)
    stamper, stamps, arrived = Stamper(RATE_HZ, counter), [], 0
    jitter = np.random.default_rng(seed)
    for part in np.split(np.arange(len(kept)), range(burst, len(kept), burst)):
        newest = true[part[-1]]
        arrived = max(arrived, newest + jitter.exponential(0.01) + (delay(newest) if delay else 0))
        stamps.extend(stamper(numbers[part].astype(float), arrived))
    sent = np.isfinite(stamps)
    assert sent[RATE_HZ:].all()
    return stamper, true[sent], np.array(stamps)[sent]


@given(st.integers(4, 125), st.floats(-0.005, 0.005), st.integers(0, 99))
def test_bursts_jitter_and_drift_leave_the_stamps_even_and_true(burst, drift, seed):
    stamper, true, stamps = receive(CYTON, burst=burst, drift=drift, seed=seed)
    assert np.diff(stamps) * RATE_HZ == pytest.approx(1, abs=0.021)
    assert np.abs(stamps - true)[-10 * RATE_HZ :].max() < 0.04
    assert (stamper.lost, stamper.astray) == (0, False)


@pytest.mark.parametrize("counter", [CYTON, DAISY, MUSE, Counter()])
@pytest.mark.parametrize("count", [12, 120, 600])  # the last outlasts a counter of one byte
def test_a_loss_is_a_gap_of_its_own_length_in_its_own_place(counter, count):
    stamper, true, stamps = receive(counter, lost=range(1200, 1200 + count))
    assert stamper.lost == count
    np.testing.assert_allclose(np.diff(stamps), np.diff(true), atol=1e-4)


@pytest.mark.parametrize("counter", [CYTON, None])
def test_a_backlog_that_is_made_up_is_no_loss_and_keeps_its_old_stamps(counter):
    stamper, true, stamps = receive(counter, delay=lambda t: (1005 < t < 1007.5) * (1007.5 - t))
    assert (stamper.lost, stamper.astray) == (0, False)
    assert np.abs(stamps - true).max() < 0.04


def test_with_no_counter_a_loss_shows_once_it_has_not_been_made_up():
    stamper, true, stamps = receive(None, lost=range(1200, 1400))
    assert stamper.lost == pytest.approx(200, abs=5)
    assert np.abs(stamps - true)[true > 1006 + WINDOW_S].max() < 0.03


def test_a_link_that_falls_behind_never_looks_fresh():
    stamper, true, stamps = receive(CYTON, delay=lambda t: max(t - 1015, 0) * 0.6)
    assert stamper.astray
    assert (stamps - true).max() < 0.06


@pytest.mark.parametrize("drift", [-0.5, 1.0])
def test_a_wrong_rate_is_noticed(drift):
    assert receive(CYTON, drift=drift)[0].astray


@pytest.mark.parametrize("value", [0, 1e9, np.nan])
def test_a_counter_that_goes_wrong_invents_no_loss(value):
    numbers = np.arange(20.0 * RATE_HZ)
    numbers[2000:] = value
    stamper, true, stamps = receive(Counter(), numbers=numbers)
    assert stamper.lost == 0
    assert np.abs(stamps - true).max() < 0.02


@given(st.sets(st.integers(600, 9000), max_size=60), st.integers(4, 40))
def test_a_daisy_loses_a_sample_only_with_the_second_half_of_its_pair(lost_halves, burst):
    numbers, number = [], 0
    for half in sorted(set(range(2 * 20 * RATE_HZ)) - lost_halves):  # as BrainFlow joins them
        if half % 2:
            numbers.append(number)
        else:
            number = half % 256
    lost = [half // 2 for half in lost_halves if half % 2]
    stamper, true, stamps = receive(DAISY, lost=lost, numbers=np.array(numbers), burst=burst)
    assert stamper.lost == len(lost)
    assert np.abs(stamps - true).max() < 0.04


@given(st.sets(st.integers(300, 4500), max_size=100), st.integers(0, 99))
def test_a_crown_loses_what_it_loses_however_its_counter_wraps_and_its_network_lags(lost, seed):
    stalls = lambda t: 0.25 * (t % 2 > 1.7)  # noqa: E731
    stamper, true, stamps = receive(CROWN, lost=sorted(lost), burst=16, delay=stalls, seed=seed)
    assert stamper.lost == len(lost)
    assert np.abs(stamps - true).max() < 0.04


@pytest.mark.parametrize("count", [32, 40, 64, 600])
def test_a_crowns_whole_turns_show_once_they_have_not_been_made_up(count):
    stamper, true, stamps = receive(CROWN, lost=range(1200, 1200 + count))
    assert (stamper.lost, stamper.astray) == (count, False)
    assert np.abs(stamps - true)[true > 1008 + WINDOW_S].max() < 0.03


def test_a_crowns_packet_that_comes_late_is_no_turn_of_its_counter():
    numbers = np.arange(20 * RATE_HZ) % 32
    numbers[[2000, 2001]] = numbers[[2001, 2000]]
    assert receive(CROWN, numbers=numbers)[0].lost <= 1
