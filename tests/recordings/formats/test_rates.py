import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from online_bci.recordings.read import read_recording
from tests.recordings.makers import followed
from tests.recordings.table_makers import EPOCH, channels, eeg, write

N = 4000
INDEX = np.arange(N)
SIDES = ["left_hand", "left_hand", "right_hand", "left_hand", "right_hand", "right_hand"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.csv"


def humming(rate_hz, mains_hz=50):
    return (eeg(3, N) + 40 * np.sin(2 * np.pi * mains_hz * INDEX / rate_hz)[:, None]).round(2)


def arrivals(rate_hz, packet, seed=0):
    """Each packet's samples share the time at which it came."""
    late = np.random.default_rng(seed).uniform(0, 0.002, N)[INDEX // packet]
    return (EPOCH + (INDEX // packet + 1) * packet / rate_hz + late).round(4)


def surviving(share, packet, seed=0):
    return (np.random.default_rng(seed).random(N) >= share)[INDEX // packet]


@settings(max_examples=40)
@given(
    rate_hz=st.sampled_from([125, 200, 250, 256, 500]),
    packet=st.sampled_from([1, 2, 10, 25]),
    share=st.floats(0, 0.15),
    counter=st.sampled_from([(1, 256), (2, 256), (1, 2**32)]),
    seed=st.integers(0, 9),
)
def test_a_counter_sees_past_lost_packets(tmp_path_factory, rate_hz, packet, share, counter, seed):
    columns = {"n": INDEX * counter[0] % counter[1], **channels(eeg(3, N))}
    columns["time"] = arrivals(rate_hz, packet, seed)
    kept = surviving(share, packet, seed)
    path = tmp_path_factory.getbasetemp() / "lossy.csv"
    write(path, {name: cells[kept] for name, cells in columns.items()}, headed=bool(seed % 2))
    assert read_recording(path).rate_hz == rate_hz


def test_a_loss_at_the_same_counts_each_time(path, caplog):
    kept = INDEX % 256 // 8 != 5
    columns = {"n": INDEX % 256, **channels(eeg(3, N)), "time": arrivals(250, 8)}
    write(path, {name: cells[kept] for name, cells in columns.items()})
    assert read_recording(path).rate_hz == 250
    assert "lost 3%" in caplog.text


@pytest.mark.parametrize(
    ("packet", "signal", "rate_hz", "words"),
    [(1, eeg(3, N), 250, "lost"), (10, humming(250), 250, "hum"), (10, eeg(3, N), None, "--rate")],
)
def test_lost_packets_with_no_counter(path, caplog, packet, signal, rate_hz, words):
    kept = surviving(0.08, 10)
    recording = read_recording(
        write(path, {"time": arrivals(250, packet)[kept], **channels(signal[kept])})
    )
    assert rate_hz in (recording.rate_hz, None) and words in caplog.text


@pytest.mark.parametrize("mains_hz", [50, 60])
@pytest.mark.parametrize(("stamped", "true"), [(256, 250), (250, 125), (200, 256)])
def test_hum_speaks_against_a_wrong_rate(path, caplog, mains_hz, stamped, true):
    write(path, {"time": INDEX / true, **channels(humming(true, mains_hz))})
    read_recording(path)
    assert caplog.text == ""
    write(path, {"time": INDEX / stamped, **channels(humming(true, mains_hz))})
    assert read_recording(path).rate_hz == stamped
    assert followed(caplog.text) == {"rate_hz": true}


@pytest.mark.parametrize(
    "rows",
    [np.repeat(INDEX, 2), np.concatenate([INDEX[max(i - 50, 0) : i + 100] for i in INDEX[::100]])],
)
def test_rows_that_were_written_again_are_read_once(path, caplog, rows):
    codes = np.where(INDEX == 990, 769, 0)
    write(
        path, {"time": arrivals(250, 1)[rows], **channels(eeg(3, N)[rows]), "marker": codes[rows]}
    )
    recording = read_recording(path)
    np.testing.assert_allclose(recording.signal, eeg(3, N))
    assert (recording.rate_hz, [cue.sample for cue in recording.cues]) == (250, [990])
    assert "read each once" in caplog.text


def test_a_script_that_writes_the_latest_sample_too_often(path, caplog):
    write(path, {"time": np.arange(3 * N) / 750, **channels(np.repeat(eeg(3, N), 3, axis=0))})
    np.testing.assert_allclose(read_recording(path).signal, eeg(3, N))
    assert "read each once" in caplog.text


def test_coarse_or_flat_values_are_no_repeats(path, caplog):
    signal = (eeg(2, N) / 10).round()
    signal[1000:1500] = 0
    write(path, {"time": arrivals(250, 10), **channels(signal, ("C3", "C4"))})
    assert (len(read_recording(path).signal), caplog.text) == (N, "")


def stacked(**more):
    """Six trials of 4 s at 125 Hz."""
    return {**more, **channels(eeg(3, 3000)), "label": np.repeat(SIDES, 500)}


TRIAL, WITHIN = np.divmod(np.arange(3000), 500)


@pytest.mark.parametrize(
    ("columns", "options", "first_s", "every_s"),
    [
        (stacked(trial=TRIAL), {"rate_hz": 125}, 0, 4),
        (stacked(Durchgang=TRIAL + 1), {"rate_hz": 125}, 0, 4),
        (stacked(sample=WITHIN), {"rate_hz": 125}, 0, 4),
        (stacked(time=EPOCH + 7 * TRIAL), {"rate_hz": 125}, 0, 4),
        (stacked(time=WITHIN / 125), {}, 0, 4),
        (stacked(time=WITHIN / 125 - 1, epoch=3 * TRIAL), {}, 1, 4),  # as MNE exports epochs
        (stacked(time=7 * TRIAL + WITHIN / 125, trial=TRIAL), {}, 0, 7),
        (stacked(time=12 * TRIAL + WITHIN / 125), {}, 0, 12),
    ],
)
def test_stacked_trials_stay_apart(path, caplog, columns, options, first_s, every_s):
    recording = read_recording(write(path, columns), **options)
    assert [(cue.sample / 125, cue.label, cue.duration_s) for cue in recording.cues] == [
        (first_s + every_s * i, side, 4 - first_s) for i, side in enumerate(SIDES)
    ]
    assert (recording.rate_hz, caplog.text) == (125, "")


@pytest.mark.parametrize("every_s", [4, 12])
def test_trials_that_were_sorted_by_class_return_to_their_times(path, caplog, every_s):
    columns = stacked(time=EPOCH + every_s * TRIAL + WITHIN / 125, trial=TRIAL)
    in_time = read_recording(write(path, columns))
    order = np.argsort(columns["label"], kind="stable")
    recording = read_recording(write(path, {name: each[order] for name, each in columns.items()}))
    assert [cue.label for cue in recording.cues] == SIDES
    assert recording.cues == in_time.cues
    np.testing.assert_array_equal(recording.signal, in_time.signal)
    assert "sorted them" in caplog.text


def test_a_clock_that_was_set_back_shuffles_no_rows(path):
    times = EPOCH + INDEX / 250 - 6.001 * (INDEX >= 2500)
    recording = read_recording(write(path, {"time": times, **channels(eeg(3, N))}))
    np.testing.assert_allclose(recording.signal, eeg(3, N))


def test_trials_that_nothing_keeps_apart_are_pointed_out(path, caplog):
    assert len(read_recording(write(path, stacked()), rate_hz=125).cues) == 4
    assert "add a column `trial`" in caplog.text


def test_neither_a_dropout_nor_openvibes_epochs_begin_a_trial(path, caplog):
    columns = stacked(time=7 * TRIAL + WITHIN / 125)
    kept = (TRIAL != 2) | (WITHIN < 200) | (WITHIN >= 300)
    write(path, {name: cells[kept] for name, cells in columns.items()})
    assert len(read_recording(path).cues) == 6 and "lost 3%" in caplog.text
    index = np.arange(3000)
    write(path, stacked(**{"Time:125Hz": index / 125, "Epoch": index // 250}))
    assert len(read_recording(path).cues) == 4
