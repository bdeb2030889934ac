import tracemalloc

import edfio
import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import loadmat, savemat

from online_bci import limits
from online_bci.recordings.channels import GRAZ_2A_EEG, GRAZ_2A_EOG, GRAZ_2B_EOG
from online_bci.recordings.read import read_recording, read_recordings
from online_bci.recordings.recording import Block, Cue
from tests.recordings.makers import (
    NAMES,
    TWO_CUES,
    cues_of,
    make_raw,
    noise,
    refused,
    save,
    write_gdf,
)

FILES = ["a.edf", "a.bdf", "a.fif", "a.fif.gz", "a.vhdr", "a.set", "a.gdf"]


def write(path):
    if path.suffix == ".gdf":
        return write_gdf(path, noise(), NAMES, [(500, 769, 1), (2500, 770, 1)])
    return save(make_raw(), path)


@pytest.mark.parametrize("file", FILES)
def test_each_format_gives_microvolts_and_cues_in_silence(tmp_path, capsys, caplog, file):
    path = write(tmp_path / file)
    capsys.readouterr()
    recording = read_recording(path, require_cues=True)
    np.testing.assert_allclose(recording.signal, noise(), atol=0.05)
    assert recording.signal.dtype == np.float64 and recording.signal.flags.c_contiguous
    assert (recording.channels, recording.rate_hz, recording.path) == (NAMES, 250, path)
    assert recording.cues == (Cue(500, "left_hand"), Cue(2500, "right_hand"))
    assert not recording.simulated
    assert (capsys.readouterr().out, caplog.text) == ("", "")


@pytest.mark.parametrize("file", FILES)
def test_a_file_cut_anywhere_is_refused(tmp_path, file):
    path = write(tmp_path / file)
    data_file = path.with_suffix(".eeg") if file == "a.vhdr" else path
    whole = data_file.read_bytes()
    for size in (0, 3, 200, 1200, len(whole) // 2 + 1, len(whole) - 13):
        data_file.write_bytes(whole[:size])
        assert refused(path).startswith(str(path))


@pytest.mark.parametrize("file", [*FILES, "a.xdf", "a.mat", "a.docx", "a"])
def test_foreign_missing_and_empty_files_are_refused(tmp_path, file):
    path = tmp_path / file
    assert "no such file" in refused(path)
    path.touch()
    assert "is empty" in refused(path)
    path.write_bytes(np.random.default_rng(1).bytes(5000))
    assert refused(path).startswith(str(path))


def test_a_folder_and_an_array_are_refused(tmp_path):
    assert "is a folder" in refused(tmp_path)
    assert "cannot read a ndarray" in refused(noise())


def test_any_file_of_a_brainvision_set_will_do(tmp_path):
    header = save(make_raw([(2, "Stimulus/S  1"), (10, "Stimulus/S 12")]), tmp_path / "a.vhdr")
    for events in ("1=a,12=b", "S1=a,S 12=b", "Stimulus/S  1=a,Stimulus/S 12=b"):
        assert cues_of(header.with_suffix(".eeg"), events=events) == [(2, "a"), (10, "b")]
    header.with_suffix(".eeg").unlink()
    assert "a.eeg" in refused(header)


def test_edf_oddities(tmp_path, caplog):
    path = save(make_raw([(2, "XX"), (10, "rest")]), tmp_path / "a.edf")
    whole = path.read_bytes()
    path.write_bytes(whole.replace(b"\x14XX\x14", b"\x14F\xfc\x14"))
    assert cues_of(path, events="Fü=feet") == [(2, "feet"), (10, "rest")]
    path.write_bytes(whole.replace(b"\n", b"\r\n"))
    assert "text mode" in refused(path)
    path.write_bytes(whole[:236] + b"-1      " + whole[244:-10])
    assert read_recording(path).duration_s == 19
    assert "not closed properly" in caplog.text
    path.write_bytes(whole.replace(b"EDF+C", b"EDF+D"))
    assert read_recording(path).duration_s == 20
    path.write_bytes(whole.replace(b"EDF+C", b"EDF+D").replace(b"+19\x14", b"+59\x14"))
    assert "has pauses" in refused(path)


def test_eeglab_epochs_are_refused(tmp_path):
    epochs = mne.make_fixed_length_epochs(make_raw(()), 2, preload=True, verbose="error")
    epochs.export(tmp_path / "a.set", verbose="error")
    assert "epochs" in refused(tmp_path / "a.set")


@pytest.mark.parametrize(
    ("limit", "value", "words"),
    [
        ("MAX_CHANNELS", 2, "3 channels"),
        ("MIN_RATE_HZ", 300, "250 Hz"),
        ("MAX_RATE_HZ", 200, "250 Hz"),
        ("MAX_DURATION_S", 10, "hours"),
        ("MAX_VALUES", 100, "15,000 values"),
    ],
)
def test_limits_are_checked_before_loading(tmp_path, monkeypatch, limit, value, words):
    paths = [write(tmp_path / file) for file in ("a.edf", "a.gdf", "a.fif")]
    monkeypatch.setattr(limits, limit, value)
    monkeypatch.setattr(mne.io.BaseRaw, "get_data", None)
    for path in paths:
        assert words in refused(path)


def test_reading_keeps_no_second_copy(tmp_path):
    raw = make_raw(signal=noise(800, 25), names=GRAZ_2A_EEG + GRAZ_2A_EOG)
    path = save(raw, tmp_path / "long.fif")
    tracemalloc.start()
    size = read_recording(path).signal.nbytes
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.7 * size


def test_a_raw_object_is_read_and_left_alone():
    raw = make_raw(types="misc", first_samp=1234).crop(1)
    before = raw.get_data()
    assert cues_of(raw) == [(1, "left_hand"), (9, "right_hand")]
    np.testing.assert_array_equal(raw.get_data(), before)


def test_only_eeg_and_eog_are_kept():
    names = ("Counter", "EEG T3-REF", "VEOG", "Fp1", "pulse", "C3-A1", "C3-A2", "EX1")
    raw = make_raw(names=names, types=["eeg"] * 4 + ["ecg"] + ["eeg"] * 3)
    recording = read_recording(raw, eog_channels=["fp1", "EX1"])
    assert (recording.eeg, recording.eog) == (("T7", "C3-A1", "C3-A2"), ("VEOG", "Fp1", "EX1"))
    assert recording.source_channels == ("Counter", "T7", *names[2:])
    np.testing.assert_allclose(recording.signal, noise(n_channels=8)[:, [1, 2, 3, 5, 6, 7]])
    assert "no channel Fp2" in refused(raw, eog_channels=["Fp2"])
    assert "no EEG channel" in refused(make_raw(types="emg"))


def test_files_may_differ_in_rate_and_order():
    first, second = read_recordings([make_raw(), make_raw(names=NAMES[::-1], rate=512)])
    assert (first.cues[0].sample, second.cues[0].sample) == (500, 1024)
    assert second.channels == NAMES[::-1]


@given(
    wrong=st.sampled_from([1e-6, 1e-3, 1, 1e3, 1e6]),
    size=st.floats(0.1, 10),
    offset=st.floats(-180_000, 180_000),
    hum_hz=st.sampled_from([50, 60]),
)
def test_the_unit_is_inferred_under_offset_drift_and_hum(wrong, size, offset, hum_hz):
    time = np.arange(5000)[:, None] / 250
    signal = size * noise() + offset + 500 * time + 2000 * np.sin(2 * np.pi * hum_hz * time)
    signal[:, 1] = 187_500
    np.testing.assert_allclose(read_recording(make_raw(signal=signal * wrong)).signal, signal)


@pytest.mark.parametrize(("unit", "scale"), [(b"\xb5V", 1), (b"mV", 1e-3)])
def test_gdf_units_that_mne_reads_as_volts(tmp_path, caplog, unit, scale):
    path = write_gdf(tmp_path / "a.gdf", noise() * scale, NAMES, [(5, 769, 1)], unit, 100 * scale)
    np.testing.assert_allclose(read_recording(path).signal, noise(), atol=0.05)
    assert "rescaled" in caplog.text


def test_eog_may_be_in_another_unit_than_eeg():
    raw = make_raw(signal=noise() * [1, 1, 1e3], names=("C3", "C4", "EOG"))
    np.testing.assert_allclose(read_recording(raw).signal, noise())


def test_2a_layout(tmp_path):
    named = ("Fz", "C3", "Cz", "C4", "Pz")
    labels = [f"EEG-{name}" if name in named else "EEG" for name in GRAZ_2A_EEG]
    signal = noise(40, 25)
    signal[2000:2100] = np.nan
    events = [(0, 32766, 1), (0, 1072, 1), (2000, 32766, 1)]
    events += [(3000, 768, 1875), (3500, 771, 313), (5000, 768, 1875), (5000, 1023, 1875)]
    events += [(5500, 772, 313), (7000, 768, 1875), (7500, 769, 313)]
    path = write_gdf(tmp_path / "A04T.gdf", signal, [*labels, *GRAZ_2A_EOG], events)
    recording = read_recording(path, require_cues=True)
    assert (recording.eeg, recording.eog) == (GRAZ_2A_EEG, GRAZ_2A_EOG)
    np.testing.assert_allclose(recording.signal, signal, atol=0.05)
    rejected = Cue(5500, "tongue", rejected=True)
    assert recording.cues == (Cue(3500, "feet"), rejected, Cue(7500, "left_hand"))
    assert recording.blocks == (Block("eye_movements", 0, 2000),)
    assert recording.run_starts == (2000,)
    assert recording.codes[0] == ("768", 3)


@pytest.mark.parametrize("eye_tasks", [[], [(0, 1077, 400), (500, 1081, 400)]])
def test_2b_layout(tmp_path, eye_tasks):
    labels = ["EEG:C3", "EEG:Cz", "EEG:C4", *GRAZ_2B_EOG]
    events = [*eye_tasks, (1000, 768, 2000), (1750, 770, 313), (1875, 781, 1000)]
    recording = read_recording(write_gdf(tmp_path / "B.gdf", noise(20, 6), labels, events))
    assert (recording.eeg, recording.eog) == (NAMES, GRAZ_2B_EOG)
    assert recording.cues == (Cue(1750, "right_hand"),)
    assert recording.blocks == tuple(Block("eye_movements", s, s + n) for s, _, n in eye_tasks)


def bnci_file(path, n_channels, n_eye_runs):
    classes = np.array(["left hand", "right hand", "feet", "tongue"], dtype=object)
    run = {"X": noise(20, n_channels), "fs": 250, "classes": classes, "trial": [], "y": []}
    runs = [run] * n_eye_runs + [run | {"trial": [[251], [2251]], "y": [[2], [1]]}]
    runs[-1]["artifacts"] = [[0], [1]]
    savemat(path, {"data": np.array(runs, dtype=object)})
    return path


@pytest.mark.parametrize(
    ("n_channels", "blocks", "first_cue"),
    [
        (25, ["eyes_open", "eyes_closed", "eye_movements"], 15_750),
        (25, ["eye_movements"], 5750),
        (6, [], 1000),
    ],
)
def test_bnci_trials_point_at_the_start_and_not_the_cue(tmp_path, n_channels, blocks, first_cue):
    path = bnci_file(tmp_path / "A.mat", n_channels, len(blocks))
    recording = read_recording(path)
    rejected = Cue(first_cue + 2000, "left_hand", rejected=True)
    assert recording.cues == (Cue(first_cue, "right_hand"), rejected)
    assert recording.blocks == tuple(
        Block(b, 5000 * i, 5000 * i + 5000) for i, b in enumerate(blocks)
    )
    assert len(recording.run_starts) == len(blocks)
    assert "C3" in recording.eeg and len(recording.eog) == 3
    np.testing.assert_array_equal(recording.signal[-5000:], noise(20, n_channels))
    for events in ("1=a,2=b", "769=a,770=b"):
        assert [label for _, label in cues_of(path, events=events)] == ["b", "a"]


def test_other_matlab_files_are_refused(tmp_path):
    assert "neither the 25 channels" in refused(bnci_file(tmp_path / "a.mat", 15, 0))
    savemat(tmp_path / "a.mat", {"classlabel": [1, 2]})
    assert "--labels" in refused(tmp_path / "a.mat")
    savemat(tmp_path / "a.mat", {"data": noise()})
    assert "not a BNCI" in refused(tmp_path / "a.mat")


@pytest.mark.parametrize(
    ("file", "name", "kind", "idle"),
    [
        ("a.fif", "STI 014", "stim", 0),
        ("a.fif", "STI 014", "stim", 0xFF00),  # half the port is not connected
        ("a.fif", "Markers", "eeg", 0),
        ("a.edf", "Trigger", "stim", 0),
    ],
)
def test_cues_on_a_stim_channel(tmp_path, file, name, kind, idle):
    levels = np.full(5000, float(idle))
    levels[500:505] += 1
    levels[2500:3500] += 2
    signal = np.column_stack([noise(), levels * (1e6 if kind == "stim" else 1)])
    raw = make_raw((), signal, (*NAMES, name), ["eeg"] * 3 + [kind])
    recording = read_recording(save(raw, tmp_path / file), events="1=left_hand,2=right_hand")
    assert recording.cues == (Cue(500, "left_hand"), Cue(2500, "right_hand", duration_s=4))
    assert recording.channels == NAMES


def test_biosemi_status_bits_are_no_cues(tmp_path):
    status = np.full(5000, 0x1C0000)
    status[:250] |= 0x10000
    status[500:505] |= 769
    full = (-(2**23), 2**23 - 1)
    signals = [
        edfio.BdfSignal(noise()[:, 0], 250, label="A1", physical_dimension="uV"),
        edfio.BdfSignal(status, 250, label="Status", physical_range=full, digital_range=full),
    ]
    edfio.Bdf(signals).write(tmp_path / "a.bdf")
    assert read_recording(tmp_path / "a.bdf").codes == (("769", 1),)


def test_a_cue_that_is_both_annotation_and_trigger_counts_once():
    levels = np.zeros(5000)
    levels[501:2500], levels[2500:] = 769e6, 770e6
    raw = make_raw(
        TWO_CUES, np.column_stack([noise(), levels]), (*NAMES, "STI"), ["eeg"] * 3 + ["stim"]
    )
    assert read_recording(raw).cues == (Cue(500, "left_hand"), Cue(2500, "right_hand"))


def test_padding_is_missing_signal():
    signal = read_recording(make_raw([(19, "BAD_ACQ_SKIP", 1)])).signal
    assert np.isfinite(signal[:4750]).all() and np.isnan(signal[4750:]).all()


def test_a_set_of_files_that_was_renamed_or_parted_is_not_called_damaged(tmp_path):
    header = save(make_raw(), tmp_path / "a.vhdr")
    for suffix in (".vhdr", ".eeg", ".vmrk"):
        header.with_suffix(suffix).rename(tmp_path / f"b{suffix}")
    line = refused(tmp_path / "b.vhdr")
    assert "names a." in line and "DataFile" in line

    eeglab = save(make_raw(), tmp_path / "c.set")
    fields = {key: value for key, value in loadmat(eeglab).items() if not key.startswith("__")}
    savemat(eeglab, fields | {"data": "c.fdt"})
    assert "needs its data file c.fdt" in refused(eeglab)


@pytest.mark.parametrize("suffix", [".vhdr", ".set"])
def test_an_extension_that_mne_needs_in_lower_case(tmp_path, suffix):
    path = save(make_raw(), tmp_path / f"a{suffix}").rename(tmp_path / f"B{suffix.upper()}")
    assert f"rename it B{suffix}" in refused(path)


def test_a_missing_marker_file_is_named(tmp_path):
    header = save(make_raw(), tmp_path / "a.vhdr")
    header.with_suffix(".vmrk").unlink()
    assert "a.vmrk" in refused(header)
