import shlex

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from online_bci.errors import UserError
from online_bci.recordings.read import read_recording, read_recordings
from online_bci.recordings.recording import Block, Cue
from tests.recordings.makers import cues_of, make_raw, refused, save

LEFT, RIGHT = "left_hand", "right_hand"


def coded(*codes):
    """A cue a second."""
    return make_raw(list(enumerate(codes, 1)))


def classes_of(source, **options):
    return [label for _, label in cues_of(source, **options)]


@pytest.fixture
def text(tmp_path):
    def write(content, encoding="utf-8", name="cues.csv"):
        (tmp_path / name).write_bytes(content.encode(encoding))
        return tmp_path / name

    return write


def test_known_names_need_no_events():
    raw = coded("Left Hand", "770.0", "OVTK_GDF_Foot", "S772", "both-hands", "REST", "beep")
    assert classes_of(raw) == [LEFT, RIGHT, "feet", "tongue", "both_hands", "rest"]


def test_openvibe_tells_baselines_and_the_end_of_imagery():
    marks = [(1, "OVTK_StimulationId_BaselineStart"), (5, "OVTK_StimulationId_BaselineStop")]
    marks += [(6, "OVTK_GDF_Start_Of_Trial"), (9, "OVTK_GDF_Left"), (14, "OVTK_GDF_End_Of_Trial")]
    recording = read_recording(make_raw(marks))
    assert recording.cues == (Cue(2250, LEFT, duration_s=5),)
    assert recording.blocks == (Block("baseline", 250, 1250),)


def test_two_classes_in_events_choose_and_one_adds():
    raw = coded(769, 770, 771, "x")
    assert classes_of(raw, events="769=a, right_hand = Rest") == ["a", "rest", None]
    assert classes_of(raw, events={"x": "rest"}) == [LEFT, RIGHT, "feet", "rest"]
    assert classes_of(coded("a", "A", "B"), events="a=feet,b=rest") == ["feet", "rest"]


def test_events_can_name_blocks():
    recording = read_recording(coded(7, 8, 769), events="7=eye_movements,8=block_end")
    assert (recording.blocks, len(recording.cues)) == ((Block("eye_movements", 250, 500),), 1)


@pytest.mark.parametrize("events", ["769", "769=", "=feet", "769=a,770", "769=a,769.0=b", "a.csv"])
def test_malformed_events_are_refused(events):
    assert refused(coded(769, 770), events=events).startswith("--events")


def test_events_that_match_nothing_are_not_ignored(caplog):
    raw = coded(769, 770)
    assert "no code 1, 2, which --events names; its codes are 769" in refused(raw, events="1=a,2=b")
    read_recording(raw, events="769=a,770=b,717=c", require_cues=True)
    assert "no code 717" in caplog.text


def test_one_known_class_among_unknown_codes_is_pointed_out(caplog):
    read_recording(coded(*["rest", "grip"] * 3), require_cues=True)
    assert "grip (3×)" in caplog.text


def test_unknown_codes_are_listed_with_counts():
    line = refused(coded("start", *[10, 2, 10, 1] * 3))
    assert "1 (3×), 2 (3×), 10 (6×), start (1×)" in line
    assert line.endswith("--events 1=class_a,2=class_b")
    assert refused(coded("right", "left")).endswith("--events left=left_hand,right=right_hand")
    assert "no cues or events" in refused(coded())
    assert "\\x1b[2J" in refused(coded("\x1b[2J"))


@given(st.lists(st.text("xy1 ,='\"$é/", min_size=1, max_size=4), min_size=2, max_size=2))
def test_the_suggested_events_work_as_typed(tails):
    raw = coded(f"p{tails[0]}", f"q{tails[1]}")
    (typed,) = shlex.split(refused(raw).split("--events ")[-1])
    assert classes_of(raw, events=typed) == ["class_a", "class_b"]


def test_bad_spans_reject_the_trials_that_they_touch():
    marks = [(1, "feet"), (2, "BAD_jaw", 1), (5, "feet"), (9, "bad", 2), (10, "feet")]
    marks += [(13, "boundary", 6), (15, "feet")]
    cues = read_recording(make_raw(marks)).cues
    assert [cue.rejected for cue in cues] == [True, False, True, False]


def physionet(folder, name):
    return save(make_raw([(0, "T0", 4), (4, "T1", 4), (8, "T2", 4)], rate=160), folder / name)


def test_physionet_classes_depend_on_the_run(tmp_path, caplog):
    sides, limbs = physionet(tmp_path, "S001R04.edf"), physionet(tmp_path, "S001R06.edf")
    assert read_recording(sides).cues == (Cue(640, LEFT, 4), Cue(1280, RIGHT, 4))
    assert classes_of(limbs) == ["both_hands", "feet"]
    assert classes_of(sides, events="T0=rest") == ["rest", LEFT, RIGHT]
    raws = [mne.io.read_raw(path, verbose="error") for path in (sides, limbs)]
    joined = read_recording(mne.concatenate_raws(raws, verbose="error"))
    assert [cue.label for cue in joined.cues] == [LEFT, RIGHT, "both_hands", "feet"]
    assert joined.run_starts == (3200,)
    assert "real movements" not in caplog.text
    assert classes_of(physionet(tmp_path, "S001R03.edf")) == [LEFT, RIGHT]
    assert "real movements" in caplog.text
    assert "--events T1=left_hand,T2=right_hand or" in refused(physionet(tmp_path, "mine.edf"))


def test_a_physionet_baseline_serves_only_beside_trials(tmp_path):
    paths = [physionet(tmp_path, "S089R02.edf"), physionet(tmp_path, "S089R04.edf")]
    baseline, _ = read_recordings(paths, require_cues=True)
    assert (baseline.cues, baseline.blocks) == ((), (Block("eyes_closed", 0, 3200),))
    assert "no cues" in refused(paths[0])
    assert read_recordings(paths, events="T0=rest")[0].cues == ()


def test_hidden_cues_take_the_competitions_labels(tmp_path):
    raw, labels = coded(783, 783, 783), tmp_path / "A01E.mat"
    assert classes_of(raw) == [None] * 3
    assert "3 cues are hidden; give them with --labels" in refused(raw)
    savemat(labels, {"classlabel": np.array([[4], [1], [3]], dtype=np.uint8)})
    assert classes_of(raw, labels=labels) == ["tongue", LEFT, "feet"]
    assert classes_of(coded(769, 769, 769), labels=labels) == ["tongue", LEFT, "feet"]
    assert classes_of(raw, labels=labels, events="769=a,3=b") == [None, "a", "b"]
    assert "has 3 labels, but the Raw object has 2 cues" in refused(coded(783, 783), labels=labels)
    unknown = coded("go", "go", "go")
    assert "--events CODE=hidden_cue" in refused(unknown, labels=labels)
    assert classes_of(unknown, labels=labels, events="go=hidden_cue")[0] == "tongue"


@pytest.mark.parametrize(
    "content",
    [
        "1\n2\n1\n",
        "1,2,1",
        "1 2 1\n",
        "1.000000e+00\r\n2.000000e+00\r\n\r\n1.000000e+00",
        "1,0\n2,0\n1,0\n",
        "769\r770\r769",
        "Klasse\nleft\nright\nleft\n",
        "Left Hand\nRight Hand\nLeft Hand\n",
        "sep=;\nSession one;\nTrial;Label\n1;left_hand\n2;right_hand\n;\n3;left_hand\n",
        ',label\n0,"1"\n1,"2"\n2,"1"\n',
        "1\tleft\n2\tright\n3\tleft\n",
        "[1, 2, 1]",
    ],
)
def test_labels_as_text(text, content):
    raw = coded(783, 783, 783)
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le"):
        assert classes_of(raw, labels=text(content, encoding)) == [LEFT, RIGHT, LEFT]


def test_labels_may_be_any_words_but_odd_numbers_need_events(text, caplog):
    raw = coded(783, 783)
    assert classes_of(raw, labels=text("Füße\nFaust\n", "cp1252")) == ["Füße", "Faust"]
    assert "not UTF-8" in caplog.text
    mixed = text("Füße\n".encode().decode("latin-1") + "Füße\n", "latin-1")
    assert classes_of(raw, labels=mixed) == ["Füße"] * 2
    assert classes_of(raw, labels=text("Fu\u0308ße\nFüße")) == ["Füße"] * 2
    assert "--events 0=class_a,1=class_b" in refused(raw, labels=text("0\n1\n"))
    assert classes_of(raw, labels=text("0\n1\n"), events="0=a,1=b") == ["a", "b"]


def test_labels_for_several_files(text):
    def classes(raws, *contents):
        labels = [text(content, name=f"{i}.txt") for i, content in enumerate(contents)]
        return [[cue.label for cue in r.cues] for r in read_recordings(raws, labels=labels)]

    raws = [coded(783, 783), coded(771), coded(783)]
    expected = [[LEFT, RIGHT], ["feet"], ["tongue"]]
    assert classes(raws, "1\n2", "4") == classes(raws, "1\n2\n4") == expected
    with pytest.raises(UserError, match=r"2 labels, but the recordings have 2 \+ 1 cues"):
        classes(raws, "1\n2")


@pytest.mark.parametrize("option", ["events", "labels"])
@pytest.mark.parametrize(
    "content",
    [
        "onset\tduration\ttrial_type\n1.5\t4\tleft_hand\n7\tn/a\tcross\n10\t4\tright_hand\n",
        "Onset (s);Duration;Trial Type;\r\n1,5;4,0;left;\r\n10;4;right;\r\n;;;\r\n",
        'My study,,\nonset,duration,value\n"1,5",4,769\n10,4,770\n',
        "# MNE-Annotations\n# onset, duration, description\n1.5,4,left_hand\n10,4,right_hand\n",
        'onset,label,note\n1.5,left,"two\nlines"\n#N/A,feet,\n10,right,\n',
        "1.5,left_hand\n5,cue\n10,right_hand\n5.5,cue\n",
        "sample,code\n375,769\n2500,770\n",
        "time_ms,label\n10000,right_hand\n1500,left_hand\n",
        "1.5 left_hand\n10 right_hand\n",
        "  375  0  769\n 2500  0  770\n",
    ],
)
def test_tables_of_events_replace_the_files_cues(text, content, option):
    assert cues_of(coded(771), **{option: text(content)}) == [(1.5, LEFT), (10, RIGHT)]


def test_a_tables_own_names_and_codes(text):
    table = text("onset,duration,trial_type,value\n1,3,grip,11\n9,3,rest,12\n")
    assert read_recording(coded(), labels=table).cues == (Cue(250, "grip", 3), Cue(2250, "rest", 3))
    assert classes_of(coded(), labels=table, events="11=a,rest=b") == ["a", "b"]


@pytest.mark.parametrize("option", ["events", "labels"])
@pytest.mark.parametrize(
    "content",
    [
        "# mine\n5=feet\n6 = grip\n",
        "code;class\n5;feet\n6;grip",
        "5,feet\n6,grip",
        '{"5": "feet", "6": "grip"}',
    ],
)
def test_a_mapping_in_a_file(text, content, option):
    assert classes_of(coded(6, 5), **{option: text(content)}) == ["grip", "feet"]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "is empty"),
        (" \n\n", "is empty"),
        ("onset,trial_type\n", "no rows"),
        ("onset,trial_type\n1,feet\nsoon,rest\n", "line 3 has 'soon'"),
        ("onset,trial_type\n1,5,feet\n9,5,rest\n", "line 2 has more cells"),
        ("onset,trial_type\n1500,feet\n9000,rest\n", "2 of its 2 events lie outside"),
        ("1,2,3,4\n5,6,7,8\n", "not plain"),
        ("PK\3\4", "save the sheet as CSV"),
        ("\1\2\3", "is not text"),
    ],
)
def test_unusable_tables_are_refused(text, content, words):
    line = refused(coded(783), labels=text(content))
    assert "cues.csv" in line and words in line


def test_bids_events_are_found_when_the_file_has_no_cues(tmp_path, text):
    for run in (1, 2):
        text("onset\ttrial_type\n3\tleft\n9\tfeet\n", name=f"sub-1_run-{run}_events.tsv")
    bare = save(coded(), tmp_path / "sub-1_run-1_eeg.edf")
    assert cues_of(bare, require_cues=True) == [(3, LEFT), (9, "feet")]
    assert classes_of(save(coded(772), tmp_path / "sub-1_run-2_eeg.edf")) == ["tongue"]


@pytest.mark.parametrize("label", ["left\tarm", "left\narm", "\x1b[32mleft_hand"])
def test_a_label_with_a_control_character_is_refused_and_not_dropped(text, label):
    raw = coded(783, 783, 783)
    listed = text(f'trial,label\n1,feet\n2,"{label}"\n3,rest\n')
    assert "label 2 has a tab" in refused(raw, labels=listed)
    timed = text(f'onset,trial_type\n1,feet\n2,rest\n3,"{label}"\n')
    assert "has a tab" in refused(raw, labels=timed)
    noted = text(f'onset,trial_type,description\n1,feet,x\n2,rest,"{label}"\n')
    assert classes_of(raw, labels=noted) == ["feet", "rest"]


@pytest.mark.parametrize(
    ("content", "words"),
    [('{"1": "a",\n}', "not valid JSON"), ('// mine\n{"1": "a"}', "line 1 is"), ("7", "neither")],
)
def test_a_slip_in_json_is_named(text, content, words):
    assert words in refused(coded(1, 2), events=text(content, name="cues.json"))
