from collections import Counter

import numpy as np
import pytest

from online_bci.recordings.channels import GRAZ_2A_EEG
from online_bci.recordings.read import read_recording
from tests.recordings.makers import refused

OPENBCI = "1=rest,2=left_hand,3=right_hand"
GRASP = "OVTK_GDF_Right=right_hand,OVTK_GDF_Tongue=rest"
TEN_EACH = {"rest": 10, "left_hand": 10, "right_hand": 10}


@pytest.mark.parametrize(
    ("file", "events", "counts"),
    [
        ("grasp/sub-02_task-MIvsRest_run-1_eeg.edf", GRASP, {"right_hand": 20, "rest": 20}),
        ("physionet/S001R04.edf", None, {"left_hand": 8, "right_hand": 7}),
        ("physionet/S001R06.edf", None, {"both_hands": 7, "feet": 8}),
        ("graz-2b/B0101T.edf", None, {"left_hand": 60, "right_hand": 60}),
        ("gdf/biosig-sample.gdf", None, {"left_hand": 20, "right_hand": 20}),
        ("xdf/openbci-a.xdf", OPENBCI, TEN_EACH),
        ("xdf/openbci-dropouts.xdf", OPENBCI, TEN_EACH),
    ],
)
def test_trials_and_amplitudes(data, file, events, counts):
    recording = read_recording(data / file, events=events, require_cues=True)
    assert Counter(cue.label for cue in recording.cues) == counts
    assert 0.1 < np.nanmedian(np.abs(np.diff(recording.signal[:, 0]))) < 100


def test_the_stand_ins_for_2a(data):
    folder = data / "graz-layout"
    training = read_recording(folder / "standin_T.gdf")
    assert (training.eeg, len(training.eog)) == (GRAZ_2A_EEG, 3)
    assert (len(training.cues), sum(cue.rejected for cue in training.cues)) == (60, 3)
    assert np.isnan(training.signal).sum() == 100 * 25 * len(training.run_starts) > 0
    assert np.nanmax(np.abs(training.signal)) < 200
    test = read_recording(folder / "standin_E.gdf", labels=folder / "standin_E.mat")
    assert sum(cue.label is not None for cue in test.cues) == 30


def test_true_eog_channels_are_found(data):
    assert read_recording(data / "eog/eeglab_data.set").eog == ("EOG1", "EOG2")


def test_a_clock_reset_loses_no_marker(data):
    recording = read_recording(data / "xdf/clock_resets.xdf")
    assert sum(count for _, count in recording.codes) == 175
    assert np.isfinite(recording.signal[:, 0]).sum() == 27_815


def test_unusable_files_are_refused_by_name(data):
    paths = [
        *(data / "damaged").iterdir(),
        data / "xdf/minimal.xdf",
        data / "xdf/empty_streams.xdf",
    ]
    assert len(paths) > 2
    for path in paths:
        assert refused(path).startswith(str(path))
