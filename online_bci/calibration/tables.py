"""An evaluation trial by trial and run by run. The rows add up to its scores."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from online_bci.arrays import Bools, Floats, Ints
from online_bci.calibration.outcomes import (
    NO_COMMAND,
    REACTION_S,
    Spans,
    outcomes,
    summarise,
    trial_spans,
)
from online_bci.calibration.scores import NO_DECISION, kappa, trial_decisions
from online_bci.calibration.trials import UNKNOWN, CueTable
from online_bci.decoders.training import TRIAL_END_S
from online_bci.dsp.filters import HOP
from online_bci.engine.model import Model
from online_bci.frame import NOT_ABOVE_CHANCE
from online_bci.recordings.recording import Recording

Row: TypeAlias = dict[str, Any]

FIRST_HEADINGS = ("file", "run", "trial")
_CUT_SHORT = "cut_short"
_OF_COMMANDS = ("hit_rate", "wrong_rate", "delay_s", "false_rate", "false_per_minute", "rest_s")


@dataclass(frozen=True, eq=False)
class Decoded:
    """What a model's frames showed, hop by hop, over recordings laid end to end."""

    model: Model
    gives_commands: bool
    recordings: Sequence[Recording]
    n_hops: Sequence[int]  # of each recording
    probabilities: Floats  # NaN where a frame has none
    commands: Ints
    holds: Sequence[str | None]  # the reason why a guard or a status forbade commands
    warming_up: Bools
    over_threshold: Bools  # whether the evidence for some command was

    @property
    def decided(self) -> Bools:
        decided: Bools = ~np.isnan(self.probabilities[:, 0])
        return decided

    def obstacle(self, hop: int) -> str | None:
        return "warming_up" if self.warming_up[hop] else self.holds[hop]

    def held_back_share(self, hops: range) -> float:
        """Of the frames that are not warming up."""
        n_held = sum(self.holds[hop] is not None for hop in hops)
        return n_held / max(int((~self.warming_up[hops.start : hops.stop]).sum()), 1)


def tables_of(decoded: Decoded, spans: Spans, table: CueTable | None) -> dict[str, list[Row]]:
    """`runs`, and `trials` for the cues of the model's classes.

    `table` has all the recordings' cues, and `spans` are its `spans_of`. With none, all is idle.
    """
    runs, results, trials = _Runs(decoded), outcomes(spans, decoded.commands), []
    owners = np.searchsorted([hops.start for hops in runs.hops], spans.starts, "right") - 1
    if table is not None:
        judged = trial_spans(table, np.full(len(table), True), decoded.decided)[1]
        owners[: judged.sum()] = np.array(runs.of_cues)[judged]  # a trial goes with its cue
        trials = _trial_rows(decoded, runs, table, judged, spans, results)
    return {"runs": _run_rows(decoded, runs, trials, owners, spans, results), "trials": trials}


def _trial_rows(
    decoded: Decoded, runs: "_Runs", table: CueTable, judged: Bools, spans: Spans, results: Floats
) -> list[Row]:
    classes, places = decoded.model.classes, judged.cumsum() - 1
    decisions, hops = trial_decisions(table, decoded.probabilities), table.hops(TRIAL_END_S)
    rows: list[Row] = []
    for index in np.flatnonzero(table.labels != UNKNOWN).tolist():
        decision, hop = int(decisions[index]), int(hops[index])
        undecided = decision == NO_DECISION
        shares = [None] * len(classes) if undecided else decoded.probabilities[hop].tolist()
        why = (decoded.obstacle(hop) if hop >= 0 else _CUT_SHORT) if undecided else None
        row = {
            "file": runs.files[runs.of_cues[index]],
            "run": runs.of_cues[index] + 1,
            "trial": len(rows) + 1,
            "onset_s": runs.onsets_s[index],
            "cue": classes[table.labels[index]],
            "probabilities": dict(zip(classes, shares, strict=True)),
            "decision": None if undecided else classes[decision],
            "correct": bool(decision == table.labels[index]),
            "why_no_decision": why,
        }
        if judged[index]:
            row |= _on_command(decoded, spans, results, places[index])
        else:
            row |= dict.fromkeys(("command", "delay_s", "hit", "wrong"))
            row |= {"why_no_command": why or _CUT_SHORT, "held_back_share": None}
        rows.append(row | {"marked_rejected": bool(table.rejected[index])})
    return rows


def _on_command(decoded: Decoded, spans: Spans, results: Floats, place: int) -> Row:
    hops, wanted = range(spans.starts[place], spans.stops[place]), int(spans.wanted[place])
    hit, wrong = map(bool, results[place, :2])
    command = delay_s = None
    if hit or wrong:
        commands = decoded.commands[hops.start : hops.stop]
        shown = commands == wanted if hit else commands != NO_COMMAND
        if not hit and wanted != NO_COMMAND:  # one left over from before counts only if it lasts
            left_over = np.logical_and.accumulate(commands == decoded.commands[hops.start - 1])
            shown = shown if left_over.all() else shown & ~left_over
        first = int(shown.argmax())
        command = decoded.model.classes[commands[first]]
        delay_s = round(REACTION_S + first * spans.hop_s, 6)
    return {
        "command": command,
        "delay_s": delay_s,
        "hit": None if wanted == NO_COMMAND else hit,
        "wrong": wrong,
        "why_no_command": None if command else _why_no_command(decoded, hops),
        "held_back_share": decoded.held_back_share(hops),
    }


def _why_no_command(decoded: Decoded, hops: range) -> str:
    if not decoded.gives_commands:
        return NOT_ABOVE_CHANCE
    obstacles = Counter(filter(None, map(decoded.obstacle, hops)))
    was_enough = decoded.over_threshold[hops.start : hops.stop].any()
    if obstacles and (was_enough or 2 * obstacles.total() >= len(hops)):
        return obstacles.most_common(1)[0][0]
    return "pause" if was_enough else "below_threshold"


def _run_rows(
    decoded: Decoded, runs: "_Runs", trials: list[Row], owners: Ints, spans: Spans, results: Floats
) -> list[Row]:
    index = {name: i for i, name in enumerate(decoded.model.classes)}
    rows = []
    for number, (file, hops) in enumerate(zip(runs.files, runs.hops, strict=True), 1):
        own = [trial for trial in trials if trial["run"] == number]
        labels, decisions = (
            np.array([index.get(trial[key], NO_DECISION) for trial in own])
            for key in ("cue", "decision")
        )
        inside = owners == number - 1
        commands = summarise(spans.subset(inside), results[inside])
        rows.append(
            {
                "file": file,
                "run": number,
                "n_trials": len(own),
                "accuracy": float((labels == decisions).mean()) if own else None,
                "kappa": kappa(labels, decisions) if len(set(labels)) > 1 else None,
                **{key: commands[key] for key in _OF_COMMANDS},
                "held_back_share": decoded.held_back_share(hops),
            }
        )
    return rows


class _Runs:
    """The runs of all the recordings, counted from 0.

    A stretch with no cue, such as the eye blocks, goes with the run beside it.
    """

    def __init__(self, decoded: Decoded) -> None:
        self.files: list[str] = []
        self.hops: list[range] = []
        self.of_cues: list[int] = []  # this and the next are in the order of a `CueTable`
        self.onsets_s: list[float] = []
        first_hop = 0
        for recording, length in zip(decoded.recordings, decoded.n_hops, strict=True):
            cues = sorted(cue.sample for cue in recording.cues)
            starts = np.array([0, *sorted(recording.run_starts)])
            cued, runs = np.unique(np.searchsorted(starts, cues, "right") - 1, return_inverse=True)
            self.of_cues += (len(self.files) + runs).tolist()
            self.onsets_s += [float(sample / recording.rate_hz) for sample in cues]
            hops_a_sample = decoded.model.rate_hz / recording.rate_hz / HOP
            edges = [0, *(min(int(s * hops_a_sample), length) for s in starts[cued[1:]]), length]
            self.hops += [range(first_hop + a, first_hop + b) for a, b in pairwise(edges)]
            self.files += [recording.name] * (len(edges) - 1)
            first_hop += length
