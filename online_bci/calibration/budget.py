"""Choosing the threshold for a budget of false commands, from held-out evidence."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from online_bci.arrays import Bools, Floats, Ints
from online_bci.calibration.cross_validation import fold_of_hops
from online_bci.calibration.intent import SMOOTHING_S, HeldOut, fit_intent
from online_bci.calibration.outcomes import (
    N_BEGUN,
    NO_COMMAND,
    Spans,
    idle_spans,
    outcomes,
    spans_of,
    summarise,
)
from online_bci.calibration.preparation import Prepared
from online_bci.calibration.scores import kappa, scored_windows
from online_bci.decoders.protocol import Parameters
from online_bci.engine.commands import Commander, CommandSettings, threshold_within
from online_bci.engine.intent import evidence_at, movements_of, running_mean
from online_bci.frame import REST

# Choosing the threshold, by simulating the command rule on held-out evidence at many values.

_MIDPOINT = 1.0
_RELEASE_ODDS = 0.2
_DISTANCES = np.arange(0.8, 4.05, 0.1)  # the thresholds tried, in standard deviations of idle time
# A few minutes of idle time hold too few false commands to estimate their rate. So the typical rate
# at each threshold is added as a prior, weighted as this many minutes of data.
_USUAL_MINUTES = 4.0
_USUAL_PER_MINUTE = 8.0 * np.exp(-0.56 * _DISTANCES**2)

# With no idle time, the thresholds tried are these fractions of the way from chance to certainty.
_STEPS = np.array([*np.arange(0.2, 0.91, 0.05), 0.94, 0.97])
_USUAL_STEP = 0.6  # the choice is biased towards this, since a few dozen trials make a noisy curve
_WRONG_COST = 2.0  # the weight of the rate of wrong commands, where the hit rate's is 1
# Least share of the best hit rate: never commanding makes no errors, but is useless.
_KEPT_HITS = 1 / 3
_STEP_S = 0.2


@dataclass(frozen=True, eq=False)
class Rehearsal:
    """What each of `candidates` would have done in each span."""

    candidates: Sequence[CommandSettings]
    spans: Spans
    results: Floats  # candidates × spans × the columns of `outcomes`

    def choose(self, budget: float, among: Bools | None = None) -> CommandSettings:
        """The best settings for the spans marked in `among`, or for all of them."""
        among = np.full(len(self.spans.starts), True) if among is None else among
        first = self.candidates[0]
        if first.intent:
            thresholds = [candidate.threshold for candidate in self.candidates]
            threshold = threshold_within(budget, thresholds, self._expected(among).tolist())
            return first.overridden(0, threshold=threshold)
        spans = self.spans.subset(among)
        found = [summarise(spans, results[among]) for results in self.results]
        hits, wrong = (
            np.array([f[key] or 0.0 for f in found]) for key in ("hit_rate", "wrong_rate")
        )
        worth = gaussian_filter1d(hits - _WRONG_COST * wrong, 1.2, mode="nearest")
        worth = np.where(hits >= _KEPT_HITS * hits.max(), worth, -np.inf)
        return self.candidates[int((worth - (_STEPS - _USUAL_STEP) ** 2).argmax())]

    def scores(self, budget: float, hop_folds: Ints) -> dict[str, Any]:
        return summarise(self.spans, self.held_out(budget, hop_folds))

    def held_out(self, budget: float, hop_folds: Ints) -> Floats:
        """Cross-validated outcomes: each fold runs at the threshold chosen on the other folds."""
        folds = hop_folds[self.spans.starts]
        honest: Floats = np.empty_like(self.results[0])
        thresholds = np.array([candidate.threshold for candidate in self.candidates])
        for fold in np.unique(folds):
            held = folds == fold
            nearest = np.abs(thresholds - self.choose(budget, ~held).threshold).argmin()
            honest[held] = self.results[nearest, held]
        return honest

    def curve(self) -> dict[str, list[float | None]]:
        """Hits against false commands: for each measure, a list with one value per threshold."""
        found = [summarise(self.spans, results) for results in self.results]
        keys = ("hit_rate", "wrong_rate", "false_per_minute", "delay_s")
        curve = {key: [f[key] and round(f[key], 4) for f in found] for key in keys}
        curve["threshold"] = [candidate.threshold for candidate in self.candidates]
        if self.candidates[0].intent:
            expected = self._expected(np.full(len(self.spans.starts), True))
            curve["expected_false_per_minute"] = [float(f"{rate:.4g}") for rate in expected]
        return curve

    def _expected(self, among: Bools) -> Floats:
        """False commands a minute at each threshold. It falls as the threshold rises."""
        counts = self.results[:, among & (self.spans.wanted < 0), N_BEGUN].sum(axis=1)
        # A low threshold merges many commands into a few long ones. That is no improvement, so the
        # counts are made monotonic.
        counts = np.maximum.accumulate(gaussian_filter1d(counts, 1.0, mode="nearest")[::-1])[::-1]
        minutes = self.spans.subset(among).idle_s / 60
        rates: Floats = (counts + _USUAL_MINUTES * _USUAL_PER_MINUTE) / (minutes + _USUAL_MINUTES)
        return rates


def rehearse_intent(
    held_out: HeldOut, distances: Floats, classes: Sequence[int], spans: Spans, ok: Bools
) -> Rehearsal:
    """`distances` has a column for each of `classes`, and `ok` a value for each hop."""
    usual = CommandSettings(0.5, 0.5, SMOOTHING_S, intent=_MIDPOINT, release_odds=_RELEASE_ODDS)
    thresholds = evidence_at(_DISTANCES, _MIDPOINT).round(4).tolist()
    candidates = [usual.overridden(0, threshold=threshold) for threshold in thresholds]
    evidence = evidence_at(distances, _MIDPOINT) * held_out.passed[:, None]
    steps = _Steps(held_out.hops, held_out.step_s, evidence, classes)
    return steps.rehearse(candidates, spans, ok)


def rehearse_probabilities(
    probabilities: Floats, classes: Sequence[int], spans: Spans, ok: Bools
) -> Rehearsal:
    """For a model with no detector. `classes` has NO_COMMAND for the column of rest."""
    n_classes, stride = len(classes), max(1, round(_STEP_S / spans.hop_s))
    thresholds = ((1 + _STEPS * (n_classes - 1)) / n_classes).round(3).tolist()
    candidates = [CommandSettings.at(threshold, n_classes) for threshold in thresholds]
    hops, step_s = np.arange(0, len(ok), stride), stride * spans.hop_s
    gain = -np.expm1(-step_s / candidates[0].smoothing_s)
    leads = np.where(ok[hops, None], probabilities[hops] - 1 / n_classes, 0.0)
    evidence = running_mean(leads, gain) + 1 / n_classes
    return _Steps(hops, step_s, evidence * ok[hops, None], classes).rehearse(candidates, spans, ok)


@dataclass(frozen=True, eq=False)
class _Steps:
    hops: Ints
    step_s: float
    evidence: Floats  # steps × classes; 0 where the rule would have been cleared
    classes: Sequence[int]

    def rehearse(self, candidates: Sequence[CommandSettings], spans: Spans, ok: Bools) -> Rehearsal:
        latest = np.searchsorted(self.hops, np.arange(len(ok)), "right") - 1
        best, leader = self.evidence.max(axis=1), self.evidence.argmax(axis=1)
        overtaken = np.diff(leader, prepend=0) != 0
        results = []
        for settings in candidates:
            commands = self._commands(
                settings, best >= settings.threshold, overtaken | (best < settings.release)
            )
            results.append(outcomes(spans, np.where(ok, commands[latest], NO_COMMAND)))
        return Rehearsal(candidates, spans, np.array(results))

    def _commands(self, settings: CommandSettings, may_start: Bools, may_end: Bools) -> Ints:
        """Run the engine's own `Commander`, skipping the steps at which nothing can change."""
        names = [REST if index == NO_COMMAND else str(index) for index in self.classes]
        commander, n_steps = Commander(names, settings, self.step_s), len(self.hops)
        starts, ends = (
            [*np.flatnonzero(marks).tolist(), n_steps] for marks in (may_start, may_end)
        )
        commands = np.full(n_steps + 1, NO_COMMAND)  # the last is for hops before the first step
        step = 0
        while step < n_steps:
            if command := commander.step(self.evidence[step].tolist()):
                until = ends[bisect_right(ends, step)]
                commands[step:until] = int(command)
                step = until
            else:
                step = step + 1 if commander.pausing else starts[bisect_right(starts, step)]
        return commands


# Calibrating commands: fits the intent detector, chooses the threshold, and scores both.


@dataclass(frozen=True, eq=False)
class Control:
    intent: Parameters  # empty if there was too little idle time
    settings: CommandSettings
    scores: dict[str, Any]
    spans: Spans
    results: Floats  # the cross-validated outcomes of `spans`


def fit_control(
    prepared: Prepared, probabilities: Floats, budget: float, detector: Parameters | None = None
) -> Control:
    """From the decoder's out-of-fold `probabilities`, for `budget` false commands a minute.

    An earlier `detector` keeps its weights, and then any number of trials will do.
    """
    training, classes = prepared.training, prepared.training.layout.classes
    movements, ok, hop_folds = movements_of(classes), training.tape.ok, fold_of_hops(training)
    # Time with closed eyes is not counted as idle: it gives no commands, so it would make the rate
    # of false commands look too low.
    decided = ~np.isnan(probabilities[:, 0]) & ~prepared.eyes_closed
    if len(prepared.cue_table):
        spans = spans_of(prepared.cue_table, prepared.usable, decided)
    else:
        spans = idle_spans(decided, training.layout.hop_s)
    idle = spans.idle_hops(len(ok))
    at_rest = idle & prepared.memory.at_rest
    found = fit_intent(
        training, probabilities, idle, at_rest, prepared.eyes_closed, hop_folds, detector
    )
    intent, held_out = found or ({}, None)

    def rehearse(kept: Sequence[int]) -> tuple[Rehearsal, Parameters]:
        """Simulate the commands as if the model had only the `kept` classes."""
        own = spans.subset(np.isin(spans.wanted, kept) | (spans.wanted < 0))
        if held_out is None:
            shares = probabilities[:, kept] / probabilities[:, kept].sum(axis=1, keepdims=True)
            commands = [index if index in movements else NO_COMMAND for index in kept]
            return rehearse_probabilities(np.nan_to_num(shares), commands, own, ok), {}
        commands = [index for index in kept if index in movements]
        distances, level = held_out.distances(
            [movements.index(index) for index in commands],
            for_a_day=bool((at_rest & prepared.memory.brief).any()),
        )
        return rehearse_intent(held_out, distances, commands, own, ok), level

    rehearsal, level = rehearse(range(len(classes)))
    results = rehearsal.held_out(budget, hop_folds)
    scores = {
        "commands": summarise(rehearsal.spans, results),
        "false_per_minute_budget": budget if intent else None,
        "curve": rehearsal.curve(),
        "best_pair": None,
        "true_rest_s": float(at_rest.sum() * training.layout.hop_s),
    }
    if len(classes) > 2 and detector is None:
        pair, its_kappa = _best_pair(prepared, probabilities)
        scores["best_pair"] = {
            "classes": [classes[index] for index in pair],
            "kappa": its_kappa,
            "commands": rehearse(pair)[0].scores(budget, hop_folds),
        }
    return Control(intent | level, rehearsal.choose(budget), scores, rehearsal.spans, results)


def _best_pair(prepared: Prepared, probabilities: Floats) -> tuple[list[int], float]:
    """The two classes that the held-out windows tell apart best, and the kappa of that."""
    windows, owners = scored_windows(prepared.trials, probabilities)
    labels = prepared.trials.labels[owners]

    def kappa_of(pair: list[int]) -> float:
        own = np.isin(labels, pair)
        return kappa(labels[own], np.array(pair)[windows[own][:, pair].argmax(axis=1)])

    best = max(map(list, combinations(range(windows.shape[1]), 2)), key=kappa_of)
    return best, kappa_of(best)
