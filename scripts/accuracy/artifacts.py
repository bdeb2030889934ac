"""Simulated muscle and eye artifacts, added to a recording's trials. The tests use them too."""

from dataclasses import replace

import numpy as np
from scipy import signal


def shuffled(recording, seed=0):
    labels = np.random.default_rng(seed).permutation([cue.label for cue in recording.cues])
    cues = (replace(c, label=str(label)) for c, label in zip(recording.cues, labels, strict=True))
    return replace(recording, cues=tuple(cues))


def jaw(rng, n, rate_hz, low_hz=20):
    sos = signal.butter(8, low_hz, "highpass", fs=rate_hz, output="sos")
    return signal.sosfilt(sos, rng.standard_normal(n))


def blinks(rng, n, rate_hz):
    starts = np.bincount(rng.integers(0, n, 4), minlength=n)
    return np.convolve(starts, np.hanning(round(0.2 * rate_hz)))[:n]


def glance(rng, n, rate_hz):
    return (
        rng.uniform(0.5, 1.5) * np.minimum(np.arange(n) / (0.3 * rate_hz), 1) * np.linspace(1, 0, n)
    )


def adding(recording, wave, label, gains_uv, cued_by=None):
    """`wave` on the named channels, in the trials of `label` as `cued_by` has them."""
    rng, samples = np.random.default_rng(1), recording.signal.copy()
    gains, n = [gains_uv.get(name, 0) for name in recording.channels], round(4 * recording.rate_hz)
    for cue in (cued_by or recording).cues:
        if cue.label == label:
            samples[cue.sample : cue.sample + n] += np.outer(wave(rng, n, recording.rate_hz), gains)
    return replace(recording, signal=samples)
