"""How well a stream of probabilities follows the cues."""

import math
from typing import Any

import numpy as np
from scipy.stats import binom

from online_bci.arrays import Floats, Ints
from online_bci.calibration.trials import CueTable
from online_bci.controllers.choice import HEARD_FROM_S, ChoiceSettings, estimate_choice
from online_bci.decoders.training import SCORED_ENDS_S, TRIAL_END_S
from online_bci.dsp.filters import HOP

NO_DECISION = -1
# Significance levels. They are strict, since "above chance" is what lets a model give commands.
_CHANCE_LEVEL = 0.01
_WHOLE_TRIAL_LEVEL = 0.002  # a second test, on whole trials, for imagery that builds up slowly
_BEFORE_CUE_S = 1.0
_RELIABILITY_BINS = 10
_FRAMES_A_ROUND = 4  # neighbouring windows nearly repeat each other


def kappa(labels: Ints, decisions: Ints) -> float:
    """Cohen's kappa. A trial with no decision counts as wrong."""
    expected = agreement_by_luck(labels, decisions)
    return (
        float(((labels == decisions).mean() - expected) / (1 - expected)) if expected < 1 else 0.0
    )


def agreement_by_luck(labels: Ints, decisions: Ints) -> float:
    return float(sum((labels == k).mean() * (decisions == k).mean() for k in np.unique(labels)))


def bits_per_trial(accuracy: float, n_classes: int) -> float:
    """Wolpaw's information transfer rate; 0 at or under chance."""
    if accuracy <= 1 / n_classes:
        return 0.0
    wrong = (1 - accuracy) * math.log2((1 - accuracy) / (n_classes - 1)) if accuracy < 1 else 0.0
    return math.log2(n_classes) + accuracy * math.log2(accuracy) + wrong


def scored_windows(trials: CueTable, values: Floats) -> tuple[Floats, Ints]:
    """The rows of `values` for scored windows that have a decision, and each one's trial index."""
    hops = np.array([trials.hops(end_s) for end_s in SCORED_ENDS_S])
    inside = np.array(SCORED_ENDS_S)[:, None] <= np.maximum(trials.durations_s, TRIAL_END_S) + 1e-9
    inside &= (hops >= 0) & ~np.isnan(values[hops, 0])
    return values[hops[inside]], np.nonzero(inside)[1]


def trial_decisions(trials: CueTable, probabilities: Floats) -> Ints:
    """The class of each trial's scored window, or NO_DECISION."""
    return _by_hop(probabilities)[trials.hops(TRIAL_END_S)]


def _by_hop(probabilities: Floats) -> Ints:
    decided = ~np.isnan(probabilities[:, 0])
    # The appended entry is what index -1, meaning "outside the recording", picks.
    return np.append(np.where(decided, probabilities.argmax(axis=1), NO_DECISION), NO_DECISION)


def _whole_trial_decisions(trials: CueTable, probabilities: Floats) -> Ints:
    windows, owners = scored_windows(trials, probabilities)
    totals = np.zeros((len(trials), probabilities.shape[1]))
    np.add.at(totals, owners, windows)
    return np.where(totals.any(axis=1), totals.argmax(axis=1), NO_DECISION)


def is_above_chance(trials: CueTable, probabilities: Floats) -> bool:
    tests = (trial_decisions, _CHANCE_LEVEL), (_whole_trial_decisions, _WHOLE_TRIAL_LEVEL)
    decided = ((decide(trials, probabilities), level) for decide, level in tests)
    return any(
        kappa(trials.labels, decisions) > _chance_kappa(trials.labels, decisions, level)
        for decisions, level in decided
    )


def yes_or_no(trials: CueTable, probabilities: Floats) -> dict[str, float] | None:
    """The `seconds` that the chooser would take for one of two items, and its `success`.

    Rows of `probabilities` that are NaN are no evidence.
    """
    ends_s = np.linspace(HEARD_FROM_S, ChoiceSettings().imagine_s, _FRAMES_A_ROUND)
    hops = np.column_stack([trials.hops(end_s) for end_s in ends_s])
    rounds = np.where(hops[:, :, None] >= 0, probabilities[hops], np.nan).tolist()
    named = dict(zip(trials.labels.tolist(), trials.names.tolist(), strict=True))
    if len(named) < probabilities.shape[1]:
        return None
    classes = [named[label] for label in sorted(named)]
    found = estimate_choice(classes, zip(trials.names.tolist(), rounds, strict=True))
    return None if found is None else found._asdict()


def score_trials(trials: CueTable, probabilities: Floats) -> dict[str, Any]:
    """The scores that calibration and evaluation share. `probabilities` is hops × classes."""
    n_classes, labels = probabilities.shape[1], trials.labels
    by_hop, decisions = _by_hop(probabilities), trial_decisions(trials, probabilities)
    accuracy = float((decisions == labels).mean())
    confusion = np.zeros((n_classes, n_classes + 1), dtype=int)
    np.add.at(confusion, (labels, decisions), 1)

    last_s = max(float(np.median(trials.durations_s)), TRIAL_END_S)
    steps_s = np.arange(-_BEFORE_CUE_S, last_s, HOP / trials.rate_hz)
    times_s = np.unique(np.round([*steps_s, TRIAL_END_S, last_s], 3))
    course = np.array([kappa(labels, by_hop[trials.hops(time_s)]) for time_s in times_s])
    peak = np.where(times_s >= 0, course, -np.inf).argmax()

    windows, owners = scored_windows(trials, probabilities)
    top, right = windows.max(axis=1), windows.argmax(axis=1) == labels[owners]
    above_chance = is_above_chance(trials, probabilities)
    return {
        "n_trials": len(trials),
        "n_undecided": int((decisions == NO_DECISION).sum()),
        "accuracy": accuracy,
        "kappa": kappa(labels, decisions),
        "max_kappa": float(course[peak]),
        "max_kappa_at_s": float(times_s[peak]),
        "chance_kappa": _chance_kappa(labels, decisions, _CHANCE_LEVEL),
        "whole_trial_kappa": kappa(labels, _whole_trial_decisions(trials, probabilities)),
        "above_chance": above_chance,
        "itr_bits_per_trial": bits_per_trial(accuracy, n_classes),
        "confusion": confusion[:, :-1].tolist(),
        "kappa_over_time": {"time_s": times_s.tolist(), "kappa": course.round(4).tolist()},
        "overconfidence": float(top.mean() - right.mean()) if len(top) else None,
        "reliability": _reliability(top, right),
        "yes_or_no": yes_or_no(trials, probabilities) if above_chance else None,
    }


def _chance_kappa(labels: Ints, decisions: Ints, level: float) -> float:
    """The kappa that guessing with the decoder's class frequencies exceeds with chance `level`."""
    expected = agreement_by_luck(labels, decisions)
    if not 0 < expected < 1:
        return 1.0
    accuracy = binom.isf(level, len(labels), expected) / len(labels)
    return float((accuracy - expected) / (1 - expected))


def _reliability(top: Floats, right: np.ndarray) -> list[dict[str, float]]:
    bins = np.minimum(top * _RELIABILITY_BINS, _RELIABILITY_BINS - 1).astype(int)
    return [
        {
            "probability": float(top[bins == index].mean()),
            "accuracy": float(right[bins == index].mean()),
            "count": int((bins == index).sum()),
        }
        for index in np.unique(bins)
    ]
