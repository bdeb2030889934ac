"""Scoring commands against the cues: hits, wrong and false commands, and delay."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import gammaincinv

from online_bci.arrays import Bools, Floats, Ints
from online_bci.calibration.trials import UNKNOWN, USUAL_IMAGERY_S, CueTable
from online_bci.decoders.training import hop_at
from online_bci.dsp.filters import HOP
from online_bci.dsp.window import WINDOW_S
from online_bci.frame import REST

NO_COMMAND = -1
PAUSE = -2
REACTION_S = 0.5  # a trial's commands count from this long after its cue to this long after its end
N_BEGUN = 2  # the column of `outcomes` that counts unwanted commands
_CONFIDENCE = 0.95


@dataclass(frozen=True, eq=False)
class Spans:
    """The stretches of hops that commands are judged in."""

    starts: Ints
    stops: Ints
    wanted: Ints  # a class; NO_COMMAND in a rest trial; PAUSE in any other idle time
    hop_s: float

    @property
    def idle_s(self) -> float:
        return float((self.stops - self.starts)[self.wanted < 0].sum() * self.hop_s)

    def subset(self, keep: Bools) -> "Spans":
        return replace(
            self, starts=self.starts[keep], stops=self.stops[keep], wanted=self.wanted[keep]
        )

    def idle_hops(self, n_hops: int) -> Bools:
        edges, idle = np.zeros(n_hops + 1, dtype=np.int64), self.wanted < 0
        np.add.at(edges, self.starts[idle], 1)
        np.add.at(edges, self.stops[idle], -1)
        return edges.cumsum()[:-1] > 0


def outcomes(spans: Spans, commands: Ints) -> Floats:
    """A row for each span, given the command at each hop.

    The columns are: whether it was hit, whether it had an unwanted command, how many of those
    began, the delay of the hit, and the seconds that unwanted commands were held.
    """
    begun = (commands != NO_COMMAND) & (np.diff(commands, prepend=NO_COMMAND) != 0)

    def count(marked: Bools) -> Ints:
        totals = np.concatenate([[0], marked.cumsum()])
        result: Ints = totals[spans.stops] - totals[spans.starts]
        return result

    n_begun, n_held, first = count(begun), count(commands != NO_COMMAND), spans.stops.copy()
    for wanted in np.unique(spans.wanted[spans.wanted >= 0]):
        right, own = commands == wanted, spans.wanted == wanted
        n_begun -= own * count(begun & right)
        n_held -= own * count(right)
        times = np.append(np.flatnonzero(right), len(commands))
        first[own] = times[np.searchsorted(times, spans.starts[own])]
    last = commands[spans.stops - 1]
    # A command carried over from the previous trial counts only if it lasts to the span's end. In a
    # rest trial, any command counts.
    unwanted = (n_begun > 0) | ((last != NO_COMMAND) & (last != spans.wanted))
    unwanted = np.where(spans.wanted == NO_COMMAND, n_held > 0, unwanted)
    delay_s = REACTION_S + (first - spans.starts) * spans.hop_s
    return np.column_stack([first < spans.stops, unwanted, n_begun, delay_s, n_held * spans.hop_s])


def summarise(spans: Spans, results: Floats) -> dict[str, Any]:
    """Rates, or None where the recordings have nothing to measure them on."""
    hit, unwanted, n_begun, delay_s, held_s = results.T
    moving, idle_s = spans.wanted >= 0, spans.idle_s
    n_false = int(n_begun[~moving].sum())
    most = float(gammaincinv(n_false + 1, _CONFIDENCE))  # the exact bound on a Poisson count
    return {
        "hit_rate": _mean(hit[moving]),
        "wrong_rate": _mean(unwanted[moving]),
        "false_rate": _mean(unwanted[spans.wanted == NO_COMMAND]),
        "false_per_minute": 60 * n_false / idle_s if idle_s else None,
        "false_per_minute_upper": 60 * most / idle_s if idle_s else None,
        "held_share": float(held_s[~moving].sum() / idle_s) if idle_s else None,
        "rest_s": idle_s,
        "delay_s": float(np.median(delay_s[hit > 0])) if hit.any() else None,
    }


def _mean(values: Floats) -> float | None:
    return float(values.mean()) if len(values) else None


# When a command is wanted, and when the person is doing nothing.

_SHORTEST_PAUSE_S = 1.0


def _trial_bounds(table: CueTable) -> tuple[Ints, Ints]:
    stops = hop_at(table.cues, table.durations_s + REACTION_S, table.rate_hz) + 1
    return hop_at(table.cues, REACTION_S, table.rate_hz) + 1, np.minimum(stops, table.ends)


def trial_spans(table: CueTable, counted: Bools, decided: Bools) -> tuple[Spans, Bools]:
    """The spans of those `counted` trials in which commands can be judged, and which those are."""
    starts, stops = _trial_bounds(table)
    resting = table.names == REST
    counted = counted & (resting | (table.labels != UNKNOWN)) & (starts < stops)
    # Skip rest trials with bad signal throughout: they could not have given a false command.
    counted &= ~resting | [
        decided[start:stop].any() for start, stop in zip(starts, stops, strict=True)
    ]
    wanted = np.where(resting, NO_COMMAND, table.labels)
    return Spans(starts, stops, wanted, HOP / table.rate_hz).subset(counted), counted


def spans_of(table: CueTable, counted: Bools, decided: Bools) -> Spans:
    """The spans of the `counted` trials, then of pauses: decided windows that overlap no trial."""
    trials, (starts, stops) = trial_spans(table, counted, decided)[0], _trial_bounds(table)
    idle = decided.copy()
    clear = hop_at(table.cues, table.durations_s + WINDOW_S, table.rate_hz) + 1
    for start, stop in zip(starts, np.where(table.names == REST, stops, clear), strict=True):
        idle[start:stop] = False
    spans = np.column_stack([trials.starts, trials.stops, trials.wanted]).tolist()
    return _with_pauses(spans, idle, trials.hop_s)


def idle_spans(decided: Bools, hop_s: float) -> Spans:
    """For recordings in which the person does nothing throughout."""
    return _with_pauses([], decided, hop_s)


def _with_pauses(spans: list[list[int]], idle: Bools, hop_s: float) -> Spans:
    """Add the idle stretches to `spans`, cut to a trial's length so that each lies in one fold."""
    for start, stop in np.flatnonzero(np.diff(idle, prepend=False, append=False)).reshape(-1, 2):
        if (length_s := (stop - start) * hop_s) >= _SHORTEST_PAUSE_S:
            edges = np.linspace(start, stop, max(1, round(length_s / USUAL_IMAGERY_S)) + 1)
            spans += [[int(a), int(b), PAUSE] for a, b in pairwise(edges)]
    first, last, wanted = np.array(spans, dtype=np.int64).reshape(-1, 3).T
    return Spans(first, last, wanted, hop_s)
