from collections import Counter
from dataclasses import replace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import welch

from online_bci.recordings.read import read_recording
from online_bci.recordings.simulator import SimulatedPerson, simulate_session, write_fif


def power(state, channel, low_hz, high_hz):
    person = SimulatedPerson()
    hz, density = welch(person.generate(20_000, state)[:, person.channels.index(channel)], 250)
    return density[(hz >= low_hz) & (hz <= high_hz)].mean()


@settings(max_examples=5)
@given(st.lists(st.integers(0, 300), min_size=1, max_size=6))
def test_the_signal_does_not_depend_on_chunks(sizes):
    person = SimulatedPerson(3)
    pieces = np.concatenate([person.generate(size, "feet") for size in sizes])
    np.testing.assert_allclose(pieces, SimulatedPerson(3).generate(sum(sizes), "feet"), atol=1e-9)


def test_imagery_weakens_the_rhythms_on_the_other_side():
    for band in ((8, 13), (18, 25)):
        assert power("left_hand", "C4", *band) < 0.9 * power(None, "C4", *band)
    assert power("right_hand", "C3", 8, 13) < 0.8 * power("left_hand", "C3", 8, 13)


def test_eyes_and_background():
    assert power("eyes_closed", "POz", 8, 13) > 2 * power("eyes_open", "POz", 8, 13)
    assert power("eye_movements", "EOG-central", 1, 4) > 3 * power(None, "EOG-central", 1, 4)
    assert power(None, "Pz", 1, 4) > 5 * power(None, "Pz", 30, 40)


def test_a_session_has_what_was_asked_for():
    options = {"classes": ("rest", "poing"), "trials_per_class": 3, "runs": 3, "block_s": 0}
    session = simulate_session(**options, rate_hz=128, n_eeg=64)
    assert Counter(cue.label for cue in session.cues) == {"rest": 3, "poing": 3}
    assert (len(session.eeg), len(session.run_starts), session.blocks) == (64, 2, ())
    assert 5 < np.median(session.signal.std(axis=0)) < 50
    again, other = (simulate_session(**options, rate_hz=128, n_eeg=64, session=s) for s in (0, 1))
    np.testing.assert_array_equal(session.signal, again.signal)
    assert not np.allclose(session.signal[:100], other.signal[:100])


def test_a_fif_file_reads_back_whole(tmp_path):
    classes = ("bad idea", "2.0", "Left Hand", "a:b;ü")
    session = simulate_session(classes=classes, trials_per_class=2, imagery_s=1.5, block_s=0.5)
    first, second, *rest = session.cues
    cues = (replace(first, rejected=True), replace(second, label=None), *rest)
    session = replace(session, cues=cues, marked_bad=("Cz",))
    session.signal[500:600] = np.nan
    write_fif(session, tmp_path / "session.fif")
    read = read_recording(tmp_path / "session.fif")
    np.testing.assert_allclose(read.signal, session.signal, rtol=1e-12)
    for field in ("cues", "blocks", "run_starts", "channels", "eog", "marked_bad", "simulated"):
        assert getattr(read, field) == getattr(session, field)


def test_a_cap_put_on_anew_leaves_a_frozen_model_largely_held_back(model):
    from online_bci.calibration.evaluate import frames_of

    def held_back(day):
        today = simulate_session(session=2, day=day, trials_per_class=1, block_s=0)
        frames = [frame for frame in frames_of(model, today) if frame.status != "warming_up"]
        return np.mean([frame.reason is not None for frame in frames])

    assert held_back(0) < 0.1 < 0.5 < held_back(1)
