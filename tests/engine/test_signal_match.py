import numpy as np
import pytest

from online_bci.engine.signal_match import signal_match


@pytest.fixture
def today(eeg):
    return eeg[:1250] + 4000.0


def test_the_same_cap_on_another_day_is_alike(model, eeg):
    assert all(signal_match(model, eeg[at : at + 1250]).alike for at in range(0, 25_000, 1250))


@pytest.mark.parametrize("fault", ["flat", "large", "NaN"])
def test_a_failed_electrode_is_named(model, today, fault):
    today[:, model.eeg.index("C3")] *= {"flat": 0, "large": 8, "NaN": np.nan}[fault]
    found = signal_match(model, today)
    assert list(found.differing) == ["C3"] and "C3 is " in str(found)


def test_swapped_leads_are_named(model, today):
    pair = [model.eeg.index(name) for name in ("C3", "C4")]
    today[:, pair] = today[:, pair[::-1]]
    assert list(signal_match(model, today).differing) == ["C3", "C4"]


def test_another_gain_is_no_electrode_s_fault(model, today):
    found = signal_match(model, 4 * today)
    assert not found.alike and not found.differing and found.gain == pytest.approx(4, rel=0.3)


def test_no_signal_is_not_judged_alike(model, today):
    assert signal_match(model, today[:100]) is None
    assert len(signal_match(model, 0 * today).differing) == len(model.eeg)
