"""Which cues become training trials, and how they are split into folds."""

import logging
from collections.abc import Collection, Sequence

import numpy as np

from online_bci.arrays import Bools, Ints
from online_bci.decoders.training import TRIAL_END_S, Tape, Training
from online_bci.dsp.window import Layout
from online_bci.errors import UserError
from online_bci.limits import MAX_CLASSES
from online_bci.recordings.inputs import names_of
from online_bci.recordings.recording import Recording
from online_bci.scoring.cue_table import UNKNOWN, CueTable

log = logging.getLogger(__name__)

MIN_TRIALS = 4  # of each class
_FOLDS = 5
_MAX_RUN_FOLDS = 6
_USUAL_ORDER = ("left_hand", "right_hand", "feet", "tongue", "both_hands", "rest")


def classes_in(recordings: Sequence[Recording]) -> tuple[str, ...]:
    found = {cue.label for recording in recordings for cue in recording.cues if cue.label}
    if not 2 <= len(found) <= MAX_CLASSES:
        listed = f" ({', '.join(sorted(found)[:4])})" if found else ""
        raise UserError(
            f"{names_of(recordings)}: has cues of {len(found)} class{'es' * (len(found) != 1)}"
            f"{listed}, and 2 to {MAX_CLASSES} are needed; name the cues with --events"
        )
    return in_usual_order(found)


def in_usual_order(classes: Collection[str]) -> tuple[str, ...]:
    usual = [name for name in _USUAL_ORDER if name in classes]
    return (*usual, *sorted(set(classes).difference(usual)))


def sound_trials(table: CueTable, full: Bools) -> Bools:
    """The labelled cues that are not marked rejected and have good signal in their window."""
    hops, wanted = table.hops(TRIAL_END_S), (table.labels != UNKNOWN) & ~table.rejected
    sound: Bools = wanted & (hops < _span_stops(table)) & (hops >= 0) & full[hops]
    return sound


def usable_trials(table: CueTable, full: Bools, classes: Sequence[str], owner: str) -> Bools:
    """`sound_trials`, logging why others are skipped. Raises UserError if too few remain."""
    usable, labelled = sound_trials(table, full), table.labels != UNKNOWN
    wanted = labelled & ~table.rejected
    crowded = wanted & (table.hops(TRIAL_END_S) >= _span_stops(table))
    for count, why in (
        ((labelled & table.rejected).sum(), "marked rejected"),
        (crowded.sum(), f"with the next cue under {TRIAL_END_S} s later"),
        ((wanted & ~crowded & ~usable).sum(), "with missing or bad signal"),
    ):
        if count:
            log.info("Skipped %d of %d trials, %s", count, labelled.sum(), why)
    counts = np.bincount(table.labels[usable], minlength=len(classes))
    if counts.min() < MIN_TRIALS:
        rarest = classes[int(counts.argmin())]
        raise UserError(
            f"{owner}: has {counts.min()} usable trials of {rarest}, and each "
            f"class needs {MIN_TRIALS}; record more, or leave the class out with --events"
        )
    return usable


def training_from(
    table: CueTable, usable: Bools, layout: Layout, tape: Tape, folds: Ints
) -> Training:
    spans = np.column_stack([table.hops(0.0) + 1, _span_stops(table)])[usable]
    trials = table.subset(usable)
    return Training(layout, tape, trials.cues, trials.labels, trials.durations_s, spans, folds)


def _span_stops(table: CueTable) -> Ints:
    following = np.append(table.hops(0.0)[1:] + 1, table.ends[-1:])
    return np.minimum(np.where(following > 0, following, table.ends), table.ends)


def folds_of(trials: CueTable, n_classes: int, owner: str) -> Ints:
    """Each trial's fold: whole runs if three or more are of similar size, else contiguous blocks.

    Neighbouring trials share slow changes of the signal, so shuffled folds would inflate the score.
    """
    groups = _runs_with_every_class(trials, n_classes)
    n_groups, position = groups.max() + 1, np.arange(len(trials))
    candidates = [position * n // len(trials) for n in (_FOLDS, 2 * _FOLDS)]
    if len(np.unique(trials.runs)) >= 3 and np.bincount(groups).max() <= 0.6 * len(trials):
        candidates.insert(0, groups * min(n_groups, _MAX_RUN_FOLDS) // n_groups)
    for folds in candidates:
        if all(
            np.bincount(trials.labels[folds != fold], minlength=n_classes).min() >= 2
            for fold in np.unique(folds)
        ):
            return np.asarray(folds, dtype=np.int64)
    raise UserError(
        f"{owner}: one class's trials lie too close together to cross-validate; "
        "record more trials, in shuffled order"
    )


def _runs_with_every_class(trials: CueTable, n_classes: int) -> Ints:
    """For each trial, its group: the fewest consecutive runs that together hold every class.

    Where runs alternate between classes, holding out a single run would score below chance.
    """
    groups, group = np.full(len(trials), -1), 0
    for run in np.unique(trials.runs):
        groups[trials.runs == run] = group
        group += len(np.unique(trials.labels[groups == group])) == n_classes
    whole: Ints = np.minimum(groups, group - 1)
    return whole
