"""Is it the brain? Whether the decoder's held-out success rests on the eyes or on muscle.

That an artifact follows the cue is not enough, since the decoder may ignore it. So a probe learns
the classes from the artifact alone. Among windows of one class, at one time after the cue, the
decoder's output then moves with the probe's only if it reads the same thing. That slope, times
the gap between the classes in the probe, is the part of the decoder's gap that the artifact makes.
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
_CHANCE_LEVEL = 0.01  # that a probe follows some class by luck
_DECODED_Z = 2.0  # the decoder follows the class
_LINKED_Z = 2.5  # the decoder follows the probe within classes
_SHARE = 0.15  # of the decoder's gap; noise in a probe makes the estimate fall short
_STEADY = 5.0  # a gap, in standard deviations within a class
_NO_TAIL = 0.8  # the gap in mu and beta, over the gap above them
_NEARLY, _AS_WELL = 0.8, 0.95  # of the decoder's correlation with the class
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
    """Decided windows around the trials."""

    hops: Ints
    owners: Ints  # trials
    labels: Ints
    folds: Ints
    moments: Ints  # equal for windows of one class at one time after the cue
    inside: Bools  # the imagery
    evidence: Floats  # windows × classes: the decoder's log probabilities, centred


def find_confounds(
    prepared: Prepared, probabilities: Floats, recordings: Sequence[Recording] = ()
) -> list[str]:
    """A sentence on the eyes and one on muscle, each only if the decoder leans on it.

    `probabilities` is the out-of-fold output, hops × classes, NaN where undecided. `recordings`
    are those that `prepared` was made of, and show the muscle above the tape's low-pass.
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
    """Each class is set against all the others, since an artifact may give away only one."""
    inside, n_classes = windows.inside, windows.evidence.shape[1]
    targets = np.eye(n_classes)[windows.labels]
    weights = _fold_weights(probe.features, targets, windows)
    outputs = windows.evidence, _held_out(probe.features, weights, windows)
    cued = _means(targets[inside], windows.owners[inside])
    by_trial = [_means(each[inside], windows.owners[inside]) for each in outputs]
    # Ties are broken, or a decoder that is always certain would beat a faultless probe.
    decoded, probed = (_correlation(rankdata(each, "ordinal", axis=0), cued) for each in by_trial)
    decoder_gap, probe_gap = (_slope(each, cued) for each in by_trial)
    decoder_rest, probe_rest = (_centred(each, windows.moments) for each in outputs)
    explained = _slope(decoder_rest, probe_rest) * probe_gap
    link = _correlation(rankdata(decoder_rest, axis=0), rankdata(probe_rest, axis=0))

    luck = 1 / np.sqrt(len(cued))  # the spread of a correlation where there is none
    both = (decoded > _DECODED_Z * luck) & (probed > norm.isf(_CHANCE_LEVEL / n_classes) * luck)
    leaning = (link * np.sqrt(len(inside)) > _LINKED_Z) & (explained > _SHARE * decoder_gap)
    # An artifact that is alike in every trial gives no slope, so a decoder that is as steady
    # cannot be cleared. Imagery does not part the classes so widely.
    decoder_sd, probe_sd = (_centred(each, cued.argmax(axis=1)).std(axis=0) for each in by_trial)
    steady = probe_gap > _STEADY * probe_sd
    if probe.rhythms is None:
        leaning |= steady & (decoder_gap > _STEADY * decoder_sd)
    else:
        below = _held_out(probe.rhythms, weights, windows)[inside]
        rhythm_gap = _slope(_means(below, windows.owners[inside]), cued)
        # The tail of a brain rhythm changes less than the rhythm does at the same place, or tells
        # the classes apart less well than the decoder, which has all of it.
        leaning &= (rhythm_gap < probe_gap) & (probed > _NEARLY * decoded)
        # Decoders read this band, so plain muscle that does as well as they do needs no slope.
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
    """The class that stands furthest above the others, and the channels at which it does."""
    levels, labels = probe.levels[windows.inside], windows.labels[windows.inside]
    means = _means(levels, labels)
    rises = means - means.mean(axis=0)
    top = rises.max(axis=1).argmax()
    order = np.argsort(-rises[top], kind="stable")[:_NAMED_CHANNELS]
    names = [probe.channels[i] for i in order if rises[top, i] >= rises[top].max() / 2]
    return f"most at {', '.join(names)} during {classes[np.unique(labels)[top]]}"


def _means(values: Floats, groups: Ints) -> Floats:
    """A row for each group that occurs, in rising order."""
    _, index, counts = np.unique(groups, return_inverse=True, return_counts=True)
    means: Floats = csr_array((1 / counts[index], (index, np.arange(len(index))))) @ values
    return means


def _centred(values: Floats, groups: Ints) -> Floats:
    return values - _means(values, groups)[np.unique(groups, return_inverse=True)[1]]


def _slope(y: Floats, x: Floats) -> Floats:
    """Of each column of `y` on the same column of `x`; 0 where that is constant."""
    x = x - x.mean(axis=0)
    slopes: Floats = (x * y).sum(axis=0) / ((x * x).sum(axis=0) + 1e-12)
    return slopes


def _correlation(y: Floats, x: Floats) -> Floats:
    correlations: Floats = _slope(y, x) * x.std(axis=0) / (y.std(axis=0) + 1e-12)
    return correlations
