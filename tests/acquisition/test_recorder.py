import errno
import os
import threading
from pathlib import Path

import numpy as np
import pytest
import pyxdf

from online_bci.acquisition import recorder as module
from online_bci.acquisition.lsl import parse_stream
from online_bci.acquisition.recorder import Recorder
from online_bci.acquisition.xdf_writer import ChannelNotes
from online_bci.errors import UserError
from online_bci.recordings.read import read_recording
from tests.acquisition.saved import channel_field, streams_of, texts_of
from tests.support import wait_for


def described(labels=("C3", "Cz", "C4"), rate_hz=250, format="float32"):
    channels = "".join(f"<channel><label>{label}</label></channel>" for label in labels if label)
    return parse_stream(
        f"<info><name>amp</name><type>EEG</type><channel_count>{len(labels)}</channel_count>"
        f"<nominal_srate>{rate_hz}</nominal_srate><channel_format>{format}</channel_format>"
        f"<desc><channels>{channels}</channels></desc></info>",
        None,
        described=True,
    )


def add(recorder, samples, start=100.0):
    stamps = start + np.arange(len(samples)) / 250
    recorder.add_samples(np.array(samples, dtype=float), stamps, stamps[-1], 0.0)
    return stamps


@pytest.mark.parametrize("format", ["float32", "double64", "int8", "int16", "int32", "int64"])
def test_pyxdf_reads_back_what_was_written_and_finds_no_fault(tmp_path, format, caplog):
    samples = np.random.default_rng(0).integers(-128, 128, (700, 3))
    classes = ("<b>左手</b> & co", "x" * 300)
    with Recorder(tmp_path / "new" / "a.xdf", classes=classes, frames=True) as recorder:
        recorder.connect(described(format=format))
        stamps = add(recorder, samples)
        for time, name in enumerate(classes, start=101):
            recorder.mark(name, time)
        recorder.add_frame('{"v":1}', 102.5)
    pyxdf.load_xdf(recorder.paths[0])
    assert not caplog.records
    saved = streams_of(recorder.paths[0])
    np.testing.assert_array_equal(saved["EEG"]["time_series"], samples)
    np.testing.assert_allclose(saved["EEG"]["time_stamps"], stamps, atol=1e-9, rtol=0)
    assert saved["EEG"]["footer"]["info"]["sample_count"] == ["700"]
    assert texts_of(saved["Markers"]) == list(classes)
    assert saved["Markers"]["time_stamps"].tolist() == [101, 102]
    ours = saved["Markers"]["info"]["desc"][0]["online_bci"][0]
    assert (ours["format"], ours["classes"][0]["class"]) == (["1"], list(classes))
    assert texts_of(saved["Frames"]) == ['{"v":1}']


@pytest.mark.parametrize("origin", ["replay", "simulation"])
def test_only_a_simulation_is_called_simulated(tmp_path, origin):
    xml = described().xml.replace("<desc>", f"<desc><origin>{origin}</origin>")
    as_released = xml.replace(
        "<desc>", "<desc><online_bci><simulated>true</simulated></online_bci>"
    )
    for number, header in enumerate([xml, as_released]):
        with Recorder(tmp_path / f"{number}.xdf") as recorder:
            recorder.connect(parse_stream(header, None, described=True))
            add(recorder, np.random.default_rng(0).normal(0, 10, (1000, 3)))
        assert read_recording(recorder.paths[0]).simulated == (origin == "simulation")
    assert (b"<simulated>" in (tmp_path / "0.xdf").read_bytes()) == (origin == "simulation")


def test_nothing_is_ever_overwritten(tmp_path):
    (tmp_path / "a.xdf").write_bytes(b"precious")
    (tmp_path / "folder.xdf").mkdir()
    for name, words in (
        ("a.xdf", "never overwritten"),
        ("folder.xdf", "folder"),
        ("a.edf", r"ends in \.xdf"),
        ("a.xdf/b.xdf", "cannot"),
        ("x" * 300 + ".xdf", "too long"),
    ):
        with pytest.raises(UserError, match=words):
            Recorder(tmp_path / name)
    assert (tmp_path / "a.xdf").read_bytes() == b"precious"


def test_a_recording_with_no_samples_does_not_take_up_its_name(tmp_path):
    with Recorder(tmp_path / "a.xdf") as recorder:
        recorder.connect(described())
    assert not list(tmp_path.iterdir())


def test_another_channel_order_is_undone_and_another_rate_starts_a_new_file(tmp_path):
    (tmp_path / "a-2.xdf").write_bytes(b"precious")
    notes = ChannelNotes(("C3", "C4", "eye"), ("EYE",))
    with Recorder(tmp_path / "a.xdf", notes=notes) as recorder:
        recorder.connect(described("abc"))
        add(recorder, [[1, 2, 3]])
        recorder.connect(described("cab"))
        add(recorder, [[3, 1, 2]], 105)
        recorder.connect(described("cab", rate_hz=500))
        add(recorder, [[3, 1, 2]], 110)
    assert [path.name for path in recorder.paths] == ["a.xdf", "a-3.xdf"]
    first, second = (streams_of(path)["EEG"] for path in recorder.paths)
    assert first["time_series"].tolist() == [[1, 2, 3]] * 2
    assert channel_field(first, "label") == ["C3", "C4", "eye"]
    assert channel_field(second, "label") == ["eye", "C3", "C4"]
    assert channel_field(second, "type") == ["EOG", None, None]
    assert (tmp_path / "a-2.xdf").read_bytes() == b"precious"


@pytest.mark.parametrize(
    ("notes", "words"),
    [
        (ChannelNotes(("C3", "C4")), "3 channels, but 2 names"),
        (ChannelNotes(("C3", "c3", "C4")), "twice"),
        (ChannelNotes(eog=("Fp1",)), "no channel 'Fp1'.*name its channels first"),
    ],
)
def test_notes_that_do_not_fit_the_amplifier_are_refused(notes, words):
    with pytest.raises(UserError, match=words):
        notes.check(described(["", "", ""]))


def test_a_failing_disk_is_reported_and_never_raised(tmp_path, monkeypatch, caplog):
    def fail(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    monkeypatch.setattr(module, "_CHECKPOINT_S", 0.0)
    with Recorder(tmp_path / "a.xdf", frames=True) as recorder:
        recorder.connect(described())
        assert "No space left" in wait_for(lambda: recorder.failure)
        recorder.add_frame("{}", 1.0)
    assert caplog.messages == [recorder.failure]


def test_a_disk_that_hangs_neither_blocks_the_caller_nor_fills_the_memory(tmp_path, monkeypatch):
    hanging, released = threading.Event(), threading.Event()
    monkeypatch.setattr(module, "_BACKLOG_VALUES", 3000)
    monkeypatch.setattr(module, "_CHECKPOINT_S", 0.0)
    monkeypatch.setattr(os, "fsync", lambda _: (hanging.set(), released.wait()))
    with Recorder(tmp_path / "a.xdf") as recorder:
        recorder.connect(described())
        hanging.wait()
        for second in range(10):
            add(recorder, np.ones((250, 3)), 100 + second)
        released.set()
    assert "does not keep up" in recorder.failure
    assert len(streams_of(recorder.paths[0])["EEG"]["time_series"]) == 1000


def test_a_recording_of_format_1_opens_whole():
    """The file is simulated. Never regenerate it: it stands for recordings that users have kept."""
    path = Path(__file__).with_name("format-1.xdf")
    recording = read_recording(path)
    assert (recording.channels, recording.eog) == (("C3", "Cz", "C4", "eye"), ("eye",))
    assert recording.simulated and recording.rate_hz == 100
    np.testing.assert_allclose(recording.signal, streams_of(path)["EEG"]["time_series"])
    assert [(cue.label, cue.sample, cue.duration_s) for cue in recording.cues] == [
        ("left_hand", 1100, 3),
        ("humming", 1600, 3),
        ("rest", 2400, 3),
    ]
    assert [(block.kind, block.start, block.stop) for block in recording.blocks] == [
        ("eyes_open", 100, 300),
        ("eyes_closed", 400, 600),
        ("eye_movements", 700, 900),
    ]
    assert 2000 in recording.run_starts
