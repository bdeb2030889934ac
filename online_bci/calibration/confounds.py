"""Checks whether the decoder's held-out accuracy comes from eye or muscle artifacts.

An artifact that correlates with the cue proves nothing, since the decoder may ignore it. So a
probe, a linear model, predicts the class from the artifact alone. Among windows of one class at one
time after the cue, the decoder's output correlates with the probe's only if both read the same
activity. The slope of that regression, times the probe's gap (its difference between class means),
is the part of the decoder's gap that the artifact explains.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.stats import norm, rankdata

from online_bci.arrays import Bools, Floats, Ints
from online_bci.calibration.confounds_probes import Probe, eye_probes, muscle_probes
from online_bci.calibration.preparation import Prepared
from online_bci.decoders.training import SCORED_ENDS_S, TRIAL_END_S
from online_bci.recordings.recording import Recording
from online_bci.scoring.scores import score_trials

# Windows that end this long after a cue. Those outside the imagery help to measure the slope.
_ENDS_S = np.array([1.0, 2.5, 4.0, 5.5, 7.0])
_CHANCE_LEVEL = 0.01  # significance level of a probe's correlation with any class
_DECODED_Z = 2.0  # z-score above which the decoder correlates with the class
_LINKED_Z = 2.5  # z-score above which the decoder correlates with the probe within classes
# The share of the decoder's gap that the artifact must explain. It is low because noise in a probe
# biases the estimate downwards.
_SHARE = 0.15
_STEADY = 5.0  # a gap of this many within-class standard deviations is too large for imagery
_NO_TAIL = 0.8  # a gap in mu and beta under this share of the gap above them rules out leakage
# The probe's correlation with the class, as a share of the decoder's.
_NEARLY, _AS_WELL = 0.8, 0.95
_RIDGE = 0.5  # of the mean variance
_NAMED_CHANNELS = 3

_FINDINGS = {
    "eyes": "The decoder leans on eye movements or blinks that follow the cue ({where}): "
    "record again with the eyes resting on one spot, blinking alike in every class.",
    "slow waves": "The decoder leans on slow waves that follow the cue, as from moving the eyes "
    "or the head ({where}): record again sitting still, with the eyes resting on one spot.",
    "muscle": "The decoder leans on muscle activity that follows the cue ({where}): "
    "record again with the jaw, face and neck relaxed, only imagining the movement.",
}


@dataclass(frozen=True, eq=False)
class _Windows:
    """The windows around the trials for which the decoder has an output."""

    hops: Ints
    owners: Ints  # each window's trial
    labels: Ints
    folds: Ints
    moments: Ints  # equal for windows of one class at one time after the cue
    inside: Bools  # whether the window lies within the imagery
    evidence: Floats  # windows × classes: the decoder's log probabilities, centred


def find_confounds(
    prepared: Prepared, probabilities: Floats, recordings: Sequence[Recording] = ()
) -> list[str]:
    """A warning about the eyes and one about muscle, each only if the decoder relies on it.

    `probabilities` is the out-of-fold output, hops × classes, NaN where there is none. `recordings`
    are those that `prepared` was made from; only they hold the muscle activity above the tape's
    low-pass.
    """
    if not score_trials(prepared.trials, probabilities)["above_chance"]:
        return []
    windows, classes = _windows(prepared, probabilities), prepared.training.layout.classes
    found = (
        _first_leaned_on(eye_probes(prepared, windows.hops), windows),
        _first_leaned_on(
            muscle_probes(prepared, recordings, windows.hops, windows.owners), windows
        ),
    )
    return [
        _FINDINGS[probe.kind].format(where=_where(probe, windows, classes))
        for probe in found
        if probe
    ]


def _windows(prepared: Prepared, probabilities: Floats) -> _Windows:
    training, trials = prepared.training, prepared.trials
    hops = np.column_stack([trials.hops(end_s) for end_s in _ENDS_S])
    decided = (hops >= 0) & (hops < training.spans[:, 1:]) & ~np.isnan(probabilities[hops, 0])
    owners, steps = np.nonzero(decided)
    last_s = np.clip(trials.durations_s[owners], TRIAL_END_S, SCORED_ENDS_S[-1]) + 1e-9
    logs = np.log(probabilities[hops[decided]] + 1e-12)
    return _Windows(
        hops=hops[decided],
        owners=owners,
        labels=trials.labels[owners],
        folds=training.folds[owners],
        moments=trials.labels[owners] * len(_ENDS_S) + steps,
        inside=(_ENDS_S[steps] >= TRIAL_END_S) & (_ENDS_S[steps] <= last_s),
        evidence=logs - logs.mean(axis=1, keepdims=True),
    )


def _first_leaned_on(probes: Iterable[Probe], windows: _Windows) -> Probe | None:
    return next((probe for probe in probes if _is_leaned_on(probe, windows)), None)


def _is_leaned_on(probe: Probe, windows: _Windows) -> bool:
    """Tests each class against all the others, since an artifact may mark only one class."""
    inside, n_classes = windows.inside, windows.evidence.shape[1]
    targets = np.eye(n_classes)[windows.labels]
    weights = _fold_weights(probe.features, targets, windows)
    outputs = windows.evidence, _held_out(probe.features, weights, windows)
    cued = _means(targets[inside], windows.owners[inside])
    by_trial = [_means(each[inside], windows.owners[inside]) for each in outputs]
    # Ordinal ranks break ties. Otherwise a decoder with saturated outputs would correlate better
    # with the class than a perfect probe does.
    decoded, probed = (_correlation(rankdata(each, "ordinal", axis=0), cued) for each in by_trial)
    decoder_gap, probe_gap = (_slope(each, cued) for each in by_trial)
    decoder_rest, probe_rest = (_centred(each, windows.moments) for each in outputs)
    explained = _slope(decoder_rest, probe_rest) * probe_gap
    link = _correlation(rankdata(decoder_rest, axis=0), rankdata(probe_rest, axis=0))

    luck = 1 / np.sqrt(len(cued))  # the standard error of a correlation whose true value is 0
    both = (decoded > _DECODED_Z * luck) & (probed > norm.isf(_CHANCE_LEVEL / n_classes) * luck)
    leaning = (link * np.sqrt(len(inside)) > _LINKED_Z) & (explained > _SHARE * decoder_gap)
    # An artifact that is the same in every trial has no variance to regress on. So if the decoder
    # separates the classes as widely, which imagery never does, it is flagged too.
    decoder_sd, probe_sd = (_centred(each, cued.argmax(axis=1)).std(axis=0) for each in by_trial)
    steady = probe_gap > _STEADY * probe_sd
    if probe.rhythms is None:
        leaning |= steady & (decoder_gap > _STEADY * decoder_sd)
    else:
        below = _held_out(probe.rhythms, weights, windows)[inside]
        rhythm_gap = _slope(_means(below, windows.owners[inside]), cued)
        # Beta that leaks into this band is not muscle. Leakage differs less between classes than
        # the rhythm itself does at the same place, or it classifies worse than the decoder, which
        # sees the whole rhythm.
        leaning &= (rhythm_gap < probe_gap) & (probed > _NEARLY * decoded)
        # Decoders read this band, so clear muscle activity that classifies as well as the decoder
        # is flagged whatever the slope.
        leaning |= (steady | (rhythm_gap < _NO_TAIL * probe_gap)) & (probed > _AS_WELL * decoded)
    return bool((both & leaning).any())


def _fold_weights(features: Floats, targets: Floats, windows: _Windows) -> dict[int, Floats]:
    """For each fold, a ridge regression on the imagery of the other folds' trials."""
    owners, folds = windows.owners[windows.inside], windows.folds[windows.inside]
    folds = folds[np.unique(owners, return_index=True)[1]]
    features, targets = (_means(each[windows.inside], owners) for each in (features, targets))
    features, weights = _centred(features, folds), {}
    for fold in np.unique(folds).tolist():
        x, y = features[folds != fold], targets[folds != fold]
        wide = len(x) < x.shape[1]
        gram = x @ x.T if wide else x.T @ x  # the same solution from the smaller system
        gram += (_RIDGE * np.trace(gram) / max(len(gram), 1) + 1e-12) * np.eye(len(gram))
        weights[fold] = x.T @ np.linalg.solve(gram, y) if wide else np.linalg.solve(gram, x.T @ y)
    return weights


def _held_out(features: Floats, weights: dict[int, Floats], windows: _Windows) -> Floats:
    """The probe's output, centred in each fold as a decoder that adapts to drift would be."""
    outputs = np.zeros_like(windows.evidence)
    for fold, each in weights.items():
        held = windows.folds == fold
        outputs[held] = features[held] @ each
        outputs[held] -= outputs[held & windows.inside].mean(axis=0)
    return outputs


def _where(probe: Probe, windows: _Windows, classes: Sequence[str]) -> str:
    """Names the class in which the artifact is strongest, and the channels that show it most."""
    levels, labels = probe.levels[windows.inside], windows.labels[windows.inside]
    means = _means(levels, labels)
    rises = means - means.mean(axis=0)
    top = rises.max(axis=1).argmax()
    order = np.argsort(-rises[top], kind="stable")[:_NAMED_CHANNELS]
    names = [probe.channels[i] for i in order if rises[top, i] >= rises[top].max() / 2]
    return f"most at {', '.join(names)} during {classes[np.unique(labels)[top]]}"


def _means(values: Floats, groups: Ints) -> Floats:
    """The mean of each group that occurs, in ascending order of group."""
    _, index, counts = np.unique(groups, return_inverse=True, return_counts=True)
    means: Floats = csr_array((1 / counts[index], (index, np.arange(len(index))))) @ values
    return means


def _centred(values: Floats, groups: Ints) -> Floats:
    return values - _means(values, groups)[np.unique(groups, return_inverse=True)[1]]


def _slope(y: Floats, x: Floats) -> Floats:
    """The regression slope of each column of `y` on that of `x`; 0 where `x` is constant."""
    x = x - x.mean(axis=0)
    slopes: Floats = (x * y).sum(axis=0) / ((x * x).sum(axis=0) + 1e-12)
    return slopes


def _correlation(y: Floats, x: Floats) -> Floats:
    correlations: Floats = _slope(y, x) * x.std(axis=0) / (y.std(axis=0) + 1e-12)
    return correlations
