import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from online_bci.recordings.read import read_recording
from tests.recordings import table_makers as made
from tests.recordings.makers import NAMES, cues_of, followed, make_raw, refused
from tests.recordings.table_makers import EPOCH, channels, eeg, pulses, write

N = 1500
INDEX = np.arange(N)
CODES = pulses(N, {250: 1, 1000: 2})
SIDES = pulses(N, {250: "left_hand", 1000: "right_hand"}, "")
CUES = [(1, "left_hand"), (4, "right_hand")]
EVENTS = "1=left_hand,2=right_hand"
EIGHT = [f"EEG {i}" for i in range(1, 9)]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.csv"


def roles(recording):
    return [column.role for column in recording.columns]


def motion():
    """An accelerometer at rest, in g, and a gyroscope."""
    noise = np.random.default_rng(1).normal(size=(N, 6))
    values = noise * [0.002, 0.002, 0.002, 2, 2, 2] + [0.03, 0.97, -0.25, 0, 0, 0]
    return channels(
        values.round(3), [f"{kind} {axis}" for kind in ("ACC", "GYR") for axis in "XYZ"]
    )


@settings(max_examples=60)
@given(
    data=st.data(),
    marks=st.sampled_from([(",", "."), ("\t", "."), (" ", "."), (";", ","), ("\t", ",")]),
    headings=st.sampled_from(["none", "usual", "foreign"]),
    per_second=st.sampled_from([1, 1000]),
    lost=st.sets(st.integers(101, 148), max_size=6),
    decimals=st.sampled_from([0, 3]),
    offset=st.sampled_from([0, 4200, -60_000]),
)
def test_columns_in_any_order_and_language(
    tmp_path_factory, data, marks, headings, per_second, lost, decimals, offset
):
    signal = (eeg(3, N) + offset).round(decimals)
    names = {"usual": ["time", "counter", "marker", *NAMES]}.get(
        headings, ["Zeit", "Nummer", "Reiz", "links", "Mitte", "rechts"]
    )
    kinds = ["clock", "counter", "cue", "signal", "signal", "signal"]
    values = [
        ((EPOCH + INDEX / 250) * per_second).round(3),
        INDEX % 256,
        np.array(CODES),
        *signal.T,
    ]
    order, kept = data.draw(st.permutations(range(6))), ~np.isin(INDEX // 10, list(lost))
    path = write(
        tmp_path_factory.getbasetemp() / "any.csv",
        {names[i]: values[i][kept] for i in order},
        headed=headings != "none",
        delimiter=marks[0],
        decimal=marks[1],
    )
    recording = read_recording(path, events=EVENTS)
    assert (roles(recording), recording.rate_hz) == ([kinds[i] for i in order], 250)
    np.testing.assert_allclose(recording.signal, signal[kept][:, [i - 3 for i in order if i > 2]])
    assert [(cue.sample / 250, cue.label) for cue in recording.cues] == CUES


@pytest.mark.parametrize("headed", [False, True])
@pytest.mark.parametrize("extra", ["", "no marker", "index", "label"])
@pytest.mark.parametrize(
    ("n_eeg", "n_other", "rate_hz"), [(8, 13, 250), (16, 13, 125), (4, 8, 200)]
)
def test_brainflow_as_scripts_save_it(path, caplog, headed, extra, n_eeg, n_other, rate_hz):
    signal = eeg(n_eeg, N)
    signal[:, 0], signal[:, -1] = 0, -187_500.02  # switched off, and railed
    others = np.random.default_rng(2).integers(0, 256, (n_other, N)) * (INDEX % 10 == 0)
    rows = [INDEX % 256, *signal.T, *others, EPOCH + INDEX / rate_hz]
    rows += [] if extra == "no marker" else [CODES]
    columns = {"": INDEX} if extra == "index" else {}
    columns |= {str(i): row for i, row in enumerate(rows)}
    columns |= {"label": SIDES} if extra == "label" else {}
    recording = read_recording(write(path, columns, headed=headed), events=EVENTS)
    np.testing.assert_allclose(recording.signal, signal)
    assert (recording.rate_hz, recording.channels[0], caplog.text) == (rate_hz, "1", "")
    assert [cue.sample for cue in recording.cues] == ([] if extra == "no marker" else [250, 1000])


def test_the_neurosity_consoles_table(path, caplog):
    stamps = (1000 * (EPOCH + INDEX / 256)).round(3)
    columns = {"i": INDEX % 32, **channels(eeg(8, N), EIGHT), "m": [""] * N, "t": stamps}
    recording = read_recording(write(path, columns, headed=False, delimiter=", "))
    assert (recording.channels[:3], recording.rate_hz) == (("CP3", "C3", "F5"), 256)
    assert (recording.date[:7], caplog.text) == ("2023-11", "")


@pytest.mark.parametrize("headed", [False, True])
def test_unicorn_recorders_documented_columns(path, caplog, headed):
    last = {"CNT": INDEX + 1, "BAT": [93.333] * N, "VALID": pulses(N, {700: 0}, 1)}
    last |= {"DT": np.random.default_rng(3).uniform(0, 8, N).round(3), "STATUS": CODES}
    write(path, channels(eeg(8, N), EIGHT) | motion() | last, headed=headed)
    recording = read_recording(path)
    assert (recording.channels, recording.rate_hz) == (tuple("12345678"), 250)
    assert roles(recording)[8:] == [*["other"] * 6, "counter", *["other"] * 3, "cue"]
    assert cues_of(path, events=EVENTS) == CUES
    assert all("not valid" in message for message in caplog.messages)


def test_motion_sensors_are_told_by_gravity(path):
    write(path, channels(eeg(3, N)) | motion(), headed=False)
    assert roles(read_recording(path, rate_hz=250)) == ["signal"] * 3 + ["other"] * 6


def test_an_accelerometer_in_counts_is_no_eeg_but_eeg_in_counts_is(path):
    axes = channels(np.rint(eeg(3, N)[::-1] + np.array([200, -300, 16384])), "xyz")
    for signal, role in ((eeg(3, N), "other"), (np.rint(eeg(3, N)), "signal")):
        write(path, channels(signal) | axes, headed=False)
        assert roles(read_recording(path, rate_hz=250)) == ["signal"] * 3 + [role] * 3


@pytest.mark.parametrize("place", range(3))
@pytest.mark.parametrize("names", [NAMES, ("ch1", "ch2", "ch3"), ("a", "b", "c")])
def test_a_channel_that_drifts_like_a_clock_is_never_dropped_in_silence(path, caplog, place, names):
    signal = eeg(3, N)
    signal[:, place] += (1.5 * np.diff(signal[:, place]).std() * INDEX).round(2)
    recording = read_recording(write(path, {"time": INDEX / 250, **channels(signal, names)}))
    if len(recording.channels) < 3:
        assert names == ("a", "b", "c")
        recording = read_recording(path, **followed(caplog.text))
    np.testing.assert_allclose(recording.signal, signal, atol=1e-6)


@pytest.mark.parametrize("place", range(3))
@pytest.mark.parametrize(
    "dead",
    [
        0 * INDEX,
        0 * INDEX + 187_500.02,
        np.where(INDEX < 30, INDEX % 7, 1023),
        np.where(INDEX // 400 % 2, 187_500, -187_500),
    ],
)
@pytest.mark.parametrize("names", [NAMES, ("ch1", "ch2", "ch3"), ("a", "b", "c"), ("0", "1", "2")])
def test_a_dead_channel_is_never_dropped_in_silence(path, caplog, place, dead, names):
    signal = eeg(3, N)
    signal[:, place] = dead
    recording = read_recording(write(path, channels(signal, names)), rate_hz=250)
    if len(recording.channels) < 3:
        assert names != NAMES
        recording = read_recording(path, rate_hz=250, **followed(caplog.text))
    np.testing.assert_allclose(recording.signal, signal)


@pytest.mark.parametrize("markers", [None, "Movement", "movement", "5"])
def test_a_column_of_cues_under_any_heading(path, markers):
    write(path, {"Time:250Hz": INDEX / 250, **channels(eeg(3, N)), "Movement": SIDES})
    assert cues_of(path, markers=markers) == CUES


@pytest.mark.parametrize("first", [12, 240])
def test_a_column_that_begins_late_and_has_no_heading(path, first):
    lines = made.plain(N, "timestamps,C3,Cz,C4").replace(",0\n", "\n", first)
    path.write_text(lines)
    for markers in (None, "5"):
        assert len(cues_of(path, events=EVENTS, markers=markers)) == 2


def test_a_guessed_column_yields_to_a_named_one_until_it_is_asked_for(path):
    write(path, {**channels(eeg(3, N)), "marker": CODES, "knob": pulses(N, {600: 1})})
    assert cues_of(path, events=EVENTS, rate_hz=250) == CUES
    assert cues_of(path, events=EVENTS, rate_hz=250, markers="knob") == [(2.4, "left_hand")]
    assert "changes all the time" in refused(path, rate_hz=250, markers="Cz")


@pytest.mark.parametrize("names", [("3", "7", "8"), ("0", "1", "2")])
def test_numbers_as_the_channels_names(path, names):
    recording = read_recording(write(path, {"time": INDEX / 250, **channels(eeg(3, N), names)}))
    assert (recording.channels, len(recording.signal)) == (names, N)


def test_rs_row_names_move_no_heading(path):
    write(path, {"x": INDEX + 1, **channels(eeg(3, N))})
    path.write_text(path.read_text().removeprefix("x,"))
    np.testing.assert_allclose(read_recording(path, rate_hz=250).signal, eeg(3, N))


@pytest.mark.parametrize(
    "columns",
    [
        "Uhr=clock,3-4=other,right aux=signal",
        {"Uhr": "clock", 3: "other", "C4": "other", "column5": "signal"},
    ],
)
def test_the_user_corrects_any_column(path, columns):
    signal = eeg(4, N)
    table = {"time": INDEX / 500, **channels(signal, (*NAMES, "Right AUX")), "Uhr": INDEX / 250}
    recording = read_recording(write(path, table), columns=columns)
    assert (recording.channels, recording.rate_hz) == (("C3", "Right AUX"), 250)
    assert roles(recording) == ["other", "signal", "other", "other", "signal", "clock"]
    np.testing.assert_allclose(recording.signal, signal[:, [0, 3]])


def test_slips_in_the_corrections(path, caplog):
    path.write_text(made.plain())
    assert "headed time, C3" in refused(path, columns="C5=other")
    assert "has no column '6'" in refused(path, columns="6=other")
    assert "signal, clock" in refused(path, columns="C3=eeg")
    assert "COLUMN=ROLE" in refused(path, columns="C3")
    assert "which of its 5 columns" in refused(path, columns="2-4=other")
    read_recording(make_raw(), columns="1=other")
    assert "does not apply" in caplog.text


def test_emotivs_markers_with_text_values(tmp_path):
    columns = {"Timestamp": EPOCH + INDEX / 250, **channels(eeg(2, N), ("EEG.T7", "EEG.T8"))}
    columns |= {
        "MarkerIndex": pulses(N, {250: 1, 400: -1, 1000: 2}, ""),
        "MarkerValueInt": [""] * N,
    }
    path = write(tmp_path / "run.md.bp.csv", columns)
    assert "2 markers have their values in the JSON" in refused(path)
    markers = [
        {
            "index": i,
            "label": "cue",
            "value": side,
            "startDatetime": f"2023-11-14T23:13:{20 + s}+01:00",
        }
        for i, (s, side) in enumerate(CUES, 1)
    ]
    (file := tmp_path / "other.json").write_text(json.dumps({"Markers": markers}))
    assert cues_of(path, labels=file) == CUES
    file.rename(tmp_path / "runcortex.marker.json")
    assert cues_of(path) == CUES


@pytest.mark.parametrize("heading", ["timestamp", "time"])
def test_cues_in_a_second_table_on_the_same_unix_clock(tmp_path, path, heading):
    kept = (INDEX < 500) | (INDEX >= 550)
    write(path, {"time": EPOCH + INDEX[kept] / 250, **channels(eeg(3, N)[kept])})
    cues = {heading: [EPOCH + 1, EPOCH + 4], "marker": ["left_hand", "right_hand"]}
    recording = read_recording(path, labels=write(tmp_path / "cues.csv", cues))
    assert [cue.sample for cue in recording.cues] == [250, 950]


def held(*stretches):
    """A column from pairs of a cell and the seconds that it is held."""
    return [cell for cell, seconds in stretches for _ in range(round(250 * seconds))]


def timed(path, columns, n=N):
    return write(path, {"time": np.arange(n) / 250, **channels(eeg(3, n)), **columns})


@pytest.mark.parametrize("axes", ["ax ay az", "AcX AcY AcZ", "light lag loudness"])
def test_a_sensor_beside_named_electrodes_is_no_eeg(path, caplog, axes):
    assert read_recording(timed(path, channels(eeg(3, N) + 900, axes.split()))).eeg == (*NAMES,)
    assert ("--columns light=signal" in caplog.text) == ("light" in axes)


@pytest.mark.parametrize("before", ["fixation", "rest"])
def test_a_label_that_is_held_through_a_trial_counts_from_its_imagery(path, before):
    phases = held((before, 1), ("imagery", 2)) * 2
    labels = held(("left_hand", 3), ("right_hand", 3))
    assert cues_of(timed(path, {"phase": phases, "label": labels})) == CUES
    assert cues_of(path, columns="phase=other") == [(0, "left_hand"), (3, "right_hand")]


@pytest.mark.parametrize(("no", "yes"), [(0, 1), ("False", "True")])
def test_a_column_for_each_class(path, caplog, no, yes):
    left, right = held((no, 1), (yes, 3), (no, 2)), held((no, 4), (yes, 2))
    assert cues_of(timed(path, {"left_hand": left, "right_hand": right})) == CUES
    assert not caplog.records


def test_a_decoders_output_is_no_cue(path):
    guesses = held(("feet", 2), ("tongue", 4))
    assert cues_of(timed(path, {"target": SIDES, "predicted_label": guesses})) == CUES


@pytest.mark.parametrize("pause", [0, "Pause"])
def test_pauses_between_held_codes_are_no_stacked_trials(path, caplog, pause):
    codes = held((pause, 1), (1, 2), (pause, 1), (2, 2), (pause, 2))
    assert cues_of(timed(path, {"label": codes}, 2000), events=EVENTS) == CUES
    assert not caplog.records


def test_rows_that_are_marked_invalid_are_missing(path):
    signal = read_recording(timed(path, {"VALID": held((1, 2), (0, 1), (1, 3))})).signal
    assert np.flatnonzero(np.isnan(signal[:, 0])).tolist() == list(range(500, 750))


@pytest.mark.parametrize(
    ("heading", "start", "unit_s"), [("Time (min)", 0, 60), ("t", 0, 60), ("time", 739375.6, 86400)]
)
def test_a_clock_of_minutes_or_days(path, heading, start, unit_s):
    write(path, {heading: start + INDEX / 250 / unit_s, **channels(eeg(3, N))})
    assert read_recording(path).rate_hz == 250


@pytest.mark.parametrize("first_s", [0, 0.3])
def test_a_clock_of_whole_seconds_with_pauses_between_trials(path, caplog, first_s):
    times = np.concatenate([first_s + 7 * trial + np.arange(1000) / 250 for trial in range(4)])
    labels = held(("left_hand", 8), ("right_hand", 4), ("left_hand", 4))
    write(path, {"time": EPOCH + np.floor(times), **channels(eeg(3, 4000)), "label": labels})
    assert [at for at, _ in cues_of(path)] == pytest.approx([0, 7, 14, 21], abs=0.02)
    assert not caplog.records


def test_arduinos_serial_monitor(path):
    rows = (f"14:59:{i / 250:06.3f} -> {a},{b},{c}" for i, (a, b, c) in enumerate(eeg(3, N)))
    path.write_text("\n".join(rows))
    assert (read_recording(path).rate_hz, len(read_recording(path).eeg)) == (250, 3)


@pytest.mark.parametrize("headed", [True, False])
def test_commas_for_both_cells_and_decimals_are_refused(path, headed):
    columns = {"time": INDEX / 250, **channels(eeg(3, N)), "label": CODES}
    fixed = {key: [f"{v:.3f}".replace(".", ",") for v in each] for key, each in columns.items()}
    assert "decimal" in refused(write(path, fixed | {"label": CODES}, headed=headed))


def test_counts_that_are_padded_with_zeros_are_no_decimals(path):
    counts = np.rint(eeg(4, N) + 512)
    padded = {name: [f"{v:04.0f}" for v in each] for name, each in channels(counts, "abcd").items()}
    assert len(read_recording(write(path, padded, headed=False), rate_hz=250).eeg) == 4


def test_one_word_among_samples_is_not_offered_as_a_column_of_cues(path):
    message = refused(timed(path, {"C3": [*eeg(1, 700)[:, 0], "ovf", *eeg(1, N - 701)[:, 0]]}))
    assert "line 702 has 'ovf'" in message
    assert "--columns" not in message


def test_numbered_headings_that_a_spreadsheet_has_rewritten(path):
    write(path, channels(eeg(8, N), [f"{i}.0" for i in range(8)]))
    assert len(read_recording(path, rate_hz=250).signal) == N
