"""When a command is wanted, and when the person is doing nothing."""

from itertools import pairwise

import numpy as np

from online_bci.arrays import Bools
from online_bci.commands.outcomes import NO_COMMAND, PAUSE, REACTION_S, Spans
from online_bci.decoders.training import hop_at
from online_bci.dsp.hop_filter import HOP
from online_bci.dsp.window import WINDOW_S
from online_bci.frame import REST
from online_bci.scoring.cue_table import UNKNOWN, USUAL_IMAGERY_S, CueTable

_SHORTEST_PAUSE_S = 1.0


def spans_of(table: CueTable, counted: Bools, decided: Bools) -> Spans:
    """The spans of the `counted` trials, and of pauses: decided windows that overlap no trial."""
    rate_hz, hop_s = table.rate_hz, HOP / table.rate_hz
    starts = hop_at(table.cues, REACTION_S, rate_hz) + 1
    stops = hop_at(table.cues, table.durations_s + REACTION_S, rate_hz) + 1
    stops = np.minimum(stops, table.ends)
    resting = table.names == REST
    counted = counted & (resting | (table.labels != UNKNOWN)) & (starts < stops)
    # Skip rest trials with bad signal throughout: they could not have given a false command.
    counted &= ~resting | [
        decided[start:stop].any() for start, stop in zip(starts, stops, strict=True)
    ]
    rows = np.column_stack([starts, stops, np.where(resting, NO_COMMAND, table.labels)])
    spans = rows[counted].tolist()

    idle = decided.copy()
    clear = hop_at(table.cues, table.durations_s + WINDOW_S, rate_hz) + 1
    for start, stop in zip(starts, np.where(resting, stops, clear), strict=True):
        idle[start:stop] = False
    return _with_pauses(spans, idle, hop_s)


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
