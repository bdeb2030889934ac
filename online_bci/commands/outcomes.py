"""Scoring commands against the cues: hits, wrong and false commands, and delay."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import gammaincinv

from online_bci.arrays import Bools, Floats, Ints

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
