"""The days on which recordings were made, and a calibration's row for each in a model's record."""

from collections.abc import Sequence
from datetime import date

import numpy as np

from online_bci.arrays import Floats
from online_bci.calibration.history import Row, command_figures
from online_bci.calibration.outcomes import Spans, summarise
from online_bci.calibration.preparation import Prepared
from online_bci.calibration.scores import NO_DECISION, agreement_by_luck, kappa
from online_bci.decoders.training import TRIAL_END_S
from online_bci.recordings.recording import Recording


def day_of(recording: Recording) -> str:
    """The recording's own date, or else today's, in ISO 8601."""
    return recording.date or date.today().isoformat()


def calibration_history(
    recordings: Sequence[Recording],
    prepared: Prepared,
    probabilities: Floats,
    spans: Spans,
    results: Floats,
) -> tuple[Row, ...]:
    """`Model.history` after a calibration: a cross-validated row for each day that has trials.

    `probabilities` is out of fold, and `results` are the cross-validated `outcomes` of `spans`.
    """
    if not recordings:
        return ()
    trials, classes = prepared.trials, prepared.training.layout.classes
    days = np.array([*map(day_of, recordings)])[prepared.memory.parts]  # of each hop
    hops = trials.hops(TRIAL_END_S)
    held_out = probabilities[hops]
    decisions = np.where(np.isnan(held_out[:, 0]), NO_DECISION, held_out.argmax(axis=1))
    rows = []
    for day in np.unique(days[hops]).tolist():
        own, own_spans = days[hops] == day, days[spans.starts] == day
        labels, decided = trials.labels[own], decisions[own]
        entry = {
            "date": day,
            "kind": "calibration",
            "trials": len(labels),
            "scored": len(labels),
            "accuracy": float((labels == decided).mean()),
            "kappa": kappa(labels, decided),
            "chance": max(1 / len(classes), agreement_by_luck(labels, decided)),
            "classes": list(classes),
            "cued": [classes[label] for label in np.unique(labels)],
            "replayed": True,
        }
        rows.append(entry | command_figures(summarise(spans.subset(own_spans), results[own_spans])))
    return tuple(rows)
