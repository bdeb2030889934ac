import pytest


@pytest.fixture(scope="session")
def eeg(sessions):
    """The second session from just before its first cue, in the model's channel order."""
    recording = sessions[1]
    return recording.signal[recording.cues[0].sample - 500 :]
