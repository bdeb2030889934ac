import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from online_bci.recordings.formats.stamps import true_rate_hz
from online_bci.recordings.read import read_recording
from tests.recordings.makers import (
    TWO_CUES,
    cues_of,
    eeg_stream,
    followed,
    make_raw,
    marker_stream,
    noise,
    refused,
    write_xdf,
)

SLIPS = [(125, 250), (250, 125), (256, 200), (250, 256), (256, 250), (100, 500)]


def stamped(true_hz, declared_hz, chunk, seed, *, backdated):
    """Two minutes of stamps. Each chunk is stamped when it arrives.

    With `backdated`, earlier samples are dated back from its last at the declared rate, as in LSL.
    """
    index = np.arange(120 * true_hz // chunk * chunk)
    late = np.repeat(np.random.default_rng(seed).uniform(0, 0.003, len(index) // chunk), chunk)
    before_last = chunk - 1 - index % chunk
    return (index + before_last) / true_hz + late - backdated * before_last / declared_hz


@pytest.mark.parametrize(("declared", "true"), [*SLIPS[:3], (0, 125)])
def test_the_stamps_give_the_rate_and_a_dropout_stays_one(tmp_path, caplog, declared, true):
    kept = np.r_[: 5 * true, 6 * true : 20 * true]
    eeg = eeg_stream(noise(rate=true)[kept], 100 + kept / true, nominal_srate=declared)
    path = write_xdf(tmp_path / "a.xdf", eeg, marker_stream())
    recording = read_recording(path)
    assert (recording.rate_hz, recording.duration_s) == (true, 20)
    assert np.isnan(recording.signal[:, 0]).sum() == true
    assert cues_of(path) == list(TWO_CUES)
    if declared:
        assert f"declares {declared} Hz, but its time stamps show {true} Hz" in caplog.text
        assert read_recording(path, **followed(caplog.text)).rate_hz == declared


@given(st.sampled_from(SLIPS), st.integers(1, 32), st.integers(0, 9), st.booleans())
def test_a_wrong_rate_is_found_through_chunks_and_jitter(slip, chunk, seed, backdated):
    declared, true = slip
    stamps = stamped(true, declared, chunk, seed, backdated=backdated)
    assert true_rate_hz("a", stamps, declared) == true


@given(st.integers(1, 400), st.floats(0, 0.4), st.integers(0, 9), st.booleans())
def test_lost_packets_and_bursts_change_no_rate(chunk, loss, seed, backdated):
    stamps = stamped(250, 250, chunk, seed, backdated=backdated).reshape(-1, chunk)
    arrived = np.random.default_rng(seed + 1).random(len(stamps)) >= loss
    assert true_rate_hz("a", stamps[arrived].ravel(), 250) == 250


def test_regular_dropouts_change_no_rate():
    index = np.arange(30_000)
    assert true_rate_hz("a", index[index % 500 < 400] / 250, 250) == 250


def test_a_sender_that_runs_a_little_slow_keeps_its_rate_with_a_warning(caplog):
    assert true_rate_hz("a", np.arange(9000) / 93, 100) == 100
    assert followed(caplog.text) == {"rate_hz": 93}


def test_our_own_replay_at_double_speed_is_no_wrong_rate(tmp_path, caplog):
    fast = eeg_stream(stamps=100 + np.arange(5000) / 500, desc="<origin>replay</origin>")
    assert read_recording(write_xdf(tmp_path / "a.xdf", fast)).rate_hz == 250
    assert caplog.text == ""


def test_with_neither_rate_nor_stamps_the_user_gives_it(tmp_path):
    path = write_xdf(tmp_path / "a.xdf", eeg_stream(stamps=np.ones(5000), nominal_srate=0))
    assert "--rate" in refused(path)
    assert read_recording(path, rate_hz=250).duration_s == 20


def test_a_rate_that_is_not_used_is_pointed_out(caplog):
    assert read_recording(make_raw(), rate_hz=500).rate_hz == 250
    assert "its own 250 Hz" in caplog.text


def test_markers_that_are_typed_as_eeg_stay_markers(tmp_path):
    codes = marker_stream([(2, 769), (10, 770)], type="EEG", channel_format="int32")
    assert cues_of(write_xdf(tmp_path / "a.xdf", eeg_stream(), codes)) == list(TWO_CUES)
