import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from online_bci.live.amplifier.stamps import HoleFinder, StampClock

INDEX = np.arange(3000)
STEADY = 50 + INDEX / 250
chunk_sizes = st.lists(st.integers(1, 400), min_size=1, max_size=6)


def holes_in(stamps, sizes):
    find, found, start = HoleFinder(250), [], 0
    while start < len(stamps):
        for size in sizes:
            if len(chunk := stamps[start : start + size]):
                found += [start + index for index in find(chunk)]
            start += size
    return found


@given(chunk_sizes, st.sets(st.integers(1, 2999), max_size=4), st.floats(0.51, 1e4))
def test_every_hole_is_found_at_its_sample_in_any_chunking(sizes, places, length_s):
    stamps = STEADY + length_s * np.isin(INDEX, list(places)).cumsum()
    assert holes_in(stamps, sizes) == sorted(places)


@pytest.mark.parametrize(
    "stamps",
    [
        pytest.param(STEADY + np.random.default_rng(0).uniform(-0.2, 0.2, 3000), id="jitter"),
        pytest.param(STEADY + 0.3 * (INDEX // 100), id="small losses"),
        pytest.param(STEADY - 100 * (INDEX > 700), id="jump back"),
        pytest.param(STEADY - 100 * (INDEX // 10 == 70), id="back and forth"),
        pytest.param(50.0 + INDEX // 250, id="one stamp for a second's chunk"),
        pytest.param(50 + INDEX / 25_000, id="faster than real time"),
        pytest.param(np.where(INDEX % 77, STEADY, np.nan), id="not a number"),
    ],
)
@given(sizes=chunk_sizes)
def test_what_is_no_hole(stamps, sizes):
    assert holes_in(stamps, sizes) == []


def test_a_hole_is_found_after_the_clock_has_jumped_back():
    assert holes_in(STEADY - 100 * (INDEX > 700) + (INDEX >= 1500), [10]) == [1500]


def test_true_stamps_are_believed_across_hosts():
    clock = StampClock()
    clock.host_offset_s = 900.0
    assert clock.local_time(100.0, arrived=1000.2) == 1000.0


@pytest.mark.parametrize("origin", [1.7e9, -5000.0, np.nan])
@pytest.mark.parametrize("pace", [0.98, 1.0, 10.0])
def test_other_clocks_are_tied_to_arrival(origin, pace):
    clock = StampClock()
    for arrived in np.arange(0, 60, 0.04):
        assert -1e-6 < arrived - clock.local_time(origin + pace * arrived, arrived) < 0.1
