import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from online_bci.acquisition.connection import Piece
from online_bci.recordings.recording import Block, Recording
from online_bci.training.segments import SegmentCutter, joined

TEMPLATE = Recording("amp", np.empty((0, 1)), 100.0, ("Cz",))


def cut(words, *, own_cues=False, chunk=10, length_s=60, lost=()):
    """Each sample's value is its time in hundredths of a second. Markers come when they are due."""
    cutter, segments, words = SegmentCutter(TEMPLATE, 4.0, own_cues=own_cues), [], list(words)
    for start in range(0, 100 * length_s, chunk):
        values = np.arange(start, start + chunk, dtype=float)
        while words and words[0][1] * 100 <= values[-1]:
            cutter.tell(*words.pop(0))
        if start not in lost:
            cutter.hear(Piece(values[:, None], values[-1] / 100, False), ("Cz",))
        segments += cutter.segments()
    return [segment for segment, _ in (*segments, *cutter.segments(last=True))]


def trials_of(segments):
    (whole,) = joined(segments)
    return [
        (c.label, whole.signal[c.sample, 0] / 100, c.duration_s, c.rejected) for c in whole.cues
    ]


@given(chunk=st.integers(1, 130))
def test_cues_land_on_their_samples_whatever_the_chunks(chunk):
    words = [("baseline", 1), ("block_end", 40), ("feet", 41.03), ("trial_end", 46.5), ("rest", 48)]
    segments = cut([*words, ("trial_dropped", 49)], own_cues=True, chunk=chunk)
    assert trials_of(segments) == [("feet", 41.03, 5.47, False), ("rest", 48, 1, True)]
    (whole,) = joined(segments)
    np.testing.assert_array_equal(whole.signal[:, 0], np.arange(len(whole.signal)))
    assert sum(block.stop - block.start for block in whole.blocks) == 3900
    assert whole.blocks[0] == Block("baseline", 100, whole.blocks[0].stop)


def test_another_program_s_trials_last_as_usual_until_it_tells_their_ends():
    words = [("feet", 2), ("feet", 2.01), ("rest", 5), ("feet", 12), ("trial_end", 18)]
    segments = cut([*words, ("rest", 20), ("trial_end", 26)])
    assert [(start, length_s) for _, start, length_s, _ in trials_of(segments)] == [
        (2, 3),
        (5, 4),
        (12, 4),
        (20, 6),
    ]


def test_a_lost_stretch_is_a_hole_and_moves_no_cue():
    segments = cut([("feet", 30)], lost=range(1000, 2000))
    assert trials_of(segments) == [("feet", 30, 4, False)]
    assert np.isnan(joined(segments)[0].signal[1000:1050]).all()


def test_a_trial_ends_at_a_hole_and_one_with_no_signal_is_void():
    segments = cut(
        [("feet", 0.5), ("rest", 7), ("feet", 19)], lost=[*range(100), *range(1000, 2000)]
    )
    (whole,) = joined(segments)
    assert [cue.rejected for cue in whole.cues] == [True, False, True]
    assert whole.cues[1].duration_s == 3


@pytest.mark.parametrize(("cue_s", "n_trials"), [(5.8, 1), (7, 0)])
def test_at_the_end_only_a_finished_trial_counts(cue_s, n_trials):
    assert sum(segment.is_trial for segment in cut([("feet", cue_s)], length_s=10)) == n_trials
