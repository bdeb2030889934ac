"""The five stages of fitting, from the EOG-corrected windows to the support vector machine."""

from collections.abc import Callable

import numpy as np

from online_bci.arrays import Floats, Ints
from online_bci.decoders.fsde import bands, search
from online_bci.decoders.ica import fast_ica, strongest_channels
from online_bci.decoders.protocol import Parameters, prefixed
from online_bci.decoders.svm import fit_svm
from online_bci.decoders.training import TRIAL_END_S, Training, hop_at
from online_bci.dsp.hop_filter import HOP

_CENTRES_HZ = np.arange(2, 41)
_WINSOR_PERCENTILES = (5, 95)
_PARTS = 4


def fit_stages(training: Training) -> Parameters:
    rate_hz = training.layout.rate_hz
    centres_hz = _CENTRES_HZ[rate_hz / 2 > _CENTRES_HZ + 2]
    hops, trials = training.windows()
    epochs, labels = training.epochs(hops), training.labels[trials]
    unmixing = fast_ica(epochs)
    limits = np.percentile(epochs @ unmixing, _WINSOR_PERCENTILES, axis=(0, 1))

    def sources(eeg: Floats) -> Floats:
        """Winsorised, as trials × sources × samples."""
        return np.clip(eeg @ unmixing, *limits).mT

    winsorised = sources(epochs)
    mean, scale = winsorised.mean(axis=0), np.maximum(winsorised.std(axis=0), 1e-3)  # equation 7
    normalised = np.ascontiguousarray(((winsorised - mean) / scale).swapaxes(0, 1))
    courses = _erds_courses(training, sources, centres_hz)
    significant = bands.discriminating(bands.sliding_entropies(courses))
    validator = search.Validator(labels, [held[trials] for held in training.inner_folds()])
    choices = search.choose(normalised, significant, centres_hz, rate_hz, validator)

    parameters: Parameters = {}
    features = []
    for index, (source, passed, _) in enumerate(choices):
        # Filter and projection are both linear, so live they are one matrix.
        response = search.keep(np.eye(epochs.shape[1]), passed, centres_hz, rate_hz)
        projection = response @ principal_axes(normalised[source] @ response)
        parameters[f"projection{index}"] = projection
        features.append(normalised[source] @ projection)
    chosen = [choice.source for choice in choices]
    return parameters | {
        "unmixing": unmixing[:, chosen],
        "limits": limits[:, chosen],
        "mean": mean[chosen],
        "scale": scale[chosen],
        "channels": np.array(strongest_channels(epochs, unmixing[:, chosen])),
        "centres_hz": centres_hz,
        "passed": np.array([choice.passed for choice in choices]),
        "erds": np.array([courses[:, c.source, c.passed].mean(axis=(1, 2)) for c in choices]),
        **prefixed(fit_svm(np.hstack(features), labels), "svm."),
    }


def principal_axes(trials: Floats) -> Floats:
    """Equation 9: samples × the axes with eigenvalues over 1, of the window and of its parts."""
    samples = np.arange(trials.shape[1])
    blocks = []
    for part in (samples, *np.array_split(samples, _PARTS)):
        centred = trials[:, part] - trials[:, part].mean(axis=0)
        _, singular, axes = np.linalg.svd(centred, full_matrices=False)
        count = max(1, int((singular**2 > len(trials) - 1).sum()))
        blocks.append(np.zeros((len(samples), count)))
        blocks[-1][part] = axes[:count].T
    return np.hstack(blocks)


def _erds_courses(
    training: Training, sources: Callable[[Floats], Floats], centres_hz: Ints
) -> Floats:
    """Classes × sources × bands × time, from 0.5 s after the cue until 3.5 s if imagery lasts."""
    rate_hz, classes = training.layout.rate_hz, range(len(training.layout.classes))
    hops, trials = training.windows()
    extra = round(bands.SLIDE_S * rate_hz / HOP)
    lasting = np.isin(trials, training.windows([TRIAL_END_S + bands.SLIDE_S])[1])
    lasting &= hops + extra < training.spans[trials, 1]
    lasting[lasting] = training.tape.age[hops[lasting] + extra] > training.layout.window_hops
    # The two seconds before a cue belong to the trial before, which may be held out.
    cue_hops = hop_at(training.cues[trials], 0.0, rate_hz)
    rested = np.isin(cue_hops, training.owned_hops())
    groups = [training.labels[trials] == label for label in classes]
    long = all(2 * lasting[group].sum() > group.sum() for group in groups)
    courses = []
    for group in groups:
        ends = hops[group & lasting] if long else hops[group]
        task = training.epochs(ends)
        if long:
            task = np.hstack([task, training.epochs(ends + extra)[:, -extra * HOP :]])
        power = reference = bands.band_power(sources(task), rate_hz, centres_hz)
        if (group & rested).any():
            before = sources(training.epochs(cue_hops[group & rested]))
            reference = bands.band_power(before, rate_hz, centres_hz)
        courses.append(bands.erds(power, reference))
    return np.stack(courses)
