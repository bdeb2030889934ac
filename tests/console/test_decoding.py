from dataclasses import replace

import pytest

from online_bci.cli.decoding_options import DecodingOptions
from online_bci.console.use import Decoding, curve_of
from online_bci.errors import UserError


@pytest.mark.parametrize(
    "chosen",
    [{}, {"false_per_minute": 0.3}, {"false_per_minute": 60}, {"threshold": 0.7}, {"intent": 0.0}],
)
def test_the_page_reckons_with_the_settings_that_serve_takes(model, chosen):
    served = DecodingOptions(**chosen).for_engine(model).commands
    assert Decoding(**chosen).commands_of(model) == served


@pytest.mark.parametrize(
    "chosen",
    [
        {"false_per_minute": 0},
        {"false_per_minute": float("nan")},
        {"false_per_minute": 1, "threshold": 0.7},
    ],
)
def test_what_serve_would_refuse_is_refused_first(model, chosen):
    with pytest.raises(UserError):
        Decoding(**chosen).commands_of(model)


def test_each_stop_lies_at_its_budget(model):
    curve = curve_of(model, model.commands)
    assert len(curve["stops"]) > 5
    for stop in curve["stops"]:
        assert stop["false_per_minute"] == pytest.approx(stop["budget"], rel=0.01)
    assert curve["now"]["false_per_minute"] == pytest.approx(curve["own_budget"], rel=0.01)


def test_no_curve_is_drawn_where_it_would_not_hold(model):
    no_idle = replace(model, scores=model.scores | {"false_per_minute_budget": None})
    assert curve_of(no_idle, model.commands) is None
    assert curve_of(replace(model, above_chance=False), model.commands) is None
    assert curve_of(model, Decoding(intent=0.0).commands_of(model)) is None
    assert curve_of(model, Decoding(threshold=0.01).commands_of(model))["now"] is None
