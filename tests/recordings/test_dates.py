"""The day on which a file says that it was recorded."""

import struct
from datetime import UTC, datetime

import mne
import numpy as np
import pytest

from online_bci import read_recording
from online_bci.recordings.formats.edf import _gdf_date


@pytest.mark.parametrize(
    ("when", "date"),
    [
        (datetime(2024, 2, 29, 23, 59, tzinfo=UTC), "2024-02-29"),
        (datetime(1985, 1, 1, tzinfo=UTC), None),
        (datetime(1970, 1, 1, tzinfo=UTC), None),
        (None, None),
    ],
)
def test_a_stand_in_for_an_unknown_date_is_no_date(when, date):
    signal = np.random.default_rng(0).normal(0, 1e-5, (2, 500))
    raw = mne.io.RawArray(signal, mne.create_info(["C3", "C4"], 100.0, "eeg"), verbose="error")
    assert read_recording(raw.set_meas_date(when)).date == date


@pytest.mark.parametrize(("days", "date"), [(719529 + 18262, "2020-01-01"), (0, None)])
def test_gdf_2_counts_days_from_the_year_0(tmp_path, days, date):
    (path := tmp_path / "a.gdf").write_bytes(b"GDF 2.20".ljust(168) + struct.pack("<II", 9, days))
    assert _gdf_date(path) == date  # Unix time begins on day 719529


def test_real_files(data):
    dates = {"gdf/biosig-sample.gdf": "2007-03-02", "xdf/openbci-a.xdf": "2022-04-07"}
    assert {name: read_recording(data / name).date for name in dates} == dates
