import random

import pytest

from online_bci.controllers.notices import WARNINGS, Notices, hold_of
from online_bci.frame import NO_COMMANDS, Frame

GOOD = {}
EYES = {"reason": "closed_eyes", "detail": "commands are held back"}
BITE = {"status": "artifact", "reason": "artifact", "detail": "C3 is large"}
FLAT = {"status": "bad_signal", "reason": "flat", "detail": "C3 is flat"}
WARMING = {"status": "warming_up"}
AT_CHANCE = {"reason": "not_above_chance", "detail": NO_COMMANDS, "warnings": ["not_above_chance"]}
BLANK = Frame(1, "run", 0, "cap", False, 0, 0.0, "ok", None, None, None, None, 0)


def told(*stretches, notices=None):
    """The time and the notice, for stretches of (seconds, keys) at 25 frames a second."""
    notices = notices or Notices()
    keys = [each for seconds, each in stretches for _ in range(round(25 * seconds))]
    frames = (Frame(**BLANK.to_dict() | {"time": n / 25} | each) for n, each in enumerate(keys))
    return [(frame.time, notice) for frame in frames for notice in notices.step(frame)]


def test_a_lasting_hold_is_told_once_with_its_remedy_and_so_is_its_end():
    (began, first), (ended, last) = told((5, GOOD), (30, EYES), (20, GOOD))
    assert 8 < began < 10 and 35 < ended < 40
    assert "closed eyes" in first.text and "online-bci recalibrate" in first.text
    assert (first.key, first.ended, last.key, last.ended) == ("held_back", False, "held_back", True)


@pytest.mark.parametrize(
    ("stretches", "cause"),
    [
        ([(0.6, EYES), (0.4, GOOD)], "closed eyes"),
        ([(2.2, BITE), (0.3, EYES), (1.5, GOOD)], "too large"),
        ([(0.1, FLAT), (2, WARMING), (0.5, GOOD)], "C3 is flat"),
        ([(1, {"detail": "an earlier daemon's words"})], "an earlier daemon's words"),
    ],
)
def test_a_hold_that_flickers_is_one_notice(stretches, cause):
    ((_, notice),) = told(*stretches * 40)
    assert cause in notice.text


def test_a_start_a_bite_and_a_lost_stream_are_no_hold():
    lost = {"status": "no_signal", "reason": "silent", "detail": "the stream is silent"}
    assert not told((10, lost), (6, WARMING), *[(2.5, BITE), (10, GOOD)] * 5, (10, lost))


def test_a_model_at_chance_is_a_warning_and_no_hold():
    ((_, notice),) = told((2, WARMING | {"warnings": ["not_above_chance"]}), (30, AT_CHANCE))
    assert (notice.key, notice.text) == ("not_above_chance", NO_COMMANDS)
    assert hold_of(Frame(**BLANK.to_dict() | AT_CHANCE)) is None
    ((_, forced),) = told((5, {"warnings": ["not_above_chance"]}))
    assert "guess" in forced.text


def test_warnings_are_told_before_there_is_signal_and_unknown_ones_too():
    waiting = {"status": "no_signal", "warnings": ["eyes", "later_word"]}
    found = [notice for _, notice in told((3, waiting), (9, {"warnings": ["eyes"]}))]
    assert found[0].text == WARNINGS["eyes"] and "later_word" in found[1].text
    assert [(each.key, each.ended) for each in found[2:]] == [("later_word", True)]


@pytest.mark.parametrize("seed", range(10))
def test_each_notice_begins_and_ends_in_turn_and_none_outlasts_good_signal(seed):
    chance, notices, standing = random.Random(seed), Notices(), set()
    kinds = [GOOD, EYES, BITE, FLAT, WARMING, AT_CHANCE, {"warnings": ["muscle"]}]
    stretches = [(chance.uniform(0, 6), chance.choice(kinds)) for _ in range(40)]
    found = told(*stretches, (5, GOOD), notices=notices)
    for _, notice in found:
        assert notice.ended == (notice.key in standing)
        standing ^= {notice.key}
    assert found and not standing and not notices.standing


def test_a_hold_names_its_present_cause_and_does_not_outlive_the_daemon():
    notices = Notices()
    (_, flat), (_, passed), (at, eyes) = told((8, FLAT), (5, EYES), notices=notices)
    assert "C3 is flat; check the electrode" in flat.text and "recalibrate" not in flat.text
    assert passed.ended and at < 11.5 and "closed eyes" in eyes.text
    assert notices.standing == {"held_back": eyes.text}
    told((1, {"status": "no_signal", "reason": "no_daemon"}), (2, WARMING), notices=notices)
    assert not notices.standing
    told((8, FLAT), (1, FLAT | {"detail": "C4 is flat"}), notices=notices)
    assert "C4 is flat" in notices.standing["held_back"]
