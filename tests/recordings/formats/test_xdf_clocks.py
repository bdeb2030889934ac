"""Streams whose stamps are not on the clock that the recorder measured."""

import json
import struct

import numpy as np
import pytest

from online_bci.recordings.formats import xdf
from tests.recordings.makers import RATE, cues_of, eeg_stream, marker_stream, noise, write_xdf
from tests.support import run

UNIX_S = 1.7e9
MARKS = [(2 + 3.07 * i, ("left_hand", "right_hand")[i % 2]) for i in range(12)]
TIMES = np.arange(40 * RATE) / RATE


def offsets(seed, value=-15e-6, start=9000):
    jitter = np.random.default_rng(seed).normal(0, 2e-5, 9)
    return list(zip(start + 5.0 * np.arange(9), value + jitter, strict=True))


def streams(eeg_s, markers_s, eeg_offsets=None, marker_offsets=None):
    marks = [(markers_s - 100 + time, code) for time, code in MARKS]
    return (
        eeg_stream(noise(40), eeg_s + TIMES, offsets=eeg_offsets or offsets(0)),
        marker_stream(marks, offsets=marker_offsets or offsets(1)),
    )


def errors_s(path):
    times, labels = zip(*cues_of(path), strict=True)
    assert list(labels) == [label for _, label in MARKS]
    return np.abs(np.subtract(times, [time for time, _ in MARKS]))


def in_turns(path, marker_lead_s):
    """Put the chunks of `streams` in the order of a recorder that writes each half second."""
    data, place, chunks = path.read_bytes(), 4, []
    while place < len(data):
        stop = place + 5 + struct.unpack_from("<I", data, place + 1)[0]
        chunks.append(data[place:stop])
        place = stop
    eeg, marks = ([c for c in chunks if c[5:11] == struct.pack("<HI", 3, n)] for n in (1, 2))
    written = {chunk: (i + 1) / 2 for i, chunk in enumerate(eeg)}
    for chunk, (time, _) in zip(marks, MARKS, strict=True):
        written[chunk] = np.ceil((time + marker_lead_s) * 2) / 2 - marker_lead_s
    chunks.sort(key=lambda chunk: written.get(chunk, np.inf if chunk[5] == 6 else 0))
    path.write_bytes(b"XDF:" + b"".join(chunks))
    return path


@pytest.mark.parametrize(
    "marker_offsets",
    [offsets(1), offsets(2, 7000, 2000), offsets(3)[:4] + offsets(4, 9010, 15)[:5]],
    ids=["one computer", "two", "a restart"],
)
def test_unix_stamps_take_no_offset_of_the_lsl_clocks(tmp_path, caplog, marker_offsets):
    path = write_xdf(tmp_path / "a.xdf", *streams(UNIX_S, UNIX_S, None, marker_offsets))
    assert errors_s(path).max() < 0.005
    assert not caplog.text


def test_drift_is_not_extended_to_a_programs_own_clock(tmp_path):
    late = offsets(0, start=5e6), offsets(1, start=5e6)
    assert errors_s(write_xdf(tmp_path / "a.xdf", *streams(3, 3, *late))).max() < 0.005


def test_a_restarted_clock_that_shows_the_same_times_again(tmp_path):
    stamps = np.where(TIMES < 25, 50 + TIMES, 20 + TIMES)
    measured = [(50 + t, 8950) for t in range(0, 25, 5)] + [(20 + t, 8980) for t in (27, 32, 37)]
    eeg, marks = streams(0, 9000, measured)
    assert errors_s(write_xdf(tmp_path / "a.xdf", eeg | {"stamps": stamps}, marks)).max() < 0.005


@pytest.mark.parametrize(
    "starts",
    [(UNIX_S, 9000), (9000, UNIX_S), *((UNIX_S, UNIX_S + skew_s) for skew_s in (-3, 0, 2, 40))],
)
@pytest.mark.parametrize("marker_lead_s", [0.02, 0.25, 0.48])
def test_two_clocks_are_tied_by_the_order_in_the_file(tmp_path, caplog, starts, marker_lead_s):
    eeg, marks = streams(*starts)
    marks["hostname"] = "another computer"
    # The maker has one chunk size for a file, so two files give their chunks.
    by_one = write_xdf(tmp_path / "b.xdf", eeg, marks, chunk=1, footers=False).read_bytes()
    path = write_xdf(tmp_path / "a.xdf", eeg, marks, chunk=RATE // 2, footers=False)
    tag = struct.pack("<HI", 3, 2)
    data = path.read_bytes()
    path.write_bytes(data[: data.index(tag) - 5] + by_one[by_one.index(tag) - 5 :])
    differ = starts[0] != starts[1]
    assert errors_s(in_turns(path, marker_lead_s)).max() < (0.3 if differ else 0.005)
    assert ("on different clocks" in caplog.text) == differ


def test_inspect_says_why_no_marker_could_be_placed(tmp_path):
    path = write_xdf(tmp_path / "a.xdf", *streams(UNIX_S, 9000))
    assert "the EEG is on Unix time" in " ".join(run("inspect", path).stdout.split())
    assert "--labels" in json.loads(run("inspect", path, "--json").stdout)["why_no_cues"]


def test_markers_that_leave_the_clock_are_not_dropped_in_silence(tmp_path, caplog):
    eeg, marks = streams(9000, 9000)
    marks["stamps"][-3:] = UNIX_S + np.arange(3)
    assert len(cues_of(write_xdf(tmp_path / "a.xdf", eeg, marks))) == 9
    assert "3 of the 12 markers" in caplog.text


@pytest.mark.parametrize("file", ["openbci-a", "openbci-b", "openbci-dropouts"])
def test_labrecorders_own_order_ties_the_clocks(data, monkeypatch, file):
    def samples_of_codes():
        source = xdf.open_xdf(file, data / "xdf" / f"{file}.xdf", xdf.Hints())
        return np.array([mark.sample for mark in source.marks]) / source.rate_hz

    def on_unix_time(stream, samples):
        samples = synchronised(stream, samples)
        return samples._replace(stamps=samples.stamps + UNIX_S * (not stream.is_markers))

    true, synchronised = samples_of_codes(), xdf.synchronised
    monkeypatch.setattr(xdf, "synchronised", on_unix_time)
    assert np.abs(samples_of_codes() - true).max() < 0.2
