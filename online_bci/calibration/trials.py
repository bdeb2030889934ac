"""The cues of several recordings as one table, which of them are trials, and their folds."""

import logging
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from online_bci.arrays import Bools, Floats, Ints
from online_bci.calibration.sources import names_of
from online_bci.decoders.training import TRIAL_END_S, Tape, Training, hop_at
from online_bci.dsp.filters import HOP
from online_bci.dsp.window import Layout
from online_bci.errors import UserError
from online_bci.limits import MAX_CLASSES
from online_bci.recordings.channels import list_names
from online_bci.recordings.recording import Recording

log = logging.getLogger(__name__)

# The cues of several recordings as one table, with the recordings concatenated in time.

USUAL_IMAGERY_S = 4.0  # where a file does not say
UNKNOWN = -1


@dataclass(frozen=True, eq=False)
class CueTable:
    """Every cue, in order of time. Samples and hops count from the first recording's start."""

    rate_hz: float
    cues: Ints
    labels: Ints  # indices into the model's classes, or UNKNOWN
    names: np.ndarray  # the cues' own labels
    durations_s: Floats
    rejected: Bools
    runs: Ints
    ends: Ints  # the hop at which each cue's recording ends

    def __len__(self) -> int:
        return len(self.cues)

    def subset(self, keep: Bools) -> "CueTable":
        columns = ("cues", "labels", "names", "durations_s", "rejected", "runs", "ends")
        return replace(self, **{name: getattr(self, name)[keep] for name in columns})

    def hops(self, after_s: Floats | float) -> Ints:
        """The last hop complete `after_s` after each cue; -1 if that is outside the recording."""
        hops = hop_at(self.cues, after_s, self.rate_hz)
        return np.where(hops < self.ends, np.maximum(hops, -1), -1)


def cue_table_of(
    recordings: Sequence[Recording],
    n_hops: Sequence[int],
    classes: Sequence[str],
    rate_hz: float,
) -> CueTable:
    """The cues of `recordings`. `n_hops` gives each one's length at the model's rate."""
    rows = []
    start = first_run = 0
    for recording, length in zip(recordings, n_hops, strict=True):
        cues = sorted(recording.cues, key=lambda cue: cue.sample)
        gaps_s = np.diff([cue.sample for cue in cues], append=np.inf) / recording.rate_hz
        for cue, gap_s in zip(cues, gaps_s, strict=True):
            rows.append(
                (
                    start * HOP + round(cue.sample * rate_hz / recording.rate_hz),
                    classes.index(cue.label) if cue.label in classes else UNKNOWN,
                    cue.label or "",
                    min(cue.duration_s or USUAL_IMAGERY_S, gap_s),
                    cue.rejected,
                    first_run + sum(sample <= cue.sample for sample in recording.run_starts),
                    start + length,
                )
            )
        start += length
        first_run += len(recording.run_starts) + 1
    return CueTable(rate_hz, *(np.array(column) for column in zip(*rows, strict=True)))


# Which cues become training trials, and how they are split into folds.

MIN_TRIALS = 4  # of each class
FEWEST_TRIALS = 3  # of a class in a sitting: two to fit on, while one is held out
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


def only_classes(recording: Recording, classes: Collection[str]) -> Recording:
    """Cues of other classes lose their label. They stay, since their time is not idle."""
    cues = (cue if cue.label in classes else replace(cue, label=None) for cue in recording.cues)
    return replace(recording, cues=tuple(cues))


def with_chosen_classes(recordings: Sequence[Recording], classes: Sequence[str]) -> list[Recording]:
    """`only_classes` for a user's choice. Raises UserError unless it names two that are cued."""
    cued = in_usual_order({cue.label for each in recordings for cue in each.cues if cue.label})
    way_out = f"choose two or more of {list_names(cued, MAX_CLASSES)}"
    if absent := [str(name) for name in classes if name not in cued]:
        raise UserError(
            f"{names_of(recordings)}: has no cue of {list_names(absent)}, which --classes names; "
            + way_out
        )
    if len(set(classes)) < 2:
        raise UserError(f"--classes names too few classes to tell apart; {way_out}")
    return [only_classes(each, classes) for each in recordings]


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
            f"class needs {MIN_TRIALS}; record more, or leave the class out with --classes"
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


def some_folds(trials: CueTable, n_classes: int) -> Ints:
    """`folds_of`; or, where a class is too new, old or rare for those, each class in thirds."""
    folds = np.zeros(len(trials), dtype=np.int64)
    if len(np.unique(trials.labels)) == n_classes:
        with suppress(UserError):
            return folds_of(trials, n_classes, "")
    for label in np.unique(trials.labels):
        count = int((trials.labels == label).sum())
        folds[trials.labels == label] = np.arange(count) * FEWEST_TRIALS // count
    return folds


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
