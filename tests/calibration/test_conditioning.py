import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from online_bci.calibration.memory import condition
from online_bci.dsp.design import front_filter
from online_bci.engine.front_end import FrontEnd
from online_bci.engine.signal_check import FLAT_UV
from online_bci.recordings.recording import Recording

CHANNELS = ("C3", "Cz", "C4")
faults = st.tuples(st.integers(0, 9900), st.integers(1, 90), st.sampled_from([np.nan, 0, 1e7]))


@given(st.lists(faults, max_size=3))
def test_the_tape_is_what_the_front_end_gives_hop_by_hop(faults):
    signal, sos = np.random.default_rng(0).normal(0, 10, (10_000, 3)), front_filter(250)
    for start, length, value in faults:
        signal[start : start + length] = value
    hops, age, _ = condition([Recording("x", signal, 250.0, CHANNELS)], CHANNELS, 250.0, sos)
    front = FrontEnd(sos, CHANNELS, 250.0, np.full(3, FLAT_UV))
    with np.errstate(all="ignore"):
        for hop, taped, its_age in zip(signal.reshape(-1, 10, 3), hops, age, strict=True):
            filtered = front.step(hop)
            assert its_age == front.age
            assert filtered is None or np.array_equal(filtered, taped)
