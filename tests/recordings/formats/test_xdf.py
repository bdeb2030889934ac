import gzip

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from online_bci.recordings.formats.stamps import Timeline
from online_bci.recordings.read import read_recording
from online_bci.recordings.recording import Block, Cue
from tests.recordings.makers import (
    NAMES,
    TWO_CUES,
    cues_of,
    eeg_stream,
    marker_stream,
    noise,
    refused,
    write_xdf,
)

STAMPS = 100 + np.arange(5000) / 250
OURS = "<online_bci><format>1</format>{}</online_bci>"


@pytest.fixture
def xdf(tmp_path):
    return lambda *streams, **options: write_xdf(tmp_path / "a.xdf", *streams, **options)


@pytest.mark.parametrize(("unit", "scale"), [("uV", 1), ("0", 1e-6), ("mV", 1e-3), ("", 1)])
def test_signal_and_cues(xdf, caplog, unit, scale):
    path = xdf(eeg_stream(noise() * scale, unit=unit), marker_stream())
    recording = read_recording(path)
    np.testing.assert_allclose(recording.signal, noise())
    assert (recording.channels, recording.simulated) == (NAMES, False)
    assert recording.cues == (Cue(500, "left_hand"), Cue(2500, "right_hand"))
    assert caplog.text == ""
    path.with_suffix(".xdfz").write_bytes(gzip.compress(path.read_bytes(), 1))
    assert cues_of(path.with_suffix(".xdfz")) == list(TWO_CUES)


def test_columns_without_labels_are_numbered(xdf):
    assert read_recording(xdf(eeg_stream(labels=()))).channels == ("1", "2", "3")
    unicorn = read_recording(xdf(eeg_stream(noise(4, 17), labels=(), type="Data")))
    assert (len(unicorn.channels), len(unicorn.source_channels)) == (8, 17)


def test_marker_streams_of_every_kind_are_merged(xdf):
    one_hot = "<channels>" + "<channel><label>{}</label></channel>" * 2 + "</channels>"
    path = xdf(
        marker_stream((), name="empty"),
        marker_stream([(2, "1.000000000000000"), (4, "")]),
        marker_stream([(2.004, "1")], name="twin"),
        marker_stream([(6, 33), (8, 770)], channel_format="int32"),
        marker_stream([(10, "feet"), (12.5, "feet")], nominal_srate=10),
        marker_stream([(16, [0, 3])], channel_format="double64", desc=one_hot.format("a", "rest")),
        marker_stream([(1, "tongue")], type="Frames"),
        eeg_stream(),
    )
    expected = [(2, "x"), (8, "right_hand"), (10, "feet"), (12.5, "feet"), (16, "rest")]
    assert cues_of(path, events="1=x") == expected
    assert dict(read_recording(path).codes) == {"1": 1, "33": 1, "770": 1, "feet": 2, "rest": 1}


def test_the_eeg_is_chosen_among_other_streams(xdf, caplog):
    motion = eeg_stream(noise(21) + 1, name="imu", type="Accelerometer", labels=())
    spectra = eeg_stream(noise(2, 5), name="obci_eeg2", labels=())
    recording = read_recording(xdf(motion, spectra, eeg_stream(labels=())))
    np.testing.assert_array_equal(recording.signal, noise())
    assert "read 'amp' and not 'obci_eeg2'" in caplog.text
    assert "no EEG samples" in refused(xdf(marker_stream(), eeg_stream(noise(0))))


def test_a_restarted_amplifier_goes_on_after_a_hole(xdf):
    parts = [eeg_stream(noise()[part], STAMPS[part]) for part in (slice(2000, None), slice(1000))]
    recording = read_recording(xdf(*parts, marker_stream()))
    assert recording.cues[1].sample == 2500
    assert np.flatnonzero(np.isnan(recording.signal[:, 0])).tolist() == list(range(1000, 2000))


def test_a_trigger_channel_gives_cues(xdf):
    levels = np.zeros(5000)
    levels[500] = 769
    path = xdf(eeg_stream(np.column_stack([levels, noise()]), labels=("Trig1", *NAMES)))
    assert cues_of(path) == [(2, "left_hand")]


@pytest.mark.parametrize(("lost", "filled"), [(25, 0), (100, 0), (150, 150), (375, 375)])
def test_a_dropout_moves_no_cue_off_its_sample(xdf, lost, filled):
    kept = np.r_[:1000, 1000 + lost : 5000]
    recording = read_recording(xdf(eeg_stream(noise()[kept], STAMPS[kept]), marker_stream()))
    assert np.isnan(recording.signal[:, 0]).sum() == filled
    at_cues = recording.signal[[cue.sample for cue in recording.cues]]
    np.testing.assert_array_equal(at_cues, noise()[[500, 2500]])


@given(chunk=st.integers(1, 400), drift=st.floats(0.999, 1.001), seed=st.integers(0, 99))
@example(chunk=357, drift=1.0, seed=0)
def test_stamps_that_come_late_and_in_bursts_make_no_holes(chunk, drift, seed):
    taken = np.arange(30_000) / 250 * drift
    sent = np.minimum((np.arange(30_000) // chunk + 1) * chunk - 1, 29_999)
    late = np.random.default_rng(seed).uniform(0, 0.004, 30_000)
    timeline = Timeline(taken[sent] + late[sent], 250)
    assert timeline.rows[-1] == 29_999
    np.testing.assert_allclose(timeline.rows_at(taken[[999, 20_000]]), [999, 20_000], atol=3)


def test_a_replay_at_speed_keeps_its_cues(xdf):
    fast = eeg_stream(stamps=100 + (STAMPS - 100) / 10)
    marks = marker_stream([(time / 10, code) for time, code in TWO_CUES])
    assert cues_of(xdf(fast, marks)) == list(TWO_CUES)


def test_a_clock_reset_is_undone_by_the_offsets(xdf):
    stamps = STAMPS + np.where(STAMPS < 108, 5000, -100)
    offsets = [(5100 + i, -5000) for i in range(8)] + [(8 + i, 100) for i in range(12)]
    assert cues_of(xdf(eeg_stream(stamps=stamps, offsets=offsets), marker_stream())) == list(
        TWO_CUES
    )


def test_stamps_that_jump_back_in_both_streams(xdf, caplog):
    eeg = eeg_stream(stamps=STAMPS - 9 * (STAMPS >= 109))
    assert cues_of(xdf(eeg, marker_stream([(2, "left_hand"), (1, "right_hand")]))) == list(TWO_CUES)
    assert "jump back" in caplog.text


def test_markers_on_another_clock_are_refused(xdf):
    assert "another clock" in refused(xdf(eeg_stream(stamps=STAMPS + 1.7e9), marker_stream()))


@pytest.mark.parametrize(("cut", "tail"), [(0, b""), (1, b""), (900, b""), (0, bytes(4096))])
def test_a_file_cut_off_by_a_crash_gives_what_is_whole(xdf, caplog, cut, tail):
    path = xdf(marker_stream(), eeg_stream(), footers=False)
    path.write_bytes(path.read_bytes()[: -cut or None] + tail)
    recording = read_recording(path)
    np.testing.assert_array_equal(recording.signal, noise()[: 4950 if cut else None])
    assert len(recording.cues) == 2
    assert "cut off" in caplog.text


def test_our_own_recordings(xdf):
    marks = [(0, "eyes_closed"), (1, "block_end"), (2, "run_start"), (3, "Grip"), (6, "trial_end")]
    marks += [(7, "feet"), (8, "trial_dropped"), (9, "feet"), (12, "trial_end"), (15, "Grip")]
    eeg = eeg_stream(desc=OURS.format("<simulated>true</simulated>"))
    classes = OURS.format("<classes><class>Grip</class><class>feet</class></classes>")
    recording = read_recording(xdf(eeg, marker_stream(marks, desc=classes)))
    assert recording.cues == (Cue(750, "Grip", 3.0), Cue(2250, "feet", 3.0))
    assert recording.blocks == (Block("eyes_closed", 0, 250),)
    assert (recording.run_starts, recording.simulated) == ((500,), True)
    assert "no finished trial" in refused(xdf(eeg, marker_stream(marks[-1:], desc=classes)))
    assert cues_of(xdf(eeg, marker_stream(desc=OURS.format("")))) == list(TWO_CUES)
