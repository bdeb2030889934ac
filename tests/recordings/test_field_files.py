"""The kinds of file that users have reported, and the makers' own samples."""

import shutil
from collections import Counter

import numpy as np
import pytest

from online_bci import calibrate
from online_bci.recordings.read import read_recording
from tests.recordings.makers import cues_of, followed, refused

SIDES = {"events": "1=left_hand,2=right_hand"}
BIDS = "field/bids-channels/sub-01/eeg/sub-01_task-mi_eeg.edf"


@pytest.mark.parametrize(
    ("file", "options", "n_eeg", "rate_hz"),
    [
        ("mixed-rates/with-emg.edf", {}, 8, 125),
        (BIDS.removeprefix("field/"), {}, 7, 250),
        ("wrong-rate/declared125-true250.xdf", {}, 8, 250),
        ("wrong-rate/declared250-true125.xdf", {}, 8, 125),
        ("wrong-rate/declared256-true200.xdf", {}, 8, 200),
        ("emotiv-markers/values-1-2.edf", SIDES, 14, 128),
        ("emotiv-version/run.edf", SIDES, 14, 128),
        ("emotiv-3ch-markers/run.xdf", SIDES, 8, 125),
        ("two-marker-streams/run.xdf", SIDES | {"markers": "cues"}, 8, 125),
        ("repeated-cues/run.xdf", {"events": "mi,2,0,2=left_hand,mi,2,1,2=right_hand"}, 8, 125),
        ("biosemi-button/run.bdf", SIDES, 8, 250),
        ("json-markers/run.xdf", {}, 8, 250),
        ("irregular-rate/run.xdf", {}, 8, 125),
    ],
)
def test_twelve_and_twelve_cues_every_six_seconds(data, file, options, n_eeg, rate_hz):
    recording = read_recording(data / "field" / file, require_cues=True, **options)
    assert (len(recording.eeg), recording.rate_hz, recording.duration_s) == (n_eeg, rate_hz, 148)
    assert [cue.sample / rate_hz for cue in recording.cues] == list(range(4, 148, 6))
    assert Counter(cue.label for cue in recording.cues) == {"left_hand": 12, "right_hand": 12}


def test_a_faster_channel_leaves_the_eeg_as_it_is(data):
    plain, mixed = (
        read_recording(data / f"field/mixed-rates/{f}.edf") for f in ("plain", "with-emg")
    )
    np.testing.assert_allclose(mixed.signal, plain.signal, atol=1e-9)


@pytest.mark.parametrize(
    ("file", "table", "first_s"),
    [
        ("mne-first-samp/run_raw.fif", "run-eve.txt", 4),
        ("mne-first-samp/run_raw.fif", "run-annot.txt", 4),
        ("mne-first-samp/run_raw.fif", "run-annot.csv", 4),
        ("emotiv-interval-csv/run.edf", "run_intervalMarker.csv", 4.11),
    ],
)
def test_tables_of_events(data, file, table, first_s):
    path = data / "field" / file
    times, _ = zip(*cues_of(path, labels=path.with_name(table), **SIDES), strict=True)
    np.testing.assert_allclose(times, first_s + 6 * np.arange(24), atol=0.004)


def test_the_cnbi_codes(data):
    three, with_rest = (data / f"field/cnbi-773/{file}.gdf" for file in ("lhrhbh", "bhbfrest"))
    for cues in (cues_of(three), cues_of(with_rest, **followed(refused(with_rest)))):
        assert list(Counter(label for _, label in cues if label).values()) == [8, 8, 8]


def test_a_muscle_gives_no_score_and_lost_packets_cost_no_trial(data):
    assert not calibrate(data / BIDS).above_chance
    assert calibrate(data / "field/nan-packets/run.xdf").scores["n_trials"] == 24


@pytest.mark.parametrize(
    ("file", "n_eeg", "n_eog", "rate_hz", "n_samples"),
    [
        ("field/gdf-2.51/run.gdf", 3, 0, 250, 5000),
        ("vendor/test_CA_208_amp_disconnection.vhdr", 63, 1, 1000, 9572),
        ("vendor/openbci-gui-v6.txt", 8, 0, 250, 22_490),
        ("vendor/unicorn.csv", 8, 0, 250, 4368),
        ("vendor/bci2000.dat", 64, 0, 160, 19_696),
        ("vendor/scan41_short.cnt", 126, 2, 400, 3070),
        ("vendor/test_VAmp.ahdr", 6, 0, 500, 4352),
    ],
)
def test_the_makers_files(data, caplog, file, n_eeg, n_eog, rate_hz, n_samples):
    recording = read_recording(data / file)
    assert (len(recording.eeg), len(recording.eog)) == (n_eeg, n_eog)
    assert (recording.rate_hz, len(recording.signal), caplog.text) == (rate_hz, n_samples, "")


def test_bci2000s_gain_offset_and_states(data):
    recording = read_recording(data / "vendor/bci2000.dat", **SIDES)
    first = np.fromfile(data / "vendor/bci2000.dat", "<i2", 1, offset=8110)[0]
    assert recording.signal[0, 0] == pytest.approx((first - 43) * 0.01617)
    assert Counter(cue.label for cue in recording.cues) == {"left_hand": 8, "right_hand": 7}


def test_eeglab_in_matlab_7_3(data, tmp_path):
    """The header came without its samples, which are those of EEGLAB's tutorial."""
    path = shutil.copy(data / "vendor/test_raw_h5.set", tmp_path)
    wanted = refused(path).split("data file ")[1].split(";")[0]
    shutil.copy(data / "eog/eeglab_data.fdt", tmp_path / wanted)
    tutorial = read_recording(data / "eog/eeglab_data.set")
    np.testing.assert_array_equal(read_recording(path).signal, tutorial.signal)


def test_epochs(data):
    assert "is cut into epochs" in refused(data / "field/epochs-fif/run-epo.fif")
