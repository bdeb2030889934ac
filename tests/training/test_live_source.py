"""Whatever fails in a live sitting is told, and the sitting still closes. Over real LSL."""

import secrets
from contextlib import contextmanager

import numpy as np
import pytest

from online_bci.acquisition.lsl import Wanted, choose_stream
from online_bci.acquisition.recorder import Timeline
from online_bci.acquisition.replay import SimulatedAmplifier
from online_bci.engine.engine import Engine
from online_bci.engine.model_output import ModelOutput
from online_bci.training.live_source import LiveSource
from online_bci.training.segments import SegmentCutter
from online_bci.training.sitting import SittingSettings
from tests.support import wait_for

pytestmark = pytest.mark.timeout(120)


@contextmanager
def live_sitting(folder):
    with (
        SimulatedAmplifier(f"amp-{secrets.token_hex(4)}") as person,
        ModelOutput(folder / "me.bci") as output,
        LiveSource(
            choose_stream(Wanted(person.name)), folder / "me.xdf", SittingSettings(), None, output
        ) as source,
    ):
        yield person, source


@pytest.mark.parametrize(
    ("owner", "method"), [(SegmentCutter, "hear"), (Engine, "push"), (Timeline, "of_samples")]
)
def test_a_fault_in_any_thread_ends_it_with_a_traceback(
    owner, method, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(owner, method, lambda *_: 1 / 0)
    with live_sitting(tmp_path) as (_, source):
        assert "ZeroDivisionError" in wait_for(lambda: source.failure)
    assert "Traceback" in caplog.text


def test_bad_signal_is_shown_before_there_is_a_model(tmp_path, caplog):
    with live_sitting(tmp_path) as (person, source):
        wait_for(lambda: source.receiving)
        generate = person._person.generate
        person._person.generate = lambda *given: np.zeros_like(generate(*given))
        wait_for(lambda: source.state.trouble)
        person._person.generate = generate
        wait_for(lambda: not source.state.trouble)
    assert not source.failure and "Nothing is learned while the signal is bad" in caplog.text
