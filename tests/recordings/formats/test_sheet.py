import pytest

from online_bci.recordings.formats.sheet import number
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
