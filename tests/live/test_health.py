import logging

import pytest

from online_bci.live.health import Health
from tests.subscribing import frame

HELD = {"command": None, "detail": "held back", "reason": "unlike_calibration"}


def logged(caplog, *stretches):
    caplog.set_level(logging.INFO, "online_bci")
    health = Health(0, 0.0)
    for n, keys in enumerate(keys for seconds, keys in stretches for _ in range(25 * seconds)):
        health.published(frame(time=n / 25)._replace(**keys))
    return caplog.messages


@pytest.mark.parametrize(
    ("keys", "named"),
    [(HELD, "recalibrate"), ({"warnings": ["eyes"]}, "eye movements"), ({"filled": ["C3"]}, "C3")],
)
def test_the_signal_is_not_called_good_while_something_is_named(caplog, keys, named):
    lines = logged(caplog, (2, {}), (20, keys))
    assert named in lines[0] and "the signal is good" not in lines


def test_the_signal_is_called_good_once_a_hold_is_over(caplog):
    lines = logged(caplog, (10, HELD), (20, {}))
    assert lines[1:] == ["commands are no longer held back", "the signal is good"]
