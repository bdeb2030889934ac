import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from online_bci.acquisition.connection import Scale
from online_bci.acquisition.wiring import parse_unit
from online_bci.errors import UserError

units = st.sampled_from([1.0, 1e3, 1e6])


def scale_for(model, declared):
    return Scale(model, declared and np.full(25, declared), "amp", fixed=False)


def unit_of(scale):
    return 1.0 if scale.factors is None else scale.factors[0]


@given(units, st.none() | units, st.integers(0, 9000), st.floats(0.2, 5), st.floats(49.8, 50.2))
def test_the_unit_is_found_under_offset_drift_and_hum(model, eeg, true, declared, at, gain, hum_hz):
    seconds = np.arange(50)[:, None] / 250
    noise = (
        180_000 + 3000 * seconds + 30 * model.amplitude_uv * np.sin(2 * np.pi * hum_hz * seconds)
    )
    scale = scale_for(model, declared)
    scale.watch((gain * eeg[at : at + 50] + noise) / true)
    assert scale.ready
    assert unit_of(scale) == true


@pytest.mark.parametrize("start", [0.0, 187_500.0, np.nan])
def test_a_dead_start_is_no_evidence(model, eeg, start):
    scale = scale_for(model, None)
    assert not scale.watch(np.full((100, 25), start))
    assert scale.watch(eeg[:50] / 1e6)
    assert unit_of(scale) == 1e6


def test_after_decoding_well_it_only_goes_back_to_the_declared_unit(model, eeg):
    scale = scale_for(model, 1.0)
    scale.watch(eeg[:50] / 1e3)
    scale.decoded(well=True)
    scale.decoded(well=False)
    for factor, unit in [(1e-6, 1e3), (1.0, 1.0), (1e-3, 1.0)]:
        for block in np.split(eeg[:500] * factor, 50):
            scale.watch(block)
        assert unit_of(scale) == unit


@pytest.mark.parametrize("text", ["", "0", "-1", "nan", "inf", "furlongs"])
def test_a_bad_unit_is_refused(text):
    with pytest.raises(UserError, match="--unit"):
        parse_unit(text)
