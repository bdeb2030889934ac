import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from online_bci import limits
from online_bci.recordings.formats import table
from online_bci.recordings.read import read_recording
from tests.recordings import table_makers as made
from tests.recordings.makers import NAMES, followed, refused
from tests.recordings.table_makers import MUSE, eeg

EIGHT = tuple("12345678")
CUES = [(100, "a"), (500, "b")]


@pytest.fixture
def file(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "run.csv").write_bytes(text.encode(encoding))
        return tmp_path / "run.csv"

    return write


def check(path, channels=NAMES, hz=250, cues=CUES, **options):
    recording = read_recording(path, events="1=a,2=b", **options)
    assert (recording.channels, recording.rate_hz) == (channels, hz)
    np.testing.assert_allclose(recording.signal, eeg(len(channels)))
    assert [(cue.sample, cue.label) for cue in recording.cues] == cues
    return recording


@pytest.mark.parametrize(
    ("text", "channels", "rate_hz", "cues"),
    [
        (made.openbci, EIGHT, 250, CUES),
        (made.old_openbci, EIGHT, 250, []),
        (lambda: made.old_openbci(stated=False, n_times=1), EIGHT, 250, []),
        (lambda: made.old_openbci(n_channels=4, stated=False, n_times=0), EIGHT[:4], 250, []),
        (made.brainflow, EIGHT, 250, CUES),
        (lambda: made.brainflow(width=19, first=0), EIGHT, 250, CUES),
        (lambda: made.brainflow(width=8, n_channels=4, rate=256), MUSE, 256, CUES),
        (lambda: made.brainflow(width=8, n_channels=4), EIGHT[:4], 250, CUES),
        (made.unicorn, EIGHT, 250, CUES),
        (made.emotiv, ("AF3", "T7", "Pz"), 128, CUES),
        (made.mind_monitor, MUSE, 256, CUES),
        (made.muse_lsl, MUSE, 256, CUES),
        (made.openvibe, NAMES, 250, CUES),
        (made.plain, NAMES, 250, CUES),
        (
            lambda: made.plain(headings="Time (ms),C3,Cz,C4,y", time=lambda i: 4 * i),
            NAMES,
            250,
            CUES,
        ),
    ],
)
def test_each_makers_table(file, caplog, text, channels, rate_hz, cues):
    check(file(text()), channels, rate_hz, cues)
    assert caplog.text == ""


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: text.replace(",", "\t").replace("\n", "\r\n"),
        lambda text: text.replace(",", "  "),
        lambda text: text.replace("\n", "\r"),
        lambda text: text.replace("\n", ",\n\n"),
        lambda text: "sep=,\nMy study, day 2\n\n" + text.replace("-", "−"),
        lambda text: "# " + text,
        lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text),
        lambda text: re.sub(r"(?m)^(?=.)", ",", text),
        lambda text: text.replace("label\n", "label\ns,uV,uV,uV,-\n"),
        lambda text: text.replace("\n2.0,", "\n# a note\ntime,C3,Cz,C4,label\n2.0,"),
        lambda text: text.replace("C3,", "C3 (µV),"),
    ],
)
def test_as_people_and_spreadsheets_save_them(file, change):
    for encoding in ("utf-8-sig", "utf-16"):
        check(file(change(made.plain()), encoding))


@pytest.mark.parametrize("first_cue", [100, 5000])
@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1252", ("Füße", "Föße")),
        ("gbk", ("左手", "右手")),
        ("cp1251", ("лево", "ноги")),
        ("shift_jis", ("左", "掌")),
    ],
)
def test_classes_in_a_windows_code_page_stay_apart(file, caplog, encoding, words, first_cue):
    labels = {first_cue + 1000 * i: words[i % 2] for i in range(4)}
    signal = np.random.default_rng(0).normal(0, 10, (10_000, 2))
    rows = (f"{i / 250},{a:.2f},{b:.2f},{labels.get(i, '')}\n" for i, (a, b) in enumerate(signal))
    recording = read_recording(file("time,C3,C4,label\n" + "".join(rows), encoding))
    names, counts = zip(*recording.codes, strict=True)
    assert counts == (2, 2)
    assert (set(names) == set(words)) == (encoding == "cp1252")
    assert "is not UTF-8" in caplog.text


def test_a_units_heading_scales_its_column(file):
    recording = read_recording(file(made.plain(headings="time,C3 [mV],Cz,C4,label")))
    np.testing.assert_allclose(recording.signal, eeg(3) * [1000, 1, 1])


def test_a_bare_table_needs_its_rate(file):
    path = file(made.bare())
    assert "--rate" in refused(path)
    assert read_recording(path, rate_hz=250).channels == ("1", "2", "3")
    named = read_recording(path, rate_hz=500, channel_names=["c3", "misc", "VEOG"])
    assert (named.channels, named.eog, named.rate_hz) == (("C3", "VEOG"), ("VEOG",), 500)
    assert "has 3 columns" in refused(path, rate_hz=250, channel_names=["C3"])
    assert "--rate 7 is outside" in refused(path, rate_hz=7)


def test_times_and_codes_without_a_name_are_told_by_their_values(file):
    path = file(made.plain(headings=""))
    check(path, ("1", "2", "3"))
    check(path, channel_names=["time", *NAMES, "Marker"])


def test_times_in_no_known_unit_are_not_guessed_in_silence(file, caplog):
    counted = file(made.plain(time=lambda i: i))
    assert "--rate" in refused(counted)
    check(counted, rate_hz=250)
    check(file(made.plain(time=lambda i: 4 * i)), rate_hz=250)
    assert caplog.text == ""
    check(file(made.plain(time=lambda i: 4 * i)))
    assert "milliseconds" in caplog.text and "--rate" in caplog.text


def test_the_eeg_alone_may_be_named(file):
    names = ("Fz", "C3", "Cz", "C4", "Pz", "PO7", "Oz", "PO8")
    check(file(made.openbci()), names, channel_names=names)


def test_a_brainflow_board_of_no_known_layout(file):
    path = file(made.brainflow(width=6, n_channels=3))
    check(path, ("1", "2", "3"))
    check(path, channel_names=["misc", *NAMES, "misc", "misc"])


def test_a_spare_input_gives_cues_on_request_and_any_column_may_be_eog(file):
    path = file(made.openbci())
    assert read_recording(path, markers="Digital Channel 0 (D11)").codes == (("1", 1),)
    recording = read_recording(path, eog_channels=["Accel Channel 0"])
    np.testing.assert_allclose(recording.signal[:, -1], 0.04)


@pytest.mark.parametrize("text", [made.unicorn, made.openbci, made.brainflow])
def test_a_dropout_is_missing_signal_and_moves_no_cue(file, text):
    lines = text(4000).splitlines()
    recording = read_recording(file("\n".join(lines[:-3000] + lines[-2750:])), events="1=a,2=b")
    assert np.flatnonzero(np.isnan(recording.signal[:, 0])).tolist() == list(range(1000, 1250))
    assert ([cue.sample for cue in recording.cues], recording.rate_hz) == ([400, 2000], 250)


def test_a_wrong_rate_in_the_preamble(file, caplog):
    path = file(made.openbci().replace("250 Hz", "125 Hz"))
    check(path, EIGHT)
    assert read_recording(path, **followed(caplog.text)).rate_hz == 125


def test_stamps_that_a_spreadsheet_rounded_away_are_not_used(file, caplog):
    rounded = re.sub(r"17000000[0-9.]+", "1.7E+09", made.openbci())
    check(file(rounded), EIGHT)
    assert caplog.text == ""  # the time of day serves
    check(file(re.sub(r"(?m), [^,]*(?::.*|Formatted\))$", "", rounded)), EIGHT)
    assert "evenly spaced" in caplog.text


@pytest.mark.parametrize("end", ["4.0,1.5", "Total,1,2,3,4\n"])
def test_a_last_line_that_is_no_sample_is_left_out(file, caplog, end):
    check(file(made.plain() + end))
    assert "from line 1002" in caplog.text


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("2.0,1,#DIV/0!,3,0", "line 502 has '#DIV/0!'"),
        ("#VALUE!,1,2,3,0", "line 502 has '#VALUE!'"),
        ("2.0,1", "line 502 has too few"),
        ("2,0,1,5,2,5,3,5,0", "line 502 has more cells"),
    ],
)
def test_a_faulty_line_is_named(file, row, words):
    lines = made.plain().splitlines()
    assert words in refused(file("\n".join([*lines[:501], row, *lines[502:]])))


def test_rows_out_of_order_are_refused(file):
    first, *rows = made.plain().splitlines()
    assert "sort them" in refused(file("\n".join([first, *reversed(rows)])))


def test_an_empty_row_keeps_its_place_where_nothing_else_tells_the_time(file, caplog):
    lines = made.bare().splitlines()
    lines[300] = ",,"
    signal = read_recording(file("\n".join([*lines, ",,"])), rate_hz=250).signal
    assert np.isnan(signal[300]).all() and "1 rows with no value" in caplog.text
    np.testing.assert_allclose(signal[301:], eeg(3)[301:])


def test_other_text_is_not_called_damaged(file):
    assert "--labels" in refused(file("onset,trial_type\n1,feet\n"))
    for text in ("Dear reader,\n" * 200, "1\n2\n1\n"):
        assert "is not a recording" in refused(file(text))


@pytest.mark.parametrize(("limit", "value"), [("MAX_CHANNELS", 2), ("MAX_VALUES", 2000)])
def test_limits_are_checked_before_the_rows_are_read(file, monkeypatch, limit, value):
    monkeypatch.setattr(limits, limit, value)
    monkeypatch.setattr(table, "read_body", None)
    assert "the limit is" in refused(file(made.plain()))


@given(place=st.integers(0, 9000), junk=st.text('0.,;"\n\t#%e-: x', max_size=6))
def test_no_slip_in_a_table_is_taken_for_damage(tmp_path_factory, place, junk):
    text, path = made.emotiv(200), tmp_path_factory.getbasetemp() / "slip.csv"
    path.write_text(text[:place] + junk + text[place + 2 :], "utf-8")
    assert "damaged" not in refused(path, events="none=a")


@pytest.mark.parametrize("stated", [True, False])
def test_old_openbci_with_decimal_commas(file, stated):
    text = re.sub(r"(?<=[0-9])\.(?=[0-9]+,)", ",", made.old_openbci(stated=stated))
    check(file(text), EIGHT, cues=[])


@pytest.mark.parametrize("last", [0, 1, 2])
def test_a_unicorn_without_headings(file, last):
    motion = eeg(6).tolist()
    rows = (
        [*x, *motion[i], 93.3, 7 + i, 1, *[4.0, {100: 1, 500: 2}.get(i, 0)][2 - last :]]
        for i, x in enumerate(eeg(8).tolist())
    )
    text = "\n".join(",".join(map(str, row)) for row in rows)
    check(file(text), EIGHT, cues=CUES if last else [])


def test_a_brainbit_has_as_many_columns_as_a_crown(file, caplog):
    assert read_recording(file(made.brainflow(width=12, rate=256))).channels[:2] == ("CP3", "C3")
    assert caplog.text == ""
    path = file(made.brainflow(width=12, n_channels=4))
    check(path, EIGHT[:4])
    assert len(read_recording(path, **followed(caplog.text)).channels) == 9


def test_0_is_a_class_where_events_name_it_and_labels_are_held(file):
    rows = (f"{i / 250},{x},{i // 1000 % 2}" for i, (x,) in enumerate(eeg(1, 6000)))
    path = file("\n".join(["time,C3,label", *rows]))
    cues = read_recording(path, **followed(refused(path))).cues
    assert [cue.sample for cue in cues] == list(range(0, 6000, 1000))
    assert [cue.label for cue in cues] == ["class_a", "class_b"] * 3
    assert len(read_recording(path, events="1=feet").cues) == 3
    assert len(read_recording(file(made.plain()), events="0=rest,1=a,2=b").cues) == 2
