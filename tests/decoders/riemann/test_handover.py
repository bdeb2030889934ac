"""A decoder that takes over in the middle of a sitting."""

from dataclasses import replace

import numpy as np
import pytest

from online_bci.calibration.preparation import prepare
from online_bci.decoders import auto
from online_bci.decoders.protocol import DecoderSettings
from online_bci.decoders.riemann.adaptive import Handover
from online_bci.recordings.simulator import simulate_session


@pytest.fixture(scope="module")
def drifted():
    """A decoder, and a later sitting in which one electrode has become louder."""
    small = {"classes": ("left_hand", "right_hand"), "rate_hz": 100.0, "n_eeg": 5, "block_s": 0}
    first, later = (
        simulate_session(session=n, trials_per_class=16, runs=1, **small) for n in (0, 1)
    )
    later = replace(later, signal=later.signal * np.where(np.array(later.channels) == "C3", 1.8, 1))
    return auto.fit(prepare([first]).training, DecoderSettings()), prepare([later]).training


def lean_in_last_trials(parameters, sitting):
    """The scores' mean bias to one class, with classes weighted equally and no more adaptation."""
    last = sitting.subset(np.arange(24, 32))
    hops, trials = last.windows((2.5, 3.0, 3.5, 4.0))
    leads = np.diff(last.decode(auto.load(parameters, last.layout), hops, adapt=False))[:, 0]
    return abs(np.mean([leads[last.labels[trials] == k].mean() for k in (0, 1)]))


def test_the_new_decoder_starts_adapted(drifted):
    parameters, sitting = drifted
    continued = Handover().continued(parameters, sitting.subset(np.arange(24)))
    assert lean_in_last_trials(continued, sitting) < 0.4 * lean_in_last_trials(parameters, sitting)
    again = Handover().continued(continued, sitting.subset(np.arange(24)))
    np.testing.assert_equal(again, continued)


def test_a_lean_in_the_noted_trials_is_taken_off(drifted):
    parameters, sitting = drifted
    # Adaptation holds the scores' mean at `centre`, so it does not mend this.
    tilt = 5 * parameters["spread"] * np.array([1.0, -1.0])
    tilted = parameters | {name: parameters[name] + tilt for name in ("bias", "centre")}
    handover = Handover()
    for count in range(1, 25):
        handover.note(tilted, so_far := sitting.subset(np.arange(count)))
    with_notes, without = (
        lean_in_last_trials(each.continued(tilted, so_far), sitting)
        for each in (handover, Handover())
    )
    assert 0.4 < with_notes / without < 0.7


def test_later_signal_changes_nothing(drifted):
    parameters, sitting = drifted
    hops = sitting.tape.hops.copy()
    hops[sitting.spans[5, 1] :] *= 7
    results = []
    for signal in sitting.tape.hops, hops:
        so_far = replace(sitting, tape=replace(sitting.tape, hops=signal, cache={}))
        handover, so_far = Handover(), so_far.subset(np.arange(6))
        handover.note(parameters, so_far)
        results.append(handover.continued(parameters, so_far))
    np.testing.assert_equal(*results)


def test_a_sitting_of_nothing_but_artifacts_teaches_nothing(drifted):
    parameters, sitting = drifted
    bad = replace(sitting, tape=replace(sitting.tape, ok=np.zeros_like(sitting.tape.ok)))
    handover = Handover()
    handover.note(parameters, bad)
    continued = handover.continued(parameters, bad)
    np.testing.assert_array_equal([continued["shift"], continued["lean"]], 0)
