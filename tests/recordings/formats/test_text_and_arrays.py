"""BrainVision with its samples as text, and bare arrays."""

import numpy as np
import pytest
from scipy.io import savemat

from online_bci.recordings.read import read_recording
from tests.recordings.makers import NAMES, RATE, cues_of, noise, pulses, refused
from tests.support import assert_refused, run

SIGNAL = noise(4).round(2)
EVENTS = "1=left_hand,2=right_hand"


def write_text(folder, order, decimal=".", named=False, markers=True):
    rows = [[f"{value:g}".replace(".", decimal) for value in row] for row in SIGNAL]
    if named:
        rows = [["Name of it", *NAMES]] + [[str(i), *row] for i, row in enumerate(rows)]
    lines = zip(*rows, strict=True) if order == "VECTORIZED" else rows
    (folder / "a.dat").write_text("\r\n".join(map("  ".join, lines)) + "\r\n\r\n", "ascii")
    header = [
        *("Brain Vision Data Exchange Header File Version 2.0", "[Common Infos]", "Codepage=UTF-8"),
        *("DataFile=a.dat", "MarkerFile=a.vmrk", "DataFormat=ASCII", f"DataOrientation={order}"),
        *("NumberOfChannels=3", f"DataPoints={len(SIGNAL)}", "SamplingInterval=4000"),
        *("[ASCII Infos]", f"DecimalSymbol={decimal}", f"SkipLines={named:d}"),
        *(f"SkipColumns={named:d}", "[Channel Infos]"),
        *("Ch1=C3,,,µV", "Ch2=Cz,,0.5,µV", "Ch3=C4,,1"),
    ]
    if markers:
        (folder / "a.vmrk").write_text(
            "Brain Vision Data Exchange Marker File, Version 1.0\n[Marker Infos]\n"
            "Mk1=Stimulus,S  1,251,1,0\nMk2=Stimulus,S  2,751,1,0\n",
            "ascii",
        )
    (folder / "a.vhdr").write_text("\n".join(header), "utf-8")
    return folder / "a.vhdr"


@pytest.mark.parametrize("order", ["VECTORIZED", "MULTIPLEXED"])
@pytest.mark.parametrize(("decimal", "named"), [(".", False), (",", True)])
def test_brainvision_as_text(tmp_path, order, decimal, named):
    path = write_text(tmp_path, order, decimal, named)
    recording = read_recording(path)
    assert (recording.eeg, recording.rate_hz, recording.path) == (NAMES, RATE, path)
    np.testing.assert_allclose(recording.signal, SIGNAL * [1, 0.5, 1], atol=1e-4)
    assert cues_of(path, events=EVENTS) == [(1, "left_hand"), (3, "right_hand")]


@pytest.mark.parametrize("order", ["VECTORIZED", "MULTIPLEXED"])
def test_faults_of_text_are_named(tmp_path, order):
    path, data = write_text(tmp_path, order, markers=False), tmp_path / "a.dat"
    assert "a.vmrk is missing" in refused(path)
    whole = data.read_bytes()
    data.write_bytes(whole[:-500])
    assert "cut short" in refused(path)
    data.write_bytes(b"x" + whole)
    assert "line 1 of a.dat" in refused(path)
    data.unlink()
    assert "names a.dat" in refused(path)


@pytest.mark.parametrize("turned", [False, True])
def test_a_matrix_with_a_trigger_and_a_rate(tmp_path, turned):
    signal, path = np.column_stack([np.arange(5000) / RATE, noise()]), tmp_path / "a.mat"
    trigger = pulses((500, 1), (2500, -1), width=1000)
    savemat(path, {"y": signal.T if turned else signal, "trig": trigger, "fs": RATE})
    np.testing.assert_allclose(read_recording(path).signal, noise())
    assert cues_of(path, events="1=feet,-1=rest") == [(2, "feet"), (10, "rest")]
    names = np.array(["time", *NAMES], dtype=object)
    savemat(path, {"data": signal, "labels": trigger, "srate": RATE, "ch_names": names})
    assert read_recording(path).eeg == NAMES
    savemat(path, {"y": signal, "trig": trigger})
    assert "y, trig and fs" in refused(path)


def test_numpy_files_are_told_the_ways_in(tmp_path):
    np.savez(tmp_path / "a.npz", X=np.zeros((8, 3, 500)), y=np.array([{}] * 8))
    assert_refused(run("inspect", tmp_path / "a.npz"), "X: 8 × 3 × 500, y: 8")
    np.save(tmp_path / "a.npy", noise())
    assert all(words in refused(tmp_path / "a.npy") for words in ("5000 × 3", "table", "Recording"))
