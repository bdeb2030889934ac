"""Small simulated sittings, on which a refit takes a fraction of a second."""

from dataclasses import replace

from online_bci.learning.learner import LearnerSettings
from online_bci.learning.rehearsal import Rehearsal
from online_bci.recordings.simulator import simulate_session

HANDS = ("left_hand", "right_hand")


def sitting(session=0, trials=8, classes=HANDS, rate_hz=100.0, **options):
    options = {"n_eeg": 5, "runs": 1, "block_s": 0, "pause_s": 3.0} | options
    recording = simulate_session(
        session=session, classes=classes, trials_per_class=trials, rate_hz=rate_hz, **options
    )
    return replace(recording, name=f"day{session}")


def rehearsed(recordings, start=None, classes=None, **options):
    """The rehearsal, and all its frames."""
    rehearsal = Rehearsal(recordings, LearnerSettings(classes), start, **options)
    return rehearsal, [frame for each in recordings for frame in rehearsal.frames(each)]


def relabelled(recording, labels):
    cues = [replace(cue, label=label) for cue, label in zip(recording.cues, labels, strict=True)]
    return replace(recording, cues=tuple(cues))
