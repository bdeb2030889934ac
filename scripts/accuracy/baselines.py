"""Rivals, as a user would write them from each library's tutorial, and a plain script to run them.

The script shares no code with the engine's filters, but cuts the same causal windows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import mne
import numpy as np
from mne.decoding import CSP
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from scipy import signal
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from online_bci.decoders.training import SCORED_ENDS_S, TRIAL_END_S, hop_at
from online_bci.dsp.filters import HOP
from online_bci.dsp.window import window_hops
from online_bci.recordings.channels import pick_channels


@dataclass(frozen=True)
class Baseline:
    make: Callable  # gives a new estimator
    band_hz: tuple[float, float] = (8.0, 30.0)
    ends_s: tuple[float, ...] = (TRIAL_END_S,)  # of the windows that the plain script fits on


def _log_variance(epochs):
    return np.log(epochs.var(axis=2))


def _band_power():
    lda = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")
    return make_pipeline(FunctionTransformer(_log_variance), lda)


def _csp():
    return make_pipeline(CSP(4), LinearDiscriminantAnalysis())


def _tangent_space():
    return make_pipeline(Covariances("oas"), TangentSpace(), LogisticRegression(max_iter=1000))


def _eegnet():
    import torch
    from braindecode import EEGClassifier
    from braindecode.models import EEGNet

    torch.manual_seed(0)
    network = EEGClassifier(
        EEGNet,
        optimizer=torch.optim.AdamW,
        lr=2e-3,
        batch_size=32,
        max_epochs=40,
        train_split=None,
        verbose=0,
    )
    return make_pipeline(FunctionTransformer(np.float32), network)


BASELINES = {
    "sklearn-lda": Baseline(_band_power),
    "mne-csp-lda": Baseline(_csp),
    "pyriemann": Baseline(_tangent_space),
    # A network needs more examples than one window a trial. The wider band is its paper's.
    "eegnet": Baseline(_eegnet, (4.0, 40.0), SCORED_ENDS_S),
    "eegnet-few": Baseline(_eegnet, (4.0, 40.0)),  # one window a trial, as `calibrate` fits it
}


def decide(name, calibration, test, channels, ends_s):
    """The test trials' labels, and the decisions: times × trials, "" where there is no window."""
    baseline, channels = BASELINES[name], channels or calibration[0].eeg
    known = [
        (window, cue.label)
        for cue, windows in _trials(calibration, channels, baseline.band_hz, baseline.ends_s)
        for window in windows
        if window is not None and not cue.rejected
    ]
    epochs, names = map(np.array, zip(*known, strict=True))
    classes, indices = np.unique(names, return_inverse=True)
    labels, decisions = [], []
    with mne.use_log_level("error"):
        pipeline = baseline.make().fit(epochs, indices)
        for cue, windows in _trials(test, channels, baseline.band_hz, ends_s):
            whole = [window for window in windows if window is not None]
            decided = iter(classes[pipeline.predict(np.array(whole))] if whole else ())
            decisions.append(["" if window is None else next(decided) for window in windows])
            labels.append(cue.label)
    return np.array(labels), np.array(decisions).T


def _trials(recordings, channels, band_hz, ends_s):
    """Each labelled cue with its causally filtered windows, channels × samples or None."""
    for recording in recordings:
        raw = recording.signal[:, pick_channels(channels, recording.channels, recording.name)]
        sos = signal.butter(4, band_hz, "bandpass", fs=recording.rate_hz, output="sos")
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
