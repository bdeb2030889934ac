"""How commands serve the person, and the threshold at which they serve best."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from online_bci.arrays import Bools, Floats, Ints
from online_bci.calibration.cross_validation import STEP_S
from online_bci.calibration.schedule import UNKNOWN, USUAL_IMAGERY_S, Schedule
from online_bci.decoders.training import hop_at
from online_bci.dsp.hop_filter import HOP
from online_bci.dsp.window import WINDOW_S
from online_bci.engine.commands import Commander, CommandSettings
from online_bci.frame import REST

NO_COMMAND = -1
_REACTION_S = 0.5  # a trial's commands count from this long after its cue to this long after it
_SHORTEST_PAUSE_S = 1.0
_PAUSE = -2
_FALSE_COST = 2.0  # of a false or wrong command, where a hit gains 1
_STEPS_ABOVE_CHANCE = np.array([*np.arange(0.2, 0.91, 0.05), 0.93, 0.96, 0.98])


@dataclass(frozen=True, eq=False)
class Spans:
    """The stretches of hops that commands are judged in."""

    starts: Ints
    stops: Ints
    wanted: Ints  # a class; NO_COMMAND in a rest trial; _PAUSE between trials
    hop_s: float


def spans_of(schedule: Schedule, counted: Bools, decided: Bools) -> Spans:
    """The `counted` trials, and the pauses: decided windows that hold no part of any trial."""
    rate_hz, hop_s = schedule.rate_hz, HOP / schedule.rate_hz
    starts = hop_at(schedule.cues, _REACTION_S, rate_hz) + 1
    stops = hop_at(schedule.cues, schedule.durations_s + _REACTION_S, rate_hz) + 1
    stops = np.minimum(stops, schedule.ends)
    resting = schedule.names == REST
    counted = counted & (resting | (schedule.labels != UNKNOWN)) & (starts < stops)
    rows = np.column_stack([starts, stops, np.where(resting, NO_COMMAND, schedule.labels)])
    spans = rows[counted].tolist()

    idle = decided.copy()
    clear = hop_at(schedule.cues, schedule.durations_s + WINDOW_S, rate_hz) + 1
    for start, stop in zip(starts, np.where(resting, stops, clear), strict=True):
        idle[start:stop] = False
    for start, stop in np.flatnonzero(np.diff(idle, prepend=False, append=False)).reshape(-1, 2):
        if (length_s := (stop - start) * hop_s) >= _SHORTEST_PAUSE_S:
            edges = np.linspace(start, stop, max(1, round(length_s / USUAL_IMAGERY_S)) + 1)
            spans += [[int(a), int(b), _PAUSE] for a, b in pairwise(edges)]
    first, last, wanted = np.array(spans, dtype=np.int64).reshape(-1, 3).T
    return Spans(first, last, wanted, hop_s)


def outcomes(spans: Spans, commands: Ints) -> Floats:
    """For each span: hit, another command held, other commands begun, delay from the cue in s."""
    begun = (commands != NO_COMMAND) & (np.diff(commands, prepend=NO_COMMAND) != 0)
    result = np.zeros((len(spans.starts), 4))
    for row, start, stop, wanted in zip(
        result, spans.starts, spans.stops, spans.wanted, strict=True
    ):
        held = commands[start:stop]
        right = (held == wanted) & (wanted >= 0)
        other = (held != wanted) & (held != NO_COMMAND)
        n_begun = (other & begun[start:stop]).sum()
        # Outside a rest trial, a command from the trial before may still be dying away.
        unwanted = other.any() if wanted == NO_COMMAND else n_begun or other[-1]
        row[:] = right.any(), unwanted, n_begun, _REACTION_S + right.argmax() * spans.hop_s
    return result


def summarise(spans: Spans, results: Floats) -> dict[str, Any]:
    """Rates over trials, or None where the recordings have nothing to measure them on."""
    hit, unwanted, n_begun, delay_s = results.T
    moving, resting = spans.wanted >= 0, spans.wanted == NO_COMMAND
    rest_s = float((spans.stops - spans.starts)[~moving].sum() * spans.hop_s)
    return {
        "hit_rate": _mean(hit[moving]),
        "wrong_rate": _mean(unwanted[moving]),
        "false_rate": _mean(unwanted[resting]),
        "false_per_minute": float(60 * n_begun[~moving].sum() / rest_s) if rest_s else None,
        "rest_s": rest_s,
        "delay_s": float(np.median(delay_s[hit > 0])) if hit.any() else None,
    }


def choose_commands(
    classes: Sequence[str], probabilities: Floats, ok: Bools, spans: Spans, hop_folds: Ints
) -> tuple[CommandSettings, dict[str, Any]]:
    """The best settings on out-of-fold probabilities, and how such a choice fares.

    For the figures, each fold runs at the threshold that the other folds would have chosen.
    """
    chance = 1 / len(classes)
    candidates = [
        CommandSettings.at(round(float(chance + step * (1 - chance)), 3), len(classes))
        for step in _STEPS_ABOVE_CHANCE
    ]
    results = np.array(
        [
            outcomes(spans, simulate(classes, settings, probabilities, ok, spans.hop_s))
            for settings in candidates
        ]
    )
    folds, honest = hop_folds[spans.starts], np.empty_like(results[0])
    for fold in np.unique(folds):
        others = folds != fold
        honest[~others] = results[_best(spans.wanted[others], results[:, others]), ~others]
    return candidates[_best(spans.wanted, results)], summarise(spans, honest)


def simulate(
    classes: Sequence[str],
    settings: CommandSettings,
    probabilities: Floats,
    ok: Bools,
    hop_s: float,
) -> Ints:
    """Each hop's command, from the engine's own rule run every STEP_S."""
    stride = max(1, round(STEP_S / hop_s))
    commander = Commander(classes, settings, stride * hop_s)
    index = {None: NO_COMMAND} | {name: number for number, name in enumerate(classes)}
    commands = []
    for row, good in zip(probabilities[::stride].tolist(), ok[::stride].tolist(), strict=True):
        if not good:
            commander.clear()
        commands.append(index[commander.step(row) if good else None])
    return np.repeat(commands, stride)[: len(ok)]


def _best(wanted: Ints, results: Floats) -> int:
    """The candidate with most hits for its false and wrong commands."""

    def rate(column: int, among: Bools) -> Floats:
        shares: Floats = results[:, among, column].sum(axis=1) / max(among.sum(), 1)
        return shares

    idle = wanted == (NO_COMMAND if (wanted == NO_COMMAND).any() else _PAUSE)
    worth = rate(0, wanted >= 0) - _FALSE_COST * (rate(1, wanted >= 0) + rate(1, idle))
    # A few dozen trials make a jagged curve. Among equals, the higher threshold is the safer.
    smooth = np.convolve(np.pad(worth, 2, "edge"), np.array([1, 2, 3, 2, 1]) / 9, "valid")
    return int(np.flatnonzero(smooth >= smooth.max() - 1e-9)[-1])


def _mean(values: Floats) -> float | None:
    return float(values.mean()) if len(values) else None
