"""Small simulated sittings, on which a refit takes a fraction of a second."""

from dataclasses import replace

from online_bci.calibration.mirror import mirror_pairs
from online_bci.recordings.recording import Block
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


def rest_alone(length_s, session=7, **options):
    """A recording with no cue, all of it marked `baseline`."""
    whole = sitting(session, 1, pause_s=length_s + 5.0, **options)
    first, n_samples = (
        whole.cues[0].sample + round(7 * whole.rate_hz),
        round(length_s * whole.rate_hz),
    )
    blocks, signal = (Block("baseline", 0, n_samples),), whole.signal[first : first + n_samples]
    return replace(whole, signal=signal, cues=(), blocks=blocks, run_starts=())


def exchanged(recording):
    """With the cap's left and right exchanged."""
    pairs = dict(mirror_pairs(recording.channels))
    other = pairs | {right: left for left, right in pairs.items()}
    columns = [recording.channels.index(other.get(name, name)) for name in recording.channels]
    return replace(recording, signal=recording.signal[:, columns])
