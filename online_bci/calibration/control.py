"""Calibrating commands: fits the intent detector, chooses the threshold, and scores both."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from online_bci.arrays import Floats
from online_bci.calibration.cross_validation import fold_of_hops
from online_bci.calibration.preparation import Prepared
from online_bci.commands.budget import Rehearsal, rehearse_intent, rehearse_probabilities
from online_bci.commands.evidence import movements_of
from online_bci.commands.fitting import fit_intent
from online_bci.commands.outcomes import NO_COMMAND
from online_bci.commands.settings import CommandSettings
from online_bci.decoders.protocol import Parameters
from online_bci.scoring.scores import kappa, scored_windows
from online_bci.scoring.spans import spans_of


@dataclass(frozen=True, eq=False)
class Control:
    intent: Parameters  # empty if there was too little idle time
    settings: CommandSettings
    scores: dict[str, Any]


def fit_control(prepared: Prepared, probabilities: Floats, budget: float) -> Control:
    """From the decoder's out-of-fold `probabilities`, for `budget` false commands a minute."""
    training, classes = prepared.training, prepared.training.layout.classes
    movements, ok, hop_folds = movements_of(classes), training.tape.ok, fold_of_hops(training)
    # Time with closed eyes is not counted as idle: it gives no commands, so it would make the rate
    # of false commands look too low.
    decided = ~np.isnan(probabilities[:, 0]) & ~prepared.eyes_closed
    spans = spans_of(prepared.cue_table, prepared.usable, decided)
    idle = spans.idle_hops(len(ok))
    detector = fit_intent(training, probabilities, idle, prepared.eyes_closed, hop_folds)
    intent, held_out = detector or ({}, None)

    def rehearse(kept: Sequence[int]) -> tuple[Rehearsal, Parameters]:
        """Simulate the commands as if the model had only the `kept` classes."""
        own = spans.subset(np.isin(spans.wanted, kept) | (spans.wanted < 0))
        if held_out is None:
            shares = probabilities[:, kept] / probabilities[:, kept].sum(axis=1, keepdims=True)
            commands = [index if index in movements else NO_COMMAND for index in kept]
            return rehearse_probabilities(np.nan_to_num(shares), commands, own, ok), {}
        commands = [index for index in kept if index in movements]
        distances, level = held_out.distances([movements.index(index) for index in commands])
        return rehearse_intent(held_out, distances, commands, own, ok), {"idle_level": level}

    rehearsal, level = rehearse(range(len(classes)))
    scores = {
        "commands": rehearsal.scores(budget, hop_folds),
        "false_per_minute_budget": budget if intent else None,
        "curve": rehearsal.curve(),
        "best_pair": None,
    }
    if len(classes) > 2:
        pair, its_kappa = _best_pair(prepared, probabilities)
        scores["best_pair"] = {
            "classes": [classes[index] for index in pair],
            "kappa": its_kappa,
            "commands": rehearse(pair)[0].scores(budget, hop_folds),
        }
    return Control(intent | level, rehearsal.choose(budget), scores)


def _best_pair(prepared: Prepared, probabilities: Floats) -> tuple[list[int], float]:
    """The two classes that the held-out windows tell apart best, and the kappa of that."""
    windows, owners = scored_windows(prepared.trials, probabilities)
    labels = prepared.trials.labels[owners]

    def kappa_of(pair: list[int]) -> float:
        own = np.isin(labels, pair)
        return kappa(labels[own], np.array(pair)[windows[own][:, pair].argmax(axis=1)])

    best = max(map(list, combinations(range(windows.shape[1]), 2)), key=kappa_of)
    return best, kappa_of(best)
