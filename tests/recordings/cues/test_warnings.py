"""Cues that are easily misread. The tests follow each message's advice, to check that it works."""

import json
from collections import Counter

import mne
import numpy as np
import pytest

from online_bci.calibration.sources import recordings_of
from online_bci.errors import UserError
from online_bci.recordings.read import read_recording, read_signal
from tests.recordings.makers import (
    TWO_CUES,
    cues_of,
    eeg_stream,
    followed,
    make_raw,
    marker_stream,
    noise,
    refused,
    save,
    write_xdf,
)

LEFT, RIGHT = "left_hand", "right_hand"
ORDER = [LEFT, LEFT, RIGHT, LEFT, RIGHT, RIGHT, RIGHT, LEFT]
TRIALS = [(4 + 6 * i, label) for i, label in enumerate(ORDER)]


def session(marks, **options):
    return make_raw(sorted(marks, key=lambda mark: mark[0]), noise(100), **options)


def in_trials(*codes, others=((-1, 786), (1, 781))):
    onsets = range(4, 4 + 6 * len(codes), 6)
    marks = [(time + after, code) for time in onsets for after, code in others]
    return session([*zip(onsets, codes, strict=True), *marks])


def counts(source, **options):
    return Counter(label for _, label in cues_of(source, require_cues=True, **options))


def test_773_is_both_hands_and_the_trials_other_codes_are_no_classes(caplog):
    assert counts(in_trials(*[769, 770, 773] * 4)) == {LEFT: 4, RIGHT: 4, "both_hands": 4}
    assert caplog.text == ""


@pytest.mark.parametrize(
    ("codes", "events"),
    [((769, 770, 774), None), ((769, 770, "a b", 9), None), ((1, 2, 3), "1=feet,2=class_a")],
)
def test_an_unknown_code_that_looks_like_one_more_class(caplog, codes, events):
    raw = in_trials(*codes * 4)
    read_signal(raw)
    assert caplog.text == ""
    assert len(counts(raw, events=events)) == 2 and "one more class" in caplog.text
    assert list(counts(raw, **followed(caplog.text)).values()) == [4] * len(codes)


def test_783_among_known_cues_is_asked_about(caplog):
    raw = in_trials(*[773, 771, 783] * 4)
    line = refused(raw)
    assert counts(raw, **followed(line)) == {"both_hands": 4, "feet": 4, "rest": 4}
    assert counts(raw, **followed(line, 1))[None] == 4
    assert caplog.text == ""
    assert counts(in_trials(*[769, 770, 783] * 4, others=[(-2, 768)]))[None] == 4
    assert "783=rest" in caplog.text


@pytest.mark.parametrize("again", [(2,), (1, 2, 3), (0.5, 1, 1.5, 2), (2, 4)])
def test_a_cue_that_is_sent_again_starts_its_trial_once(again):
    marks = [(time + after, label) for time, label in TRIALS for after in (0, *again)]
    assert cues_of(session(marks)) == TRIALS


def test_one_stray_repeat():
    assert cues_of(session([*TRIALS, (17, RIGHT)])) == TRIALS


@pytest.mark.parametrize("step_s", [2, 3, 4])
def test_short_trials_back_to_back_stay_apart(step_s):
    trials = [(4 + step_s * i, label) for i, label in enumerate(ORDER * 2)]
    assert cues_of(session(trials)) == trials


def test_trials_of_one_class_stay_apart_where_the_file_shows_it():
    pairs = [(4 + 2 * i, [LEFT, RIGHT][i // 2 % 2]) for i in range(12)]
    assert cues_of(session([(*cue, 2) for cue in pairs])) == pairs
    assert cues_of(session(pairs + [(time + 1.9, "trial_end") for time, _ in pairs])) == pairs


@pytest.mark.parametrize(
    "markers",
    [
        lambda i, label: [(0, json.dumps({"event": "cue", "trial": i, "label": label}))],
        lambda i, label: [(0, str({"t": i / 7, "data": {"Class": label.split("_")[0]}}))],
        lambda i, label: [
            (after, json.dumps({"event": event, "trial": i, "label": label}))
            for after, event in ((-2, "trial_start"), (0, "cue"), (1, "feedback"), (3, "trial_end"))
        ],
    ],
)
def test_json_markers_give_their_label(markers):
    marks = [
        (t + dt, text) for i, (t, label) in enumerate(TRIALS) for dt, text in markers(i, label)
    ]
    assert cues_of(session(marks)) == TRIALS


def test_json_with_unknown_keys_is_listed_by_what_recurs_and_no_class_is_guessed():
    raw = session([(t, json.dumps({"n": t, "side": label[0]})) for t, label in TRIALS])
    assert counts(raw, **followed(refused(raw))) == {"class_a": 4, "class_b": 4}
    assert "--events" not in refused(session([(t, f"trial {t}") for t, _ in TRIALS]))


def test_two_marker_streams_with_the_same_code(tmp_path, caplog):
    keys = marker_stream([(6, LEFT)], name="key board")
    path = write_xdf(tmp_path / "a.xdf", eeg_stream(), marker_stream(name="my task"), keys)
    assert len(cues_of(path)) == 3 and "'my task' (2) and 'key board' (1)" in caplog.text
    chosen = followed(caplog.text)
    caplog.clear()
    assert cues_of(path, **chosen) == list(TWO_CUES)
    assert len(cues_of(path, markers="my task,key board")) == 3
    assert "one of 'my task', 'key board'" in refused(path, markers="mine")
    write_xdf(path, eeg_stream(), marker_stream(), marker_stream(name="copy"))
    assert cues_of(path) == list(TWO_CUES) and caplog.text == ""


@pytest.mark.parametrize("labels", [("MarkerTime", "MarkerValue", "CurrentTime"), ()])
def test_a_marker_stream_of_several_channels(tmp_path, labels):
    desc = "".join(f"<channel><label>{label}</label></channel>" for label in labels)
    marks = [(t, [t + 0.5, 769 + i % 2, t]) for i, t in enumerate(range(1, 19, 3))]
    stream = marker_stream(marks, channel_format="double64", desc=f"<channels>{desc}</channels>")
    assert counts(write_xdf(tmp_path / "a.xdf", eeg_stream(), stream)) == {LEFT: 3, RIGHT: 3}


@pytest.mark.parametrize("dated", [True, False])
@pytest.mark.parametrize("file", ["a-eve.txt", "a-eve.fif", "a.txt", "a.csv", "a-annot.fif"])
def test_mnes_own_files_of_events_fit_a_cropped_recording(tmp_path, caplog, file, dated):
    raw = session([(t + 4, label) for t, label in TRIALS])
    raw = raw.set_meas_date(1_600_000_000 if dated else None).crop(4)
    if "-eve" in file:
        events, _ = mne.events_from_annotations(raw, {LEFT: 769, RIGHT: 770}, verbose="error")
        mne.write_events(tmp_path / file, events)
    else:
        raw.annotations.save(tmp_path / file, verbose="error")
    assert cues_of(save(raw, tmp_path / "a_raw.fif"), labels=tmp_path / file) == TRIALS
    assert caplog.text == ""
    assert cues_of(raw.set_annotations(None), labels=tmp_path / file) == TRIALS
    assert ("ambiguous" in caplog.text) == ("-eve" in file or not dated)


def test_onsets_from_the_start_of_a_cropped_recording(tmp_path, caplog):
    raw, table = session([], first_samp=1000), tmp_path / "a.csv"
    table.write_text("onset,trial_type\n8,feet\n", "utf-8")
    assert cues_of(raw, labels=table) == [(8, "feet")] and caplog.text == ""
    table.write_text("sample,trial_type\n2000,feet\n", "utf-8")
    assert cues_of(raw, labels=table) == [(8, "feet")] and "ambiguous" in caplog.text


@pytest.mark.parametrize(
    "content",
    [
        "latency,duration,type,marker_value,key\n2.000,0.00,left_hand,10,-1\n10.000,0,right,20,-1",
        "latency,type\n2.0,left_hand\n10.0,right_hand\n",
        "latency,type\n500.000,left_hand\n2500.000,right_hand\n",
    ],
)
def test_a_latency_is_in_emotivs_seconds_or_eeglabs_samples(tmp_path, content):
    (table := tmp_path / "run_intervalMarker.csv").write_text(content, "utf-8")
    assert cues_of(make_raw(()), labels=table) == list(TWO_CUES)
    assert cues_of(save(make_raw(()), tmp_path / "run.md.edf")) == list(TWO_CUES)


@pytest.mark.parametrize(
    ("codes", "events", "expected"),
    [
        ((1, 2), None, [LEFT, RIGHT]),
        ((1, 2), "2=left_hand,1=right_hand", [RIGHT, LEFT]),
        ((1, 2, 3), "3=left_hand", [RIGHT, LEFT]),
        ((1, 2), "1=feet", ["feet", RIGHT]),
        ((1, RIGHT, 1, LEFT), None, [RIGHT, LEFT]),
        ((769, 770, 771), None, [LEFT, RIGHT, "feet"]),
    ],
)
def test_a_models_events_hold_where_nothing_else_does(caplog, codes, events, expected):
    raw = in_trials(*codes, others=())
    (recording,) = recordings_of(raw, events, usual_events={"1": LEFT, "2": RIGHT})
    assert [cue.label for cue in recording.cues] == expected
    assert caplog.text == ""


def test_a_recording_keeps_the_events_that_applied_and_may_lack_cues():
    raw = in_trials(1, 2)
    assert read_recording(raw, events="1=a,2=b,3=c").events == (("1", "a"), ("2", "b"))
    (idle,) = recordings_of(make_raw(()), usual_events={"1": "a"}, require_cues=False)
    assert (idle.cues, idle.events) == ((), ())
    np.testing.assert_allclose(idle.signal, noise())


def table_of(tmp_path, rows, headings="onset,trial_type"):
    path = tmp_path / "events.csv"
    path.write_text("\n".join([headings, *(",".join(map(str, row)) for row in rows)]))
    return path


def test_a_rare_unknown_name_in_a_table_is_pointed_out(tmp_path, caplog):
    rows = [*TRIALS, *((time - 1, "cross") for time, _ in TRIALS)]
    assert counts(session([]), labels=table_of(tmp_path, rows)).total() == 8
    assert caplog.text == ""
    table = table_of(tmp_path, [*rows, (60, "lefthnad")])
    assert counts(session([]), labels=table).total() == 8
    assert "lefthnad (1×)" in caplog.text and "cross" not in caplog.text
    assert counts(session([]), labels=table, **followed(caplog.text)).total() == 9


def test_openvibes_table_of_stimulations(tmp_path):
    table = table_of(tmp_path, [(2, 769, 0), (10, 770, 0)], "Time (s),Identifier,Duration")
    assert cues_of(session([]), labels=table) == list(TWO_CUES)


def test_marker_streams_of_one_name_are_told_apart_unless_one_follows_the_other(tmp_path, caplog):
    def file(*streams):
        return write_xdf(tmp_path / "a.xdf", eeg_stream(noise(100)), *map(marker_stream, streams))

    assert counts(file(TRIALS[:4], TRIALS[4:])).total() == 8 and caplog.text == ""
    path = file([(7.9, RIGHT), (19.5, LEFT)], TRIALS)
    assert counts(path).total() == 10
    assert cues_of(path, **followed(caplog.text)) == TRIALS


def test_rest_serves_beside_cues_and_takes_none_of_their_labels(tmp_path):
    rest = session([(1, "begin"), (5, "eyes_open"), (50, "baseline"), (98, "block_end")])
    idle, cued = recordings_of([rest, session([])], labels=table_of(tmp_path, TRIALS))
    assert (len(idle.cues), len(idle.blocks), len(cued.cues)) == (0, 2, 8)
    assert "only blocks of rest" in refused(rest)


@pytest.mark.parametrize(
    "marks",
    [
        [(20 + 6 * i, 1 + i % 2) for i in range(8)],
        [(20 + 6 * i, f"trial {i}") for i in range(12)],
        [(15, "block_end"), (20, 1), (30, 2), (40, 2), (50, 1)],
        [(15, "block_end")],
    ],
)
def test_a_baseline_does_not_make_a_file_with_missed_cues_into_rest(marks):
    with pytest.raises(UserError, match=r"no cues that are known.*--(events|labels)"):
        recordings_of([session(TRIALS), session([(1, "baseline"), *marks])])


def test_our_own_recording_that_ended_before_its_first_trial_is_rest(tmp_path):
    desc = "<online_bci><classes><class>left_hand</class></classes></online_bci>"
    blocks = marker_stream([(5, "baseline"), (35, "block_end")], desc=desc)
    path = write_xdf(tmp_path / "a.xdf", eeg_stream(noise(100)), blocks)
    assert [len(each.cues) for each in recordings_of([path, session(TRIALS)])] == [0, 8]


def test_a_file_that_names_its_classes_keeps_one_that_a_model_knew_by_a_standard_code():
    marks = [(4 + 6 * i, name) for i, name in enumerate([RIGHT, "rest"] * 4)]
    usual = {"OVTK_GDF_Right": RIGHT, "OVTK_GDF_Tongue": "rest"}
    (recording,) = recordings_of(session(marks), usual_events=usual)
    assert Counter(cue.label for cue in recording.cues) == {RIGHT: 4, "rest": 4}
