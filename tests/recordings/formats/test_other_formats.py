"""Files that MNE misreads or does not read, and those that it reads beyond the common ones."""

import struct
import subprocess
import sys
from pathlib import Path

import edfio
import h5py
import mne
import numpy as np
import pytest
from scipy.io import savemat

from online_bci import limits
from online_bci.calibration.sources import recordings_of
from online_bci.recordings.formats import matlab
from online_bci.recordings.read import read_recording
from online_bci.recordings.related_files import files_drawn_in, is_recording_name
from tests.recordings.makers import (
    NAMES,
    TWO_CUES,
    cues_of,
    make_raw,
    noise,
    pulses,
    refused,
    save,
    write_bci2000,
    write_berlin,
    write_gdf2,
)

SIDES = "1=left_hand,2=right_hand"
EEG = dict(zip(NAMES, noise().T, strict=True))


def wave(rate_hz):
    return 50 * np.sin(2 * np.pi * 8 * np.arange(20 * rate_hz) / rate_hz)


def write_edf(path, channels, notes=()):
    """`channels` maps labels to 20 s of signal. Whole numbers are stored as they are."""
    is_bdf = path.suffix == ".bdf"
    kind, top = (edfio.BdfSignal, 2**23) if is_bdf else (edfio.EdfSignal, 2**15)

    def signal(label, values):
        exact = {"physical_range": (-top, top - 1)} if np.all(values % 1 == 0) else {}
        return kind(values, len(values) / 20, label=label, physical_dimension="uV", **exact)

    notes = [edfio.EdfAnnotation(time_s, None, text) for time_s, text in notes] or None
    signals = [signal(*channel) for channel in channels.items()]
    (edfio.Bdf if is_bdf else edfio.Edf)(signals, annotations=notes).write(path)
    return path


@pytest.mark.parametrize("file", ["a.edf", "a.bdf", "a.gdf"])
def test_the_eeg_keeps_its_rate_among_faster_and_slower_channels(tmp_path, caplog, file):
    trigger = pulses((15_001, 771), n=20_000)  # shorter than one sample of the EEG
    channels = {"EMG": wave(1000), **EEG, "EOG": wave(50), "Trigger": trigger}
    if file == "a.gdf":
        path = write_gdf2(tmp_path / file, channels, [(2, 769), (10, 770)], b"2.10", 0, 1000)
    else:
        path = write_edf(tmp_path / file, channels, TWO_CUES)
    recording = read_recording(path)
    assert (recording.rate_hz, recording.channels) == (250, (*NAMES, "EOG"))
    np.testing.assert_allclose(recording.signal[:, :3], noise(), atol=0.01)
    np.testing.assert_allclose(recording.signal[250:-250, 3], wave(250)[250:-250], atol=0.5)
    assert cues_of(path) == [*TWO_CUES, (15, "feet")]
    assert "rescaled" not in caplog.text


@pytest.mark.parametrize(("version", "tags"), [(b"2.10", 0), (b"2.10", 1), (b"2.51", 2)])
def test_gdf_2(tmp_path, version, tags):
    path = write_gdf2(tmp_path / "a.gdf", EEG, [(2, 769), (10, 770)], version, tags)
    np.testing.assert_allclose(read_recording(path).signal, noise(), atol=1e-4)
    assert cues_of(path) == list(TWO_CUES)
    path.write_bytes(path.read_bytes()[:-3])
    assert "cut short" in refused(path)


def test_a_gdf_that_was_left_open(tmp_path, caplog):
    path = write_gdf2(tmp_path / "a.gdf", EEG)
    whole = path.read_bytes()
    path.write_bytes(whole[:236] + struct.pack("<q", -1) + whole[244:-100])
    assert read_recording(path).duration_s == 19 and "not closed" in caplog.text


def test_emotivs_edf(tmp_path):
    marks = {"MarkerIndex": [(500, 1), (2500, 2), (4000, 3)], "MarkerType": [(500, 1), (4000, 1)]}
    marks |= {"MarkerValueInt": [(500, 1), (2500, 2)], "MARKER_HARDWARE": [(3000, 2)]}
    quality = dict.fromkeys(("RAW_CQ", "CQ_C3", "CQ_Overall", "EQ_C3", "POW_C3_Theta"), wave(250))
    channels = EEG | quality | {label: pulses(*each) for label, each in marks.items()}
    path = write_edf(tmp_path / "a.edf", channels)
    path.write_bytes(b"20160817" + path.read_bytes()[8:])
    assert read_recording(path).channels == NAMES
    assert cues_of(path, events=SIDES) == list(TWO_CUES)
    assert cues_of(path, events=SIDES, markers="MARKER_HARDWARE") == [(12, "right_hand")]


def test_a_bdf_under_the_other_extension(tmp_path):
    path = save(make_raw(), tmp_path / "a.bdf").rename(tmp_path / "a.edf")
    assert cues_of(path.rename(tmp_path / refused(path).split()[-1])) == list(TWO_CUES)


@pytest.mark.parametrize("idle", [0, 0xFE00, 0x1CFE00, -0x640200])
def test_a_button_on_a_high_line_is_no_part_of_a_code(tmp_path, idle):
    status = idle + pulses((500, 1), (2500, 2), width=3) + pulses((450, 256), (900, 256), width=99)
    path = write_edf(tmp_path / "a.bdf", EEG | {"Status": status})
    assert read_recording(path).codes == (("1", 1), ("2", 1))


def test_bipolar_inputs_are_no_eeg_unless_a_model_was_fitted_on_them():
    raw = make_raw(names=("C3", "BIP1", "BIP24", "VEO"))
    assert read_recording(raw).channels == ("C3", "VEO")
    assert recordings_of(raw, needed_channels=["C3", "BIP1"])[0].eeg == ("C3", "BIP1")
    only = make_raw(names=("BIP1", "BIP2"))
    assert "--channel-names" in refused(only)
    assert read_recording(only, channel_names=["C3", "C4"]).eeg == ("C3", "C4")


@pytest.mark.parametrize("file", ["run-epo.fif", "run.fif.gz"])
def test_mnes_epochs_are_not_called_damaged(tmp_path, file):
    epochs = mne.make_fixed_length_epochs(make_raw(()), 2, preload=True, verbose="error")
    epochs.save(tmp_path / file, verbose="error")
    assert refused(tmp_path / file).endswith("is cut into epochs; give the continuous recording")


@pytest.mark.parametrize("gain", ["0.05", "0.05muV", "5e-5mV"])
def test_bci2000(tmp_path, caplog, gain):
    counts = np.rint(noise() / 0.05) + 7
    levels = pulses((500, 1), (2500, 200), width=1000)
    states = {"TargetCode": pulses((50, 1)), "StimulusCode": levels}
    path = write_bci2000(tmp_path / "a.dat", counts, states, gain)
    recording = read_recording(path, events="1=a,200=b")
    np.testing.assert_allclose(recording.signal, noise(), atol=0.03)
    assert [(c.sample, c.label, c.duration_s) for c in recording.cues] == [
        (500, "a", 4),
        (2500, "b", 4),
    ]
    assert (recording.channels, recording.rate_hz, caplog.text) == (NAMES, 250, "")
    assert cues_of(path, events="1=a", markers="TargetCode") == [(0.2, "a")]


def test_bci2000_with_targets_only_and_cut_short(tmp_path, caplog):
    states = {"StimulusCode": pulses(), "TargetCode": pulses((500, 1), (2500, 2))}
    path = write_bci2000(tmp_path / "a.dat", noise() * 20, states, names=())
    whole = path.read_bytes()
    path.write_bytes(whole[:-3])
    assert cues_of(path, events=SIDES) == list(TWO_CUES) and "not closed" in caplog.text
    assert read_recording(path).channels == ("1", "2", "3")
    path.write_bytes(whole[:200])
    assert "cut short" in refused(path)
    path.write_bytes(b"another program's" * 100)
    assert "damaged" not in refused(path)


def test_competition_iii_iva_with_its_unlabelled_trials(tmp_path):
    names = np.array(["right", "foot"], dtype=object)
    mrk = {"pos": [501, 1501, 2501, 3501], "y": [1, 2, np.nan, np.nan], "className": names}
    path = write_berlin(tmp_path / "aa.mat", np.rint(noise() * 10), mrk)
    recording = read_recording(path, require_cues=True)
    np.testing.assert_allclose(recording.signal, noise(), atol=0.051)
    assert cues_of(path) == [(2, "right_hand"), (6, "feet"), (10, None), (14, None)]
    savemat(labels := tmp_path / "true.mat", {"true_y": [1, 2, 2, 1], "test_idx": [3, 4]})
    assert cues_of(path, labels=labels)[2:] == [(10, "feet"), (14, "right_hand")]
    assert "--labels" in refused(labels)


def test_competition_iv_1(tmp_path):
    classes = np.array(["left", "foot"], dtype=object)
    mrk = {"pos": [501, 2501], "y": [1, -1]}
    path = write_berlin(tmp_path / "a.mat", noise() * 10, mrk, classes=classes)
    assert cues_of(path) == [(2, "feet"), (10, "left_hand")]
    assert cues_of(path, events="-1=a,1=b") == [(2, "b"), (10, "a")]
    assert cues_of(write_berlin(path, noise() * 10, None, classes=classes)) == []


def test_limits_hold_before_loading(tmp_path, monkeypatch):
    paths = [
        write_berlin(tmp_path / "a.mat", noise(), None),
        write_bci2000(tmp_path / "a.dat", noise(), {"StimulusCode": pulses()}),
        write_gdf2(tmp_path / "a.gdf", EEG),
    ]
    asked, load = [], matlab.load_variables
    monkeypatch.setattr(matlab, "load_variables", lambda *a: asked.extend(a[1]) or load(*a))
    monkeypatch.setattr(np, "fromfile", None)
    monkeypatch.setattr(limits, "MAX_VALUES", 100)
    assert all("15,000 values" in refused(path) for path in paths)
    assert asked == ["nfo"]


def test_labels_in_matlab_7_3(tmp_path):
    with h5py.File(path := tmp_path / "labels.mat", "w", userblock_size=512) as file:
        file.create_dataset("classlabel", data=[[2.0, 1.0]]).attrs["MATLAB_class"] = np.bytes_(
            "double"
        )
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert cues_of(make_raw([(2, 783), (9, 783)]), labels=path) == [
        (2, "right_hand"),
        (9, "left_hand"),
    ]
    assert "--labels" in refused(path)


@pytest.mark.parametrize("dtype", ["<i2", "<i4"])
def test_neuroscan_whose_header_does_not_tell_a_samples_width(tmp_path, dtype):
    head, samples = bytearray(900 + 75 * 3), np.rint(noise() * 10).astype(dtype).tobytes()
    head[:11], head[225:243] = b"Version 3.0", b"01/01/20\0\00010:00:00"
    struct.pack_into("<H4xH", head, 370, 3, 250)
    struct.pack_into("<i", head, 886, len(head) + len(samples))
    for i, name in enumerate(NAMES):
        struct.pack_into("<10s9xff32xf8xf", head, 900 + 75 * i, name.encode(), i, i * i, 20.48, 1)
    (path := tmp_path / "a.cnt").write_bytes(head + samples + struct.pack("<Bii", 2, 0, 0))
    np.testing.assert_allclose(read_recording(path).signal, noise(), atol=0.051)
    path.write_bytes(head + samples[:9000])
    assert "cut short" in refused(path)


def test_a_format_that_only_mne_knows(tmp_path):
    settings = "elec_names=[C3,Cz,C4]\nstart_ts=2020-01-01 00:00:00.000\nsample_freq=250\n"
    settings += "conversion_factor=0.1\nnum_channels=3\nnum_samples=5000\n"
    (tmp_path / "a.head").write_text(settings, "utf-8")
    np.rint(noise() * 10).astype("<i2").tofile(path := tmp_path / "a.data")
    np.testing.assert_allclose(read_recording(path).signal, noise(), atol=0.051)
    assert is_recording_name(path) and files_drawn_in(path) == [tmp_path / "a.head"]


def test_a_library_that_mne_lacks_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "antio", None)
    (tmp_path / "a.cnt").write_bytes(b"RIFF" + bytes(2000))
    assert refused(tmp_path / "a.cnt").endswith("pip install antio")


def test_names_of_recordings():
    yes = ["a.XDF", "a.fif.gz", "a.ahdr", "a.cnt", "a.dat", "OpenBCI-RAW.txt", "steve.csv"]
    no = ["a.eeg", "a.fdt", "a.bci", "s_events.tsv", "a-eve.txt", "a-epo.fif", "README.txt"]
    assert [name for name in yes + no if is_recording_name(Path(name))] == yes
    code = "import sys, online_bci.recordings.related_files; sys.exit('mne' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_files_that_a_header_draws_in(tmp_path):
    header = save(make_raw(), tmp_path / "a.vhdr")
    assert {file.name for file in files_drawn_in(header)} == {"a.eeg", "a.vmrk"}
    assert header in files_drawn_in(tmp_path / "a.eeg")
    header.write_bytes(header.read_bytes().replace(b"=a.eeg", b"=../b.eeg"))
    assert tmp_path / "../b.eeg" in files_drawn_in(header)
    savemat(tmp_path / "c.set", {"EEG": {"data": "../d.fdt"}})
    assert files_drawn_in(tmp_path / "c.set") == [tmp_path / "../d.fdt"]


def test_fieldtrips_continuous_data(tmp_path):
    data = {"label": np.array(NAMES, dtype=object), "fsample": 250.0, "trial": noise().T}
    savemat(tmp_path / "a.mat", {"data": data | {"time": np.arange(5000) / 250}})
    recording = read_recording(tmp_path / "a.mat")
    assert (recording.channels, recording.rate_hz) == (NAMES, 250)
    np.testing.assert_allclose(recording.signal, noise())


def test_muscles_at_another_rate_are_no_eeg_even_if_they_are_more(tmp_path, caplog):
    muscles = dict.fromkeys(("FDI", "APB", "ADM", "ECR"), wave(1000))
    recording = read_recording(write_edf(tmp_path / "a.edf", muscles | EEG, TWO_CUES))
    assert (recording.rate_hz, recording.channels) == (250, NAMES)
    assert "FDI, APB, ADM, ECR at another rate" in caplog.text


def test_a_dat_file_is_read_through_the_header_beside_it(tmp_path):
    header = save(make_raw(), tmp_path / "a.vhdr")
    header.write_bytes(header.read_bytes().replace(b"a.eeg", b"a.dat"))
    assert cues_of((tmp_path / "a.eeg").rename(tmp_path / "a.dat")) == list(TWO_CUES)
