import subprocess
import threading
from dataclasses import replace

import numpy as np
import pytest

from online_bci.acquisition import lsl
from online_bci.acquisition.inlet import Inlet
from online_bci.acquisition.lsl import SignalOutlet, Wanted, choose_stream, find_streams
from online_bci.acquisition.replay import replay
from online_bci.recordings.read import read_recording
from online_bci.recordings.recording import Cue
from online_bci.recordings.simulator import write_fif
from tests.live.rig import Served, assert_same, expected_frames, unique
from tests.support import COMMAND, assert_refused, run


def test_it_loops_in_true_time_with_gaps_and_cues(sessions):
    signal = sessions[1].signal[:505].copy()
    signal[100:200] = np.nan
    recording = replace(sessions[1], signal=signal, cues=(Cue(33, "feet"), Cue(400, None)))
    name, stop = unique(), threading.Event()
    with SignalOutlet(name, recording.channels, 250, eog=recording.eog) as outlet:
        stream, cues = (found for found in find_streams() if found.name.startswith(name))
        inlet, markers = Inlet(stream), Inlet(cues)
        options = {"stop": stop, "speed": 10, "loop": True}
        player = threading.Thread(target=replay, args=(recording, outlet), kwargs=options)
        player.start()
        samples, stamps = [], []
        while len(stamps) < 3 * 505:
            values, times = inlet.pull(30)
            assert times[-1] <= lsl.now()
            samples, stamps = [*samples, *values], [*stamps, *times]
        stop.set()
        player.join()
        marked = markers.pull_markers(30)
    assert (stream.replayed, stream.format, stream.labels) == (True, "double64", recording.channels)
    assert (stream.types[0], stream.types[-1], stream.units[0]) == ("EEG", "EOG", "microvolts")
    assert (cues.name, cues.format) == (f"{name}-markers", "string")
    np.testing.assert_array_equal(samples[: 3 * 505], np.tile(signal, (3, 1)))
    np.testing.assert_allclose(np.diff(stamps), 1 / 2500, atol=1e-9)
    assert [text for text, _ in marked[:3]] == ["feet", "hidden_cue", "feet"]
    assert [time for _, time in marked[:3]] == pytest.approx(np.take(stamps, [33, 400, 538]))


def test_a_replayed_file_is_served_as_it_decodes(model, model_file, sessions, tmp_path):
    path, name = tmp_path / "short_raw.fif", unique()
    write_fif(
        replace(sessions[1], signal=sessions[1].signal[:1500], cues=(), blocks=(), run_starts=()),
        path,
    )
    with Served(model_file, "--stream", name) as served:
        assert run("replay", path, "--name", name, "--speed", 5, "--wait", 60).returncode == 0
    expected = {f["sample"]: f for f in expected_frames(model, read_recording(path).signal)}
    frames = served.decoded  # a loaded machine may skip some as stale
    assert_same(frames, [expected[frame["sample"]] for frame in frames], 1e-3)
    assert (frames[-1]["sample"], frames[-1]["replayed"]) == (1500, True)


def test_hidden_cues_take_their_labels_from_a_file(data):
    folder, name = data / "graz-layout", unique()
    options = ["--labels", next(folder.glob("*.mat")), "--name", name, "--speed", "50", "--loop"]
    with subprocess.Popen([COMMAND, "replay", folder / "standin_E.gdf", *options]) as process:
        try:
            markers = Inlet(choose_stream(Wanted(f"{name}-markers"), 60, markers=True))
            assert markers.pull_markers(60)[0][0] in ("left_hand", "right_hand", "feet", "tongue")
        finally:
            process.terminate()


@pytest.mark.parametrize("speed", ["0", "nan"])
def test_a_bad_speed_is_refused(speed):
    assert_refused(run("replay", "any.gdf", "--speed", speed), "--speed")
