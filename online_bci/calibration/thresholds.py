"""Choosing the settings at which commands serve best, from out-of-fold output."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from online_bci.arrays import Bools, Floats, Ints
from online_bci.calibration.cross_validation import STEP_S
from online_bci.commands.commander import Commander
from online_bci.commands.settings import CommandSettings
from online_bci.scoring.control import NO_COMMAND, Spans, outcomes, summarise

# Thresholds are tried as steps on the way from chance (0) to certainty (1).
_STEPS = np.array([*np.arange(0.2, 0.91, 0.05), 0.94, 0.97])
_USUAL_STEP = 8  # the index of the step that suits most people
_PULL = 1.0  # towards that step, since a few dozen trials make a jagged curve
_INTENTS = (0.0, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 6.0)
# What is lost, where hitting every trial gains 1.
_WRONG_COST = 2.0  # for a wrong command in every trial
_FALSE_COST = 1.5  # for a command in every rest trial
_PAUSE_COST = 0.075  # with no rest trials: for one command a minute in the pauses
_KEPT_HITS = 1 / 3  # never commanding makes no mistakes, but is of no use


@dataclass(frozen=True, eq=False)
class Rehearsal:
    """The engine's command rule, run over a calibration's out-of-fold output."""

    classes: Sequence[str]
    probabilities: Floats  # hops × classes
    intents: Floats | None  # likewise, if the model has an intent detector
    ok: Bools
    spans: Spans
    _known: dict[CommandSettings, Floats] = field(default_factory=dict)

    def outcomes(self, settings: CommandSettings) -> Floats:
        if settings not in self._known:
            self._known[settings] = outcomes(self.spans, self._commands(settings))
        return self._known[settings]

    def _commands(self, settings: CommandSettings) -> Ints:
        stride = max(1, round(STEP_S / self.spans.hop_s))
        commander = Commander(self.classes, settings, stride * self.spans.hop_s)
        index = {None: NO_COMMAND} | {name: number for number, name in enumerate(self.classes)}
        rows = self.probabilities[::stride].tolist()
        intents = [None] * len(rows) if self.intents is None else self.intents[::stride].tolist()
        commands = []
        for row, intent, good in zip(rows, intents, self.ok[::stride].tolist(), strict=True):
            if not good:
                commander.clear()
            commands.append(index[commander.step(row, intent) if good else None])
        return np.repeat(commands, stride)[: len(self.ok)]


def choose_commands(
    rehearsal: Rehearsal, hop_folds: Ints
) -> tuple[CommandSettings, dict[str, Any]]:
    """The best settings, and how such a choice fares.

    For the figures, each fold runs at the settings that the other folds would have chosen.
    """
    folds = hop_folds[rehearsal.spans.starts]
    chosen = _choose(rehearsal, np.full(len(folds), True))
    honest = np.empty_like(rehearsal.outcomes(chosen))
    for fold in np.unique(folds):
        held = folds == fold
        honest[held] = rehearsal.outcomes(_choose(rehearsal, ~held))[held]
    return chosen, summarise(rehearsal.spans, honest)


def _choose(rehearsal: Rehearsal, among: Bools) -> CommandSettings:
    """First the intent that is asked for, at the usual threshold; then the threshold."""
    n_classes = len(rehearsal.classes)
    thresholds = ((1 + _STEPS * (n_classes - 1)) / n_classes).round(3).tolist()
    candidates = [CommandSettings.at(threshold, n_classes) for threshold in thresholds]
    if rehearsal.intents is not None:
        usual = [replace(candidates[_USUAL_STEP], intent=intent) for intent in _INTENTS]
        intent = _INTENTS[_worth(rehearsal, usual, among).argmax()]
        candidates = [replace(candidate, intent=intent) for candidate in candidates]
    pull = _PULL * (_STEPS - _STEPS[_USUAL_STEP]) ** 2
    return candidates[int((_worth(rehearsal, candidates, among) - pull).argmax())]


def _worth(rehearsal: Rehearsal, candidates: Sequence[CommandSettings], among: Bools) -> Floats:
    """Hits less mistakes, evened out between neighbouring candidates."""
    spans = rehearsal.spans.subset(among)
    found = [summarise(spans, rehearsal.outcomes(candidate)[among]) for candidate in candidates]
    hits, wrong, false, per_minute = (
        np.array([each[key] or 0.0 for each in found])
        for key in ("hit_rate", "wrong_rate", "false_rate", "false_per_minute")
    )
    idle = _PAUSE_COST * per_minute if found[0]["false_rate"] is None else _FALSE_COST * false
    worth = np.pad(hits - _WRONG_COST * wrong - idle, 2, "edge")
    even = np.convolve(worth, np.array([1, 2, 3, 2, 1]) / 9, "valid")
    return np.where(hits >= _KEPT_HITS * hits.max(), even, -np.inf)
