from dataclasses import replace

from online_bci.console.calibrate import codes_in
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


def test_a_code_for_every_trial_does_not_flood_the_page(sessions):
    codes = (*((f"trial {n}", 1) for n in range(100)), ("7", 50))
    found = codes_in([replace(sessions[1], codes=codes)])
    assert (found["codes"][0]["code"], len(found["codes"]), found["left_off"]) == ("7", 40, 61)
