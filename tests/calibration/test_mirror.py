from dataclasses import replace

import numpy as np
import pytest

import online_bci
from online_bci.calibration.mirror import mirror_check, mirror_pairs
from online_bci.recordings.simulator import simulate_session


def mirrored(recording):
    pairs = mirror_pairs(recording.channels)
    other = dict(pairs) | {right: left for left, right in pairs}
    return replace(recording, channels=tuple(other.get(name, name) for name in recording.channels))


def first_trials(recording, count):
    signal = recording.signal[: recording.cues[count].sample]
    return replace(recording, signal=signal, cues=recording.cues[:count], blocks=())


def test_pairs_are_found_by_name():
    names = ("C4", "Cz", "EEG c3", "FT9", "FT10", "C5", "CCP3h", "CCP4h", "T3", "T8", "1", "2")
    assert mirror_pairs((*names, "EOG-left", "EOG-central", "EOG-right")) == (
        ("EEG c3", "C4"),
        ("FT9", "FT10"),
        ("CCP3h", "CCP4h"),
        ("T3", "T8"),
        ("EOG-left", "EOG-right"),
    )


def test_a_mirrored_cap_is_named_and_a_right_one_is_not(model):
    today = simulate_session(session=2, classes=model.classes[:3], trials_per_class=12, block_s=0)
    right, wrong = (mirror_check(model, [each]) for each in (today, mirrored(today)))
    assert not right.mirrored and not right.suspect and right.n_trials == 24  # the hands'
    assert wrong.mirrored and "may be mirrored" in str(wrong) and "C3" in str(wrong)
    assert wrong.exchanged_fit == pytest.approx(right.fit)


def test_nothing_is_told_from_too_few_trials_or_none(model, sessions):
    today = sessions[1]
    assert mirror_check(model, [first_trials(today, 3)]) is None
    assert mirror_check(model, [replace(today, cues=())]) is None
    assert mirror_check(model, [replace(today, signal=0 * today.signal)]) is None


@pytest.mark.parametrize("decoder", ["fbcsp", "auto"])
def test_twelve_real_trials_show_it_and_shuffled_cues_seldom_do(data, decoder):
    model = online_bci.calibrate(data / "graz-2b" / "B0403T.edf", decoder=decoder)
    today = first_trials(online_bci.read_recording(data / "graz-2b" / "B0404E.edf"), 12)
    assert mirror_check(model, [mirrored(today)]).mirrored
    assert not mirror_check(model, [today]).mirrored
    rng, labels, accused = np.random.default_rng(0), [cue.label for cue in today.cues], 0
    for _ in range(20):
        shuffled = zip(today.cues, rng.permutation(labels).tolist(), strict=True)
        cues = tuple(replace(cue, label=label) for cue, label in shuffled)
        accused += mirror_check(model, [replace(today, cues=cues)]).mirrored
    assert accused <= 1
