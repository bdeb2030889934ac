"""With no rest class, the pauses teach a model when to stay silent."""

from dataclasses import replace

import numpy as np
import pytest

from online_bci import Engine, calibrate, evaluate
from online_bci.calibration.intent import fit_intent
from online_bci.calibration.preparation import prepare
from online_bci.commands.detector import IntentDetector, Spectrum
from online_bci.dsp.window import Window
from online_bci.recordings.simulator import SimulatedPerson, simulate_session

SMALL = {"rate_hz": 100.0, "n_eeg": 5, "trials_per_class": 15, "block_s": 0}
HANDS = ("left_hand", "right_hand")


def filled(model, samples):
    window = Window(model.layout)
    for hop in samples.reshape(-1, 10, len(model.channels)):
        window.feed(hop)
    return window


def test_a_resting_person_gives_far_fewer_commands_with_the_same_probabilities(model, sessions):
    resting = SimulatedPerson(0, session=1).generate(120 * 250)
    with_it = Engine(model).push(resting)
    without = Engine(model, commands=replace(model.commands, intent=0)).push(resting)
    assert with_it[-1].command_id < without[-1].command_id / 3
    assert [f.probabilities for f in with_it] == [f.probabilities for f in without]
    assert evaluate(model, sessions[1])["commands"]["hit_rate"] > 0.4


def test_the_spectrum_is_the_fourier_transform(model):
    time_s = np.arange(500) / 250
    samples = np.zeros((500, 25))
    samples[:, :3] = np.sin(2 * np.pi * np.outer(time_s, [10.2, 21.7, 3.0]) + 1)
    spectrum = Spectrum(model.layout)
    mu, beta = spectrum.bands @ spectrum(filled(model, samples))[:, :3] ** 2
    # Parseval: a unit sine has (n / 2)² from the n samples used, times the taper's mean square.
    np.testing.assert_allclose([mu[0], beta[1]], (167 / 2) ** 2 * (1 - 0.25 * 5 / 8), rtol=0.02)
    assert max(mu[1], beta[0], mu[2], beta[2]) < 0.01 * mu[0]


def test_an_amplifier_s_gain_does_not_look_like_intent(model, sessions):
    detector, samples = IntentDetector(model.intent, model.layout), sessions[1].signal[9000:9500]
    plain, doubled = (detector(filled(model, gain * samples)) for gain in (1, 2))
    np.testing.assert_allclose(plain, doubled, atol=0.1)


def test_a_fold_s_looks_come_from_a_detector_that_never_saw_its_labels():
    training = prepare([simulate_session(classes=HANDS, **SMALL)]).training
    idle = np.zeros(len(training.tape.age), dtype=bool)
    idle[(training.spans[:, :1] + np.arange(62, 75)).ravel()[:-13]] = True
    last = training.folds == training.folds.max()
    swapped = replace(training, labels=np.where(last, 1 - training.labels, training.labels))
    (_, first), (_, second) = (fit_intent(each, idle) for each in (training, swapped))
    start = training.spans[last].min()
    np.testing.assert_allclose(first[start:], second[start:])
    assert not np.allclose(first[:start], second[:start])


@pytest.mark.parametrize(
    "options", [{"classes": ("feet", "rest")}, {"classes": HANDS, "pause_s": 0.5}], ids=str
)
def test_there_is_no_detector_with_a_rest_class_or_without_pauses(options):
    model = calibrate(simulate_session(**SMALL | options))
    assert (model.intent, model.commands.intent) == ({}, 0)
