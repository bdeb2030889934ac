"""One file for each class, with no cues inside."""

import numpy as np
import pytest

from online_bci.errors import UserError
from online_bci.recordings.read import read_recording, read_recordings
from tests.recordings import table_makers as made
from tests.recordings.makers import cues_of, followed, make_raw, noise, refused, save


@pytest.fixture
def write(tmp_path):
    def written(name, seconds=11, marks=()):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        return save(make_raw(marks, noise(seconds)), tmp_path / name)

    return written


@pytest.mark.parametrize("key", ["a [1].fif", "a*", "day/*", "day/a [1].fif", "./day/a*.fif"])
def test_a_file_is_named_in_any_way_and_cut_into_trials(write, tmp_path, monkeypatch, key):
    monkeypatch.chdir(tmp_path)
    recording = read_recording(write("day/a [1].fif"), events=f"{key}=feet,b.fif=rest")
    assert [(cue.sample, cue.label, cue.duration_s) for cue in recording.cues] == [
        (0, "feet", 4),
        (1000, "feet", 4),
        (2000, "feet", 3),
    ]
    assert not recording.events


@pytest.mark.parametrize(
    "names",
    [
        ["Left.fif", "imagine_right_2.fif"],
        ["left/1.fif", "right/1.fif"],
        [f"{side}Hand{i}.fif" for side in ("left", "right") for i in range(3)],
        [f"{side}/{i}.fif" for side in ("left", "right") for i in range(3)],
    ],
)
def test_the_refusal_has_an_option_that_works(write, names):
    paths = list(map(write, names))
    with pytest.raises(UserError) as caught:
        read_recordings(paths, require_cues=True)
    recordings = read_recordings(paths, require_cues=True, **followed(str(caught.value)))
    labels = [recording.cues[0].label for recording in recordings]
    assert labels == sorted(["left_hand", "right_hand"] * (len(names) // 2))


def test_the_refusal_takes_unknown_classes_from_numbered_files(write):
    paths = [write(f"{word}_{i}.fif") for word in ("fist", "relax") for i in range(3)]
    with pytest.raises(UserError) as caught:
        read_recordings(paths, require_cues=True)
    recordings = read_recordings(paths, require_cues=True, **followed(str(caught.value)))
    assert [each.cues[0].label for each in recordings] == ["class_a"] * 3 + ["class_b"] * 3


def labelled(path, labels):
    n = len(labels)
    columns = {"time": np.arange(n) / 250, **made.channels(made.eeg(3, n)), "label": labels}
    return made.write(path, columns)


@pytest.mark.parametrize(
    ("label", "events"),
    [("feet", None), ("feet", "a*=feet"), (0, "0=feet"), (1, "1=feet"), (1, "a*=feet")],
)
def test_a_label_in_every_row_names_the_files_class(tmp_path, label, events):
    path = labelled(tmp_path / "a.csv", [label] * 5000)
    assert cues_of(path, events=events) == [(4 * i, "feet") for i in range(5)]


@pytest.mark.parametrize("labels", [["feet"] * 2500, ["feet"] + [""] * 4999])
def test_a_short_file_or_a_single_marker_is_one_trial(tmp_path, labels):
    assert cues_of(labelled(tmp_path / "a.csv", labels)) == [(0, "feet")]


def test_a_files_own_trials_and_rest(write):
    marked = write("left.fif", marks=[(1, "7"), (6, "7")])
    assert cues_of(marked, events="7=hidden_cue,left.fif=feet") == [(1, "feet"), (6, "feet")]
    _, idle = read_recordings(
        [marked, write("idle.fif")], events="left*=feet,idle*=baseline", require_cues=True
    )
    assert [(block.kind, block.stop) for block in idle.blocks] == [("baseline", 2750)]


def test_what_cannot_be_meant_is_refused(write):
    assert "cues of its own" in refused(write("a.fif", marks=[(1, "feet")]), events="a*=rest")
    assert "fits both" in refused(write("b.fif"), events="b*=rest,*.fif=feet")
    assert "a trial needs" in refused(write("c.fif", 2), events="c.fif=rest")
