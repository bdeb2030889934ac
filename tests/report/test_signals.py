from dataclasses import replace

import numpy as np
import pytest

from online_bci.report.signals import Signals, scalp_positions


@pytest.fixture(scope="module")
def signals(model, sessions):
    return Signals(model, sessions[:1])


def test_halving_a_rhythm_shows_as_a_quarter_of_its_power_there_and_nowhere_else(model, sessions):
    session = sessions[1]
    amplitude = np.full(len(session.signal), 20.0)
    for cue in session.cues:
        if cue.label == "feet":
            amplitude[cue.sample : cue.sample + 1000] = 10
    signal = np.random.default_rng(0).normal(0, 0.3, session.signal.shape)
    # Faint noise on the whole cap would be taken for a cap that is off.
    others = [index for index, name in enumerate(session.eeg) if name != "C4"]
    signal[:, others] = session.signal[:, others]
    signal[:, session.channels.index("C4")] += amplitude * np.sin(
        2 * np.pi * 12 * np.arange(len(signal)) / 250
    )
    maps = Signals(model, [replace(session, signal=signal)]).power_maps()
    assert maps.channels == ("C3", "Cz", "C4") and maps.classes == dict.fromkeys(model.classes, 6)
    course = maps.change[:, 2, maps.frequencies_hz == 12][:, 0]
    feet = model.classes.index("feet")
    during = (maps.times_s > 0.6) & (maps.times_s < 3.4)
    np.testing.assert_allclose(course[feet, during], 0.25, atol=0.02)
    np.testing.assert_allclose(course[feet, maps.times_s < -0.5], 1, atol=0.03)
    np.testing.assert_allclose(np.delete(course, feet, axis=0), 1, atol=0.03)


def test_display_patterns_find_the_simulated_hand_areas(signals, model):
    for name, side in (("left_hand", "246"), ("right_hand", "135")):
        found = [each for each in signals.csp_components() if each.contrast.startswith(name)]
        peaks = [model.eeg[np.abs(each.pattern).argmax()] for each in found]
        assert any(peak[0] == "C" and peak[-1] in side for peak in peaks)


def test_the_eye_example_loses_its_likeness_to_the_eog(signals):
    example = signals.eye_example()
    assert example.eeg_name.startswith("F")
    assert abs(np.corrcoef(example.eog, example.before)[0, 1]) > 0.6
    assert abs(np.corrcoef(example.eog, example.after)[0, 1]) < 0.3


def test_positions_have_the_nose_up_and_the_left_on_the_left():
    places = scalp_positions(["C3", "cz", "Fpz", "channel 4"])
    assert list(places) == ["C3", "cz", "Fpz"]
    np.testing.assert_allclose(list(places.values()), [[-0.4, 0], [0, 0], [0, 0.8]], atol=0.12)
