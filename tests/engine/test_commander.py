import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from online_bci import UserError
from online_bci.dsp.window import Layout
from online_bci.engine.commands import Commander, CommandSettings, ProbabilityRule

CLASSES = ("left_hand", "rest")


def commands(lefts, step_s=0.1, **settings):
    layout = Layout(10 / step_s, ("C3",), CLASSES, np.eye(1))
    rule = ProbabilityRule({}, layout, CommandSettings(0.8, 0.6, **settings), True)
    return [rule.step(None, [left, 1 - left], 0) for left in lefts], rule.commander.command_id


def test_hysteresis_holds_a_command_and_a_pause_follows_it():
    lefts = [0.5, 0.5, 0.7, 0.9, 0.65, 0.55, 0.9, 0.9, 0.9]
    held, command_id = commands(lefts, smoothing_s=0, pause_s=0.2)
    assert [command is not None for command in held] == [0, 0, 0, 1, 1, 0, 0, 0, 1]
    assert command_id == 2


@pytest.mark.parametrize("step_s", [0.01, 0.04, 0.08])
def test_smoothing_is_in_seconds_whatever_the_rate(step_s):
    held, _ = commands([1.0] * 200, step_s, smoothing_s=1, pause_s=0)
    # From 0.5 towards 1, the evidence passes 0.8 after ln(0.5 / 0.2) = 0.916 s.
    assert (held.index("left_hand") + 1) * step_s == pytest.approx(0.916, abs=step_s)


@given(st.lists(st.floats(0, 1), max_size=200))
def test_rest_is_never_a_command_and_the_id_counts_the_edges(lefts):
    held, command_id = commands(lefts, smoothing_s=0.1, pause_s=0)
    assert "rest" not in held
    assert (
        command_id == (np.diff([int(command is not None) for command in [None, *held]]) > 0).sum()
    )


@pytest.mark.parametrize(("intent", "expected"), [(2, [0, 1, 1, 0, 0]), (1, [1, 1, 1, 1, 0])])
def test_a_command_needs_intent_to_start_and_half_as_much_to_last(intent, expected):
    commander = Commander(CLASSES, CommandSettings(0.8, 0.6, 0, 0, intent), 0.1)
    held = [commander.step([0.9, 0.1], [seen, 9]) for seen in (1.9, 2.1, 1.1, 0.9, -3)]
    assert [command is not None for command in held] == expected


def test_a_new_threshold_brings_its_release_along():
    assert CommandSettings(0.9, 0.8).overridden(2, threshold=0.7).release == pytest.approx(0.64)


@pytest.mark.parametrize(
    "change",
    [
        {"threshold": 70},
        {"threshold": np.nan},
        {"release": 0.95},
        {"smoothing_s": -1},
        {"intent": np.nan},
    ],
)
def test_impossible_settings_are_refused(change):
    with pytest.raises(UserError):
        CommandSettings(0.9, 0.8).overridden(2, **change)


def test_the_detector_s_release_keeps_its_odds_and_switching_it_off_changes_the_scale():
    usual = CommandSettings(0.8, 0.5, 1.0, intent=1.0, release_odds=0.25)
    assert usual.overridden(2, threshold=0.5).release == pytest.approx(0.2)
    assert usual.overridden(2, intent=0) == CommandSettings.at(0.7, 2)
    assert usual.overridden(2, intent=0, threshold=0.9) == CommandSettings.at(0.9, 2)
