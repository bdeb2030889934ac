"""What a user would write from the tutorials of MNE and pyRiemann, on the engine's own windows."""

import mne
import numpy as np
from mne.decoding import CSP
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from scipy import signal
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from online_bci.decoders.training import TRIAL_END_S, hop_at
from online_bci.dsp.filters import HOP
from online_bci.dsp.window import window_hops
from online_bci.recordings.channels import pick_channels

BASELINES = {
    "mne-csp-lda": lambda: make_pipeline(CSP(4), LinearDiscriminantAnalysis()),
    "pyriemann": lambda: make_pipeline(
        Covariances("oas"), TangentSpace(), LogisticRegression(max_iter=1000)
    ),
}
_BAND_HZ = (8.0, 30.0)


def decide(name, calibration, test, channels, ends_s):
    """The test trials' labels, and the decisions: times × trials, "" where there is no window."""
    channels = channels or calibration[0].eeg
    known = [
        (windows[0], cue.label)
        for cue, windows in _trials(calibration, channels, [TRIAL_END_S])
        if windows[0] is not None and not cue.rejected
    ]
    labels, decisions = [], []
    with mne.use_log_level("error"):
        pipeline = BASELINES[name]().fit(*map(np.array, zip(*known, strict=True)))
        for cue, windows in _trials(test, channels, ends_s):
            whole = [window for window in windows if window is not None]
            decided = iter(pipeline.predict(np.array(whole)) if whole else ())
            decisions.append(["" if window is None else next(decided) for window in windows])
            labels.append(cue.label)
    return np.array(labels), np.array(decisions).T


def _trials(recordings, channels, ends_s):
    """Each labelled cue with its causally filtered windows, channels × samples or None."""
    for recording in recordings:
        raw = recording.signal[:, pick_channels(channels, recording.channels, recording.name)]
        sos = signal.butter(4, _BAND_HZ, "bandpass", fs=recording.rate_hz, output="sos")
        filtered = signal.sosfilt(sos, np.nan_to_num(raw - np.nanmedian(raw[:HOP], axis=0)), axis=0)
        length = window_hops(recording.rate_hz) * HOP
        for cue in recording.cues:
            if cue.label:
                hops = hop_at(np.array(cue.sample), np.array(ends_s), recording.rate_hz)
                windows = [
                    filtered[stop - length : stop].T if length <= stop <= len(raw) else None
                    for stop in (hops + 1) * HOP
                ]
                yield cue, windows
