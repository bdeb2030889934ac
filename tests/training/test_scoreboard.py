from types import SimpleNamespace

from online_bci.training.scoreboard import Scoreboard

THREE = ("left_hand", "right_hand", "feet")


def board_of(trials, classes=THREE):
    """From pairs of the cued class and the decoded one."""
    board = Scoreboard()
    for cued, decoded in trials:
        early = SimpleNamespace(probabilities={cued: 1.0})
        late = SimpleNamespace(probabilities=decoded and {decoded: 0.6})
        board.add(cued, classes, [(1.0, early), (3.0, late)])
    return board


def test_bad_signal_counts_as_wrong_and_an_unknown_class_does_not_count():
    score = board_of([("feet", "feet"), ("feet", None), ("tongue", "feet")]).score
    assert (score.trials, score.scored, score.accuracy, score.chance) == (3, 2, 0.5, 1 / 3)


def test_naming_the_commonest_class_is_no_better_than_chance():
    score = board_of([("feet", "feet")] * 36 + [("left_hand", "feet")] * 4).score
    assert score.accuracy == score.chance == 0.9 and score.luck > 0.9


def test_a_class_that_does_not_work_is_named():
    trials = [("left_hand", "left_hand"), ("right_hand", "right_hand"), ("feet", "left_hand")]
    assert board_of(trials * 10).advice == ()
    (advice,) = board_of(trials * 15).advice
    assert advice.startswith("feet ") and "--classes left_hand,right_hand" in advice


def test_it_says_when_trials_have_stopped_helping():
    right, wrong = [("feet", "feet")], [("feet", "left_hand")]
    assert "stopped helping" in board_of((3 * right + wrong) * 20).advice[0]
    assert board_of((right + wrong) * 20 + (3 * right + wrong) * 10).advice == ()
