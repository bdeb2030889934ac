"""Small simulated sittings, on which a refit takes a fraction of a second."""

from dataclasses import replace

from online_bci.recordings.simulator import simulate_session
from online_bci.training.learner import LearnerSettings
from online_bci.training.recorded_source import RecordedSource
from online_bci.training.sitting import SittingSettings

HANDS = ("left_hand", "right_hand")


def sitting(session=0, trials=8, classes=HANDS, rate_hz=100.0, **options):
    options = {"n_eeg": 5, "runs": 1, "block_s": 0, "pause_s": 3.0} | options
    recording = simulate_session(
        session=session, classes=classes, trials_per_class=trials, rate_hz=rate_hz, **options
    )
    return replace(recording, name=f"day{session}")


def trained_on(recordings, start=None, classes=None, **options):
    """The source, and all its frames."""
    recorded = RecordedSource(
        recordings, SittingSettings(LearnerSettings(classes)), start, **options
    )
    return recorded, [frame for each in recordings for frame in recorded.frames(each)]


def relabelled(recording, labels):
    cues = [replace(cue, label=label) for cue, label in zip(recording.cues, labels, strict=True)]
    return replace(recording, cues=tuple(cues))
