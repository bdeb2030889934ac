"""`serve --record --markers`: a closed-loop experiment in one file."""

import json
import subprocess

import numpy as np
import pytest

import online_bci
from online_bci.acquisition import lsl
from tests.acquisition.saved import streams_of, texts_of
from tests.live.rig import PATIENT, Sender, Served, marker_sender, unique
from tests.support import assert_refused, run, wait_for


def test_markers_that_come_late_and_restart_are_recorded_for_evaluate(
    model, model_file, sessions, eeg, tmp_path
):
    name, path, cues = unique("cues"), tmp_path / "live.xdf", sessions[1].cues[:4]
    onsets = [cue.sample - cues[0].sample + 500 for cue in cues]
    sender = Sender(model.channels, name=(amplifier := unique()), origin="replay")
    options = ("--stream", amplifier, "--record", path, "--markers", name, *PATIENT)
    with Served(model_file, *options, "--exit-with-stdin", stdin=subprocess.PIPE) as served:
        served.until_logged(f"no markers from '{name}' yet")
        served.feed(sender, eeg[:400])
        markers = None
        for number, (cue, onset) in enumerate(zip(cues, onsets, strict=True)):
            if number % 2 == 0:
                markers = None
                if number:
                    served.until_logged("has gone")
                    assert served.feed(sender, eeg[sender.sent :][:100])  # decoding goes on
                markers = marker_sender(name)
                wait_for(lambda n=number: served.log.count("recording the markers") > n // 2)
            served.feed(sender, eeg[sender.sent : onset])
            markers.push_sample([cue.label], sender.start + (onset + 1) / 250)
            served.feed(sender, eeg[onset : onset + 1200])
        served.process.communicate(timeout=30)
        assert "recorded these markers" in served.log

    saved = streams_of(path)
    assert texts_of(saved["Markers"]) == [cue.label for cue in cues]
    np.testing.assert_array_equal(saved["EEG"]["time_series"], eeg[: sender.sent])
    live = {f["sample"]: f for f in map(json.loads, texts_of(saved["Frames"])) if f["label"]}
    scores = online_bci.evaluate(model, path)
    assert not scores["simulated"]  # it was a replay
    for row, onset in zip(scores["trials"], onsets, strict=True):
        assert row["onset_s"] == pytest.approx(onset / 250, abs=0.02)
        frame = live[(round(row["onset_s"] * 250) + 625) // 10 * 10]
        assert row["probabilities"] == pytest.approx(frame["probabilities"], abs=1e-6)


def test_markers_before_any_amplifier_and_none_at_all_spoil_nothing(
    model, model_file, eeg, tmp_path
):
    name, amplifier = unique("cues"), unique()
    twins = [marker_sender(name), marker_sender(name)]
    options = ("--stream", amplifier, "--record", tmp_path / "a.xdf", "--markers", name, *PATIENT)
    with Served(model_file, *options, "--exit-with-stdin", stdin=subprocess.PIPE) as served:
        served.until_logged("2 streams have that name")
        twins.pop()
        served.until_logged("recording the markers")
        twins[0].push_sample(["ready"], lsl.now())
        served.feed(Sender(model.channels, name=amplifier), eeg[:600])
        served.process.communicate(timeout=30)
    saved = streams_of(tmp_path / "a.xdf")
    assert (texts_of(saved["Markers"]), len(saved["EEG"]["time_series"])) == (["ready"], 600)

    options = ("--stream", amplifier, "--record", tmp_path / "b.xdf", "--markers", unique())
    with Served(model_file, *options, "--exit-with-stdin", stdin=subprocess.PIPE) as served:
        served.process.communicate(timeout=30)
        assert served.process.returncode == 0 and "no marker came" in served.log


def test_markers_need_a_file_and_are_not_our_own_commands(model_file, tmp_path):
    assert_refused(run("serve", model_file, "--markers", "cues"), "--record")
    own = ("--record", tmp_path / "a.xdf", "--lsl-out", "bci", "--markers", "bci-markers")
    assert_refused(run("serve", model_file, *own), "own commands")
