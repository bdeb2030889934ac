"""XDF files with stretches of zeros or garbage, against the same files undamaged."""

import logging
import re
import struct
from pathlib import Path

import numpy as np
import pytest
import pyxdf

from online_bci.recordings.read import read_recording
from tests.recordings.makers import eeg_stream, marker_stream, noise, refused, write_xdf

OURS = Path(__file__).parents[2] / "acquisition" / "format-1.xdf"
OPENBCI = "1=rest,2=left_hand,3=right_hand"
PAGE = 4096


def damaged(whole, folder, *stretches):
    """A copy of the bytes `whole`, overwritten by each (place, bytes)."""
    data = bytearray(whole)
    for place, filling in stretches:
        data[place : place + len(filling)] = filling[: len(data) - place]
    (folder / "damaged.xdf").write_bytes(data)
    return folder / "damaged.xdf"


def random_stretches(seed, first, size):
    rng = np.random.default_rng(seed)
    for _ in range(rng.integers(1, 4)):
        length = int(rng.choice([300, 512, PAGE, 3 * PAGE]))
        place = size - length if rng.random() < 0.1 else int(rng.integers(first, size))
        yield place, bytes(length) if rng.random() < 0.5 else rng.bytes(length)


def true_rows(recording, whole):
    """For each row that holds signal, the row of `whole` with the same values."""
    known = {row.tobytes(): i for i, row in enumerate(whole.signal)}
    present = np.flatnonzero(np.isfinite(recording.signal[:, 0]))
    assert all(recording.signal[row].tobytes() in known for row in present), "damage passed"
    return present, np.array([known[recording.signal[row].tobytes()] for row in present])


def n_whole_by_pyxdf(path, whole_path):
    def rows(file):
        streams, _ = pyxdf.load_xdf(file, synchronize_clocks=False, dejitter_timestamps=False)
        eeg = max(streams, key=lambda stream: len(stream["time_stamps"]))
        return {row.tobytes() for row in eeg["time_series"]}

    logging.disable()
    try:
        with np.errstate(all="ignore"):
            return len(rows(path) & rows(whole_path))
    except (struct.error, KeyError, MemoryError, OverflowError, SyntaxError, ValueError):
        return 0
    finally:
        logging.disable(logging.NOTSET)


@pytest.mark.parametrize("boundaries", [True, False])
@pytest.mark.parametrize("seed", range(40))
def test_our_recording_keeps_all_that_is_whole_in_its_place(tmp_path, caplog, seed, boundaries):
    data = OURS.read_bytes()
    if not boundaries:
        data, count = re.subn(rb"(?s)\x01\x12\x05\x00.{16}", b"", data)
        assert count == 2
    stretches = list(random_stretches(seed, 4000, len(data)))
    whole, recording = read_recording(OURS), read_recording(damaged(data, tmp_path, *stretches))
    present, truth = true_rows(recording, whole)
    np.testing.assert_array_equal(present, truth)
    # A sample has 25 bytes. Each stretch may also take the rest of a chunk of 100, and a margin.
    assert len(whole.signal) - len(present) <= sum(len(s) / 25 + 115 for _, s in stretches)
    assert set(recording.cues) <= set(whole.cues)
    ends = {(block.kind, block.start): block.stop for block in whole.blocks}
    assert all(block.stop <= ends[block.kind, block.start] for block in recording.blocks)
    if n_inside := len(recording.signal) - len(present):
        assert f"lost {n_inside / 100:.2f} s of EEG at" in caplog.text
    if len(present) < len(whole.signal) or recording.cues != whole.cues:
        assert re.search("is damaged|was cut off", caplog.text)


@pytest.mark.parametrize("file", ["openbci-a", "openbci-dropouts", "clock_resets"])
@pytest.mark.parametrize("seed", range(3))
def test_labrecorders_files_give_what_pyxdf_gives_and_no_more_than_is_true(
    data, tmp_path, file, seed
):
    path = data / "xdf" / f"{file}.xdf"
    stretches = list(random_stretches(seed, 20_000, path.stat().st_size))
    copy = damaged(path.read_bytes(), tmp_path, *stretches)
    whole, recording = (read_recording(each, events=OPENBCI) for each in (path, copy))
    present, truth = true_rows(recording, whole)
    assert len(present) >= n_whole_by_pyxdf(copy, path) - 10 * len(stretches)
    assert len(present) > 0.95 * np.isfinite(whole.signal[:, 0]).sum()
    assert len(recording.cues) >= len(whole.cues) - len(stretches)
    missing = np.isnan(recording.signal[:, 0])
    for cue in (cue for cue in recording.cues if not missing[cue.sample]):
        row = truth[np.searchsorted(present, cue.sample)]
        off = min(abs(row - true.sample) for true in whole.cues if true.label == cue.label)
        # The stamps of the next 2 s tell how late a burst of samples came.
        assert off <= (20 if missing[cue.sample : cue.sample + 250].any() else 1)


def test_one_zeroed_page_moves_no_cue_of_a_real_recording(data, tmp_path):
    path = data / "xdf" / "openbci-a.xdf"
    copy = damaged(path.read_bytes(), tmp_path, (272 * PAGE, bytes(PAGE)))
    whole, recording = (read_recording(each, events=OPENBCI) for each in (path, copy))
    present, truth = true_rows(recording, whole)
    assert 0.45 < (len(whole.signal) - len(present)) / 125 < 1.1
    # This file's footer counts one sample too few.
    np.testing.assert_allclose(present, truth, rtol=0, atol=1)
    for cue, true in zip(recording.cues, whole.cues, strict=True):
        assert cue.label == true.label and abs(cue.sample - true.sample) <= 1


def test_the_warning_says_how_much_was_lost_and_where(tmp_path, caplog):
    recording = read_recording(damaged(OURS.read_bytes(), tmp_path, (14 * PAGE, bytes(PAGE))))
    missing = np.flatnonzero(np.isnan(recording.signal[:, 0]))
    seconds = f"{len(missing) / 100:.2f} s of EEG at {missing[0] / 100:.1f} to"
    assert f"is damaged; read what is whole, and lost {seconds}" in caplog.text
    assert "amplifier's link" not in caplog.text
    assert [cue.sample for cue in recording.cues] == [1100, 1600, 2400]


@pytest.mark.parametrize("filling", [bytes(PAGE), b"\x77" * PAGE])
@pytest.mark.parametrize("stamp_every", [1, 5000, 1000])
@pytest.mark.parametrize("place", [10_000, 31_000, 50_000])  # the last two hit some chunks' heads
def test_long_chunks_and_samples_without_stamps(tmp_path, filling, stamp_every, place):
    streams = marker_stream([(2, "feet"), (18, "rest")]), eeg_stream()
    path = write_xdf(tmp_path / "a.xdf", *streams, chunk=1000, stamp_every=stamp_every)
    recording = read_recording(damaged(path.read_bytes(), tmp_path, (place, filling)))
    missing = np.isnan(recording.signal[:, 0])
    np.testing.assert_array_equal(recording.signal[~missing], noise()[~missing])
    assert PAGE / 33 < missing.sum() < (200 if place == 10_000 else 1200)
    assert [cue.sample for cue in recording.cues] == [500, 4500]


def test_a_trial_does_not_take_the_end_or_the_drop_of_a_lost_one(tmp_path, caplog):
    marks = [(1, "feet"), (4, "trial_end"), (5, "lost"), (6, "trial_dropped"), (7, "feet")]
    marks += [(10, "gone"), (11, "gone"), (14, "trial_end"), (15, "feet"), (18, "trial_end")]
    ours = "<online_bci><classes><class>feet</class></classes></online_bci>"
    path = write_xdf(tmp_path / "a.xdf", marker_stream(marks, desc=ours), eeg_stream(), chunk=1)
    data = path.read_bytes()
    stretches = [(found.start() - 30, bytes(34)) for found in re.finditer(b"lost|gone", data)]
    recording = read_recording(damaged(data, tmp_path, *stretches))
    assert [(cue.sample, cue.duration_s) for cue in recording.cues] == [(250, 3), (3750, 3)]
    assert "lost 3 markers of 'cues' within 4.0 to 6.0 s, 7.0 to 14.0 s" in caplog.text


def test_a_trigger_that_rose_within_the_damage_gives_no_late_cue(tmp_path):
    levels = np.zeros(5000)
    levels[1010:1500], levels[3000:3500] = 769, 770
    eeg = eeg_stream(np.column_stack([levels, noise()]), labels=("Trig1", "C3", "Cz", "C4"))
    data = write_xdf(tmp_path / "a.xdf", eeg).read_bytes()
    place = data.index(noise()[1000].tobytes())
    recording = read_recording(damaged(data, tmp_path, (place, bytes(PAGE))))
    assert [cue.sample for cue in recording.cues] == [3000]


def test_an_amplifiers_own_zeros_are_no_damage(tmp_path, caplog):
    signal = noise()
    signal[1000:2000] = 0
    path = write_xdf(tmp_path / "a.xdf", marker_stream(), eeg_stream(signal))
    np.testing.assert_array_equal(read_recording(path).signal, signal)
    assert caplog.text == ""


def test_a_file_whose_descriptions_are_lost_is_refused(tmp_path):
    assert "no EEG is left" in refused(damaged(OURS.read_bytes(), tmp_path, (600, bytes(300))))
