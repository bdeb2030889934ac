"""How commands serve the person: hits, wrong and false commands, and delay."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from online_bci.arrays import Bools, Floats, Ints
from online_bci.decoders.training import hop_at
from online_bci.dsp.hop_filter import HOP
from online_bci.dsp.window import WINDOW_S
from online_bci.frame import REST
from online_bci.scoring.cue_table import UNKNOWN, USUAL_IMAGERY_S, Schedule

NO_COMMAND = -1
_REACTION_S = 0.5  # a trial's commands count from this long after its cue to this long after it
_SHORTEST_PAUSE_S = 1.0
_PAUSE = -2


@dataclass(frozen=True, eq=False)
class Spans:
    """The stretches of hops that commands are judged in."""

    starts: Ints
    stops: Ints
    wanted: Ints  # a class; NO_COMMAND in a rest trial; _PAUSE between trials
    hop_s: float

    def subset(self, keep: Bools) -> "Spans":
        return Spans(self.starts[keep], self.stops[keep], self.wanted[keep], self.hop_s)

    def pauses(self, n_hops: int) -> Bools:
        """Marks the hops that lie between the trials."""
        idle, between = np.zeros(n_hops, dtype=bool), self.subset(self.wanted == _PAUSE)
        for start, stop in zip(between.starts, between.stops, strict=True):
            idle[start:stop] = True
        return idle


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


def _mean(values: Floats) -> float | None:
    return float(values.mean()) if len(values) else None
