import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from online_bci.calibration.budget import rehearse_intent
from online_bci.calibration.intent import HeldOut
from online_bci.calibration.outcomes import PAUSE, Spans, outcomes
from online_bci.engine.commands import Commander
from online_bci.engine.intent import evidence_at

N_LOOKS, STEP_S = 1500, 0.2


def rehearsed(seed, size=1.0):
    """Five minutes of idle time, in which two movements' distances wander."""
    noise = np.random.default_rng(seed).normal(size=(N_LOOKS + 9, 2))
    distances = size * np.lib.stride_tricks.sliding_window_view(noise, 10, 0).sum(-1) / 10**0.5
    edges, every = np.arange(0, N_LOOKS + 1, 20), np.full(N_LOOKS, True)
    spans = Spans(edges[:-1], edges[1:], np.full(len(edges) - 1, PAUSE), STEP_S)
    held_out = HeldOut(
        np.arange(N_LOOKS), every, every, ~every, 0.0 * every, distances, distances, STEP_S
    )
    return rehearse_intent(held_out, distances, [0, 1], spans, every), distances


@given(st.integers(0, 999), st.integers(0, 25))
def test_the_rehearsal_does_what_the_commander_would_step_by_step(seed, index):
    rehearsal, distances = rehearsed(seed)
    settings = rehearsal.candidates[index]
    commander = Commander(["0", "1"], settings, STEP_S)
    commands = [int(commander.step(row) or -1) for row in evidence_at(distances, 1.0).tolist()]
    assert np.array_equal(rehearsal.results[index], outcomes(rehearsal.spans, np.array(commands)))


def test_restless_idle_time_and_a_small_budget_both_raise_the_threshold():
    calm, restless = (rehearsed(0, size)[0] for size in (0.8, 1.5))
    assert calm.choose(3).threshold < calm.choose(1).threshold < restless.choose(1).threshold
