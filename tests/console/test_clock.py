import pytest
from hypothesis import given
from hypothesis import strategies as st

from online_bci.console.record import CueTiming, PageClock

delays = st.floats(0, 0.5)


@given(st.floats(-1e6, 1e6), st.lists(st.tuples(delays, delays), min_size=1))
def test_the_stated_doubt_covers_the_true_error(offset, trips):
    clock = PageClock()
    for sent, (there, back) in enumerate(trips):
        clock.add(sent, sent + there - offset, sent + there + back)
    assert clock.doubt_s == pytest.approx(min(map(sum, trips)) / 2, abs=1e-9)
    assert abs(clock.local(7.0) - (7.0 + offset)) <= clock.doubt_s + 1e-6


def test_only_cues_that_the_browser_reported_are_measured():
    timing = CueTiming()
    assert timing.summary() is None
    timing.shown(1, 1.004)  # the browser's report may arrive before the marker
    for turn in (1, 2, 3, 4):
        timing.marked(turn, turn, doubt_s=0.001 * turn)
    timing.shown(2, 1.998)
    timing.shown(3, 3.016)
    assert timing.summary() == pytest.approx(
        {"n": 3, "median_ms": 4, "worst_ms": 16, "clock_ms": 4}
    )
