"""The signal that a model stores for later refitting."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from online_bci import UserError, calibrate, load_model, save_model
from online_bci.calibration.memory import MOST_TRIALS, packed, unpacked
from online_bci.calibration.preparation import prepare
from tests.training.small import HANDS, sitting


@pytest.fixture(scope="module")
def memory():
    memory = prepare([sitting(rate_hz=250.0, block_s=5)]).memory
    return replace(memory, held_out=np.zeros((len(memory.age), 2)))


@pytest.fixture(scope="module")
def auto():
    return calibrate(sitting(rate_hz=250.0, block_s=5), decoder="auto")


def test_the_file_gives_back_the_signal_and_its_cues(auto, memory, tmp_path):
    save_model(auto, tmp_path / "a.bci")
    save_model(load_model(tmp_path / "a.bci"), tmp_path / "b.bci")
    back = unpacked(load_model(tmp_path / "b.bci"))
    for name in ("age", "blocks", "cues", "names", "durations_s"):
        np.testing.assert_array_equal(getattr(back, name), getattr(memory, name))
    assert (back.hops - memory.hops)[:-3].std() < 0.003 * memory.hops.std()
    light = load_model(tmp_path / "a.bci", memory=False)
    assert not light.memory and light.id == auto.id


def test_other_decoders_keep_no_signal(model):
    assert len(unpacked(model).cues) == model.scores["n_trials"]  # the default decoder too


@pytest.mark.parametrize("name", ["signal", "age", "cues", "labels", "held_out"])
def test_damage_is_refused(auto, name):
    with pytest.raises(UserError, match="damaged"):
        unpacked(replace(auto, memory=auto.memory | {name: auto.memory[name][:-20]}))


@pytest.mark.parametrize("most_bytes", [40_000, 150_000])
def test_the_size_is_bounded_and_the_newest_trials_stay(memory, monkeypatch, most_bytes):
    monkeypatch.setattr("online_bci.calibration.memory.MOST_BYTES", most_bytes)
    arrays = packed(memory, HANDS)
    assert sum(array.nbytes for array in arrays.values()) <= most_bytes
    assert arrays["numbers"][-1] == memory.numbers[-1]


def test_a_long_sitting_is_bounded_and_keeps_a_class_that_is_no_longer_cued(memory):
    long = replace(memory, names=np.full(len(memory.cues), "rest"))
    for _ in range(12):
        long = long.followed_by(memory, new_part=False).newest()
    assert len(long.cues) <= MOST_TRIALS and (long.names == "rest").sum() == len(memory.cues)
    assert long.numbers[-1] == 13 * len(memory.cues) - 1


@given(cuts=st.lists(st.integers(0, 3000), max_size=6))
def test_after_any_cut_cues_keep_their_samples_and_no_window_spans_it(memory, cuts):
    index = np.arange(len(memory.age))
    kept = np.searchsorted(sorted(cuts), index) % 2 == 0
    cut = memory.only(kept)
    was = index[kept]
    np.testing.assert_array_equal(
        was[cut.cues // 10] * 10 + cut.cues % 10, memory.cues[cut.numbers]
    )
    ends = np.flatnonzero(cut.age)
    np.testing.assert_array_equal(was[ends] - was[ends + 1 - cut.age[ends]], cut.age[ends] - 1)


def test_earlier_days_are_brought_to_today_s_gain(memory):
    both = memory.followed_by(replace(memory, hops=4 * memory.hops), new_part=True).levelled()
    np.testing.assert_allclose(both.hops[: len(memory.age)], 4 * memory.hops)
