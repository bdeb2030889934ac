import numpy as np
import pytest

from online_bci.engine.signal_check import electrode_qualities
from online_bci.recordings.simulator import SimulatedPerson
from online_bci.recordings.units import amplitudes, unit_factor


@pytest.mark.parametrize(("rate_hz", "mains_hz"), [(125, 50), (250, 60), (1000, 50)])
def test_each_fault_is_named_through_offset_and_drift(rate_hz, mains_hz):
    person = SimulatedPerson(rate_hz=rate_hz)
    signal = person.generate(3 * rate_hz, None)
    times = np.arange(len(signal)) / rate_hz
    signal += 180_000 + 200 * times[:, None]
    signal[-rate_hz:, 0] = 187_500
    signal[-1, 1] = np.nan
    signal[:, 2] += np.random.default_rng(0).normal(0, 200, len(signal))
    signal[:, 3] += 200 * np.sin(2 * np.pi * mains_hz * times)
    verdicts = electrode_qualities(
        signal, rate_hz, [name in person.eog for name in person.channels]
    )
    assert verdicts == ["flat", "flat", "noisy", "hum", *["good"] * 21]


@pytest.mark.parametrize("doing", [None, "eyes_closed", "left_hand"])
def test_blinks_and_alpha_are_no_faults(doing):
    person = SimulatedPerson()
    is_eog = [name in person.eog for name in person.channels]
    verdicts = {
        each
        for _ in range(10)
        for each in electrode_qualities(person.generate(750, doing), 250, is_eog)
    }
    assert verdicts == {"good"}


@pytest.mark.parametrize("factor", [1e-6, 1.0, 1e3, 1e6])
def test_the_unit_is_found_from_the_size(factor):
    signal = (SimulatedPerson().generate(250, None) + 4200) / factor
    assert unit_factor(amplitudes(signal, 250)) == factor
