from types import SimpleNamespace

import pytest

from online_bci.console.monitor import Cap
from online_bci.errors import UserError

STREAM = SimpleNamespace(
    n_channels=4, labels=("EEG T3.", "", "VEOG", "Counter"), types=("EEG", "", "", "misc")
)


def test_what_the_sender_declares_is_taken_first():
    cap = Cap.declared_by(STREAM)
    assert cap.names == ("EEG T3.", "2", "VEOG", "Counter")
    assert cap.kinds == ("eeg", "eeg", "eog", "other")
    left, *others = (channel["position"] for channel in cap.view())
    assert left[0] < -0.5
    assert others == [None] * 3


def test_names_and_kinds_follow_their_labels_when_the_amplifier_comes_back():
    given = Cap.named(STREAM, ["C3", "C4", "up", "n"], ["eeg", "eeg", "eog", "other"])
    rows = given.rows(STREAM)
    assert Cap.recalled(STREAM, rows) == given
    changed = SimpleNamespace(n_channels=3, labels=("VEOG", "Pz", "EEG T3."), types=("",) * 3)
    cap = Cap.recalled(changed, rows)
    assert (cap.names, cap.kinds) == (("up", "Pz", "C3"), ("eog", "eeg", "eeg"))
    bare = SimpleNamespace(n_channels=2, labels=("", ""), types=("", ""))
    for unfit in (rows, [], [["a"]], 7):
        assert Cap.recalled(bare, unfit) == Cap.declared_by(bare)


@pytest.mark.parametrize(
    ("names", "kinds", "words"),
    [
        ("T3 T7 VEOG n", "eeg eeg eog other", "given twice"),
        ("C3 a,b VEOG n", "eeg eeg eog other", "no comma"),
        ("C3 C4 VEOG n", "eeg eeg eeg other", "by its name"),
        ("C3 C4 VEOG Cz", "eeg eeg eog eeg", "type 'misc'"),
        ("C3 C4 VEOG n", "other other eog other", "at least one"),
        ("C3 C4", "eeg eeg", "4 channels"),
    ],
)
def test_what_a_recording_would_not_keep_is_refused(names, kinds, words):
    with pytest.raises(UserError, match=words):
        Cap.named(STREAM, names.split(), kinds.split())
