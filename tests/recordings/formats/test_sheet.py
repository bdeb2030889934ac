import numpy as np
import pytest

from online_bci.recordings.formats.sheet import number
from online_bci.recordings.read import read_recording
from online_bci.recordings.text import Row, numbers


@pytest.mark.parametrize(
    ("cell", "decimal", "value"),
    [
        ("1,5", ",", 1.5),
        ("1,234.5", ".", 1234.5),
        ("+1.234,5", ",", 1234.5),
        ("−1 234,5", ",", -1234.5),
        ("1’234.5", ".", 1234.5),
    ],
)
def test_tables_of_cues_and_of_samples_read_numbers_alike(cell, decimal, value):
    assert number(cell, decimal) == value
    assert numbers("cues.csv", [Row(1, (cell,))], 0) == [value]


@pytest.mark.parametrize("cell", ["2500", "2500.0", "2,500", "2.500", "2,500.000", "2.500,000"])
def test_a_sample_number_may_have_either_thousands_separator(cell):
    assert numbers("cues.csv", [Row(1, (cell,))], 0, whole=True) == [2500]


@pytest.mark.parametrize(
    ("cells", "values", "is_doubted"),
    [
        (["375.000", "1375.000"], [375, 1375], False),
        (["375,000", "1375,000"], [375, 1375], False),
        (["375.000", "875.000"], [375, 875], True),
        (["375.000", "1.250.000"], [375_000, 1_250_000], False),
        (["750", "1.000", "375.000"], [750, 1000, 375_000], True),
        (["1,250", "375,000"], [1250, 375_000], True),
    ],
)
def test_the_whole_table_decides_what_a_mark_means(caplog, cells, values, is_doubted):
    assert numbers("cues.csv", [Row(1, (cell,)) for cell in cells], 0, whole=True) == values
    assert ("decimals or thousands" in caplog.text) == is_doubted


def test_another_column_settles_the_decimal_mark(caplog):
    rows = [Row(1, ("375.000", "0.5")), Row(2, ("875.000", "0.5"))]
    assert numbers("cues.csv", rows, 0, whole=True) == [375, 875]
    assert caplog.text == ""


@pytest.mark.parametrize(
    ("first", "value", "is_doubted"),
    [("375.000", 375, True), ("0.125", 375, False), ("1.234,5", 375_000, False)],
)
def test_points_in_a_table_whose_times_have_commas(tmp_path, caplog, first, value, is_doubted):
    rows = (f"{i / 250}".replace(".", ",") + f";{'375.000' if i else first}" for i in range(500))
    lines = (f"{row};{i * 37 % 23};{i * 41 % 29}" for i, row in enumerate(rows))
    (tmp_path / "run.csv").write_text("\n".join(["time;C3;Cz;C4", *lines]))
    np.testing.assert_array_equal(read_recording(tmp_path / "run.csv").signal[1:, 0], value)
    assert ("375.000" in caplog.text) == is_doubted
