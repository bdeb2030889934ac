import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from online_bci.engine.commands import threshold_within
from online_bci.engine.intent import Accumulator, decoder_odds


def leads(*stretches):
    """For one movement, five steps a second, with each stretch's score held for its seconds."""
    accumulator = Accumulator(1, 1.0, 0.2)
    return [
        [accumulator.step([score], [1.0])[0] for _ in range(5 * seconds)][-1]
        for seconds, score in stretches
    ]


def test_imagery_keeps_most_of_its_lead_for_30_s_and_a_lasting_shift_fades():
    _, after_30_s, after_15_min = leads((30, 0.0), (30, 2.5), (870, 2.5))
    assert after_30_s > 2.1
    assert abs(after_15_min) < 0.1


@given(st.floats(-5, 0))
def test_however_deep_a_rest_it_never_looks_like_imagery(depth):
    assert leads((600, depth))[0] <= 0


def test_the_decoder_s_odds_are_zero_where_it_has_no_alternative():
    assert decoder_odds(np.array([0.8, 0.2]), [0]) == pytest.approx([np.log(4), 0])
    assert decoder_odds(np.array([0.8, 0.2]), [0, 1]) == pytest.approx([0, np.log(4), -np.log(4)])
    assert decoder_odds(np.array([0.25] * 4), [0, 1, 2]) == pytest.approx([np.log(3), 0, 0, 0])
    assert np.isfinite(decoder_odds(np.array([0.0, 0.0, 1.0]), [0, 1])).all()


def test_the_threshold_is_read_off_the_curve_and_stays_on_it():
    curve = [0.6, 0.8, 0.9], [4.0, 1.0, 0.25]
    assert [threshold_within(b, *curve) for b in (9, 2, 1, 0.01)] == [0.6, 0.7, 0.8, 0.9]
