from contextlib import closing
from dataclasses import replace
from itertools import permutations
from unittest.mock import Mock

import pytest

from online_bci.console import calibrate
from online_bci.console.calibrate import codes_in
from online_bci.console.folder import Folder
from online_bci.console.state import State
from online_bci.console.use import ReplayCues
from online_bci.errors import UserError
from online_bci.recordings.recording import Cue


def test_codes_are_summed_and_ordered_and_those_of_the_protocol_are_left_out(sessions):
    codes = (("10", 3), ("769", 2), ("800", 5), ("own", 1), ("9", 4), ("run_start", 1))
    recording = replace(sessions[1], codes=codes, cues=(Cue(1, "own"), Cue(2, None)))
    found = codes_in([recording, recording])
    assert [tuple(row.values()) for row in found["codes"]] == [
        ("9", 8, None),
        ("10", 6, None),
        ("769", 4, "left_hand"),
        ("own", 2, "own"),
    ]
    assert found["cues"] == [("own", 2)]


@pytest.fixture
def task_for(tmp_path, monkeypatch):
    """What a console that has just been started asks of its calibration's process."""
    monkeypatch.setattr(calibrate, "Child", child := Mock())

    def task(recordings, events=""):
        with closing(State(Folder(tmp_path))) as state:
            state.calibrate(recordings, "auto", events)
        return child.return_value.send.call_args.kwargs

    return task


def test_the_order_of_ticking_changes_nothing_and_the_person_is_recorded(task_for):
    names = [f"recordings/Al/{name}.xdf" for name in ("day", "day-2", "day-10")]
    for order in list(permutations(names))[1::2]:
        task = task_for(list(order))
        assert (task["recordings"], task["person"]) == (names, "Al")


def test_classes_of_codes_outlast_the_console_and_must_agree(task_for):
    task_for(["a.edf"], {"1": "feet", "2": "rest"})
    task_for(["b.edf"], {"2": "rest", "3": "tongue"})
    task_for(["c.edf"], {"1": "rest", "2": "feet"})
    task_for(["d.edf"], "1=feet,2=rest")
    assert task_for(["a.edf", "b.edf"])["events"] == {"1": "feet", "2": "rest", "3": "tongue"}
    assert task_for(["d.edf"])["events"] == "1=feet,2=rest"
    assert task_for(["e.edf"])["events"] is None
    with pytest.raises(UserError, match="other classes"):
        task_for(["a.edf", "c.edf"])


def test_a_foreign_file_in_the_place_of_the_consoles_is_left_alone(task_for, tmp_path, caplog):
    (tmp_path / "console.json").write_text("[mine", encoding="utf-8")
    task_for(["a.edf"], {"1": "feet", "2": "rest"})
    assert (tmp_path / "console.json").read_text(encoding="utf-8") == "[mine"
    assert "cannot be read" in caplog.text


@pytest.mark.parametrize("code", ["772", "tongue"])
def test_a_replays_cue_is_called_as_the_model_calls_it(code):
    with closing(ReplayCues(("left_hand", "rest"), {"769": "left_hand", code: "rest"})) as cues:
        markers = ("tongue", "left_hand", "rest", "feet", "trial_end")
        assert list(map(cues.meaning_of, markers)) == ["rest", *markers[1:]]


def test_a_code_for_every_trial_does_not_flood_the_page(sessions):
    codes = (*((f"trial {n}", 1) for n in range(100)), ("7", 50))
    found = codes_in([replace(sessions[1], codes=codes)])
    assert (found["codes"][0]["code"], len(found["codes"]), found["left_off"]) == ("7", 40, 61)
