"""A sitting's running score. Each trial is scored before the model learns from it."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import binom

from online_bci.arrays import Floats
from online_bci.calibration.history import Kind, Row, command_figures
from online_bci.calibration.memory import block_hops
from online_bci.calibration.outcomes import (
    NO_COMMAND,
    Spans,
    idle_spans,
    outcomes,
    spans_of,
    summarise,
)
from online_bci.calibration.scores import agreement_by_luck, kappa
from online_bci.calibration.trials import cue_table_of
from online_bci.decoders.training import TRIAL_END_S
from online_bci.dsp.filters import HOP
from online_bci.dsp.window import WINDOW_S
from online_bci.frame import REST, Frame
from online_bci.training.segments import AFTER_TRIAL_S, Segment

_RECENT = 40  # trials
_SIGNIFICANCE = 0.05
# Accuracy has levelled off if the recent trials gain no more than this on those before.
_LEVELLED_GAIN = 0.025
_FEWEST_JUDGED = 15  # trials needed to judge a class
_WEAK = 0.15  # a class is weak below this share of the way from chance to 100%
_EARLY_S = 0.05  # tolerance: frames come every tenth sample, so seldom exactly at TRIAL_END_S


@dataclass(frozen=True)
class Score:
    trials: int  # finished
    scored: int  # trials whose class the running model had
    accuracy: float | None = None  # each trial is decided by its mean probabilities
    kappa: float | None = None
    chance: float | None = None  # the accuracy to expect of guessing
    luck: float | None = None  # the accuracy that guessing exceeds in one sitting of 20

    def __str__(self) -> str:
        if self.accuracy is None:
            return "No score yet"
        return (
            f"{self.accuracy:.0%} right in {self.scored} trial{'s' * (self.scored > 1)} "
            f"(chance is {self.chance:.0%}, and luck can reach {self.luck:.0%})"
        )


class Scoreboard:
    def __init__(self) -> None:
        self._n_trials = 0
        self._cued: list[str] = []
        self._decided: list[str] = []  # "" where the signal was bad, which counts as wrong
        self._chances: list[float] = []
        self._classes: Sequence[str] = ()
        self._commands = _Commands()
        self.rest_s = 0.0  # in blocks of doing nothing

    def add(
        self, label: str, classes: Sequence[str], frames: Iterable[tuple[float, Frame]]
    ) -> None:
        """Score a finished trial.

        `classes` are the running model's, and `frames` are pairs of (seconds after the cue, frame).
        """
        self._n_trials += 1
        if label not in classes:
            return
        totals = dict.fromkeys(classes, 0.0)
        for after_s, frame in frames:
            if after_s >= TRIAL_END_S - _EARLY_S and frame.probabilities:
                for name in totals:
                    totals[name] += frame.probabilities.get(name, 0.0)
        self._classes = classes
        self._chances.append(1 / len(classes))
        self._cued.append(label)
        self._decided.append(max(totals, key=totals.__getitem__) if any(totals.values()) else "")

    def add_commands(self, segment: Segment, by_hop: Sequence[Frame | None]) -> None:
        """Score the commands of a segment, with a trial or without, from the frame of each hop."""
        rests = [b for b in segment.recording.blocks if b.kind in ("baseline", "eyes_open")]
        self.rest_s += sum(rest.stop - rest.start for rest in rests) / segment.recording.rate_hz
        if by_hop:
            self._commands.add(segment, by_hop)

    @property
    def cued(self) -> list[str]:
        """The classes of the scored trials."""
        return sorted(set(self._cued))

    @property
    def undecided(self) -> Counter[str]:
        """For each class, the trials that bad signal left without a decision."""
        return Counter(
            c for c, decided in zip(self._cued, self._decided, strict=True) if not decided
        )

    @property
    def score(self) -> Score:
        return self._score(settled=len(self._cued) >= _FEWEST_JUDGED)

    @property
    def final_score(self) -> Score:
        """Its chance level allows for unevenly spread classes, however few the trials are."""
        return self._score(settled=True)

    def _score(self, *, settled: bool) -> Score:
        if not (n := len(self._cued)):
            return Score(self._n_trials, 0)
        cued, decided = np.array(self._cued), np.array(self._decided)
        chance = float(np.mean(self._chances))
        if settled:  # always naming the commonest class beats 1 / the number of classes
            chance = max(chance, agreement_by_luck(cued, decided))
        return Score(
            trials=self._n_trials,
            scored=n,
            accuracy=float((cued == decided).mean()),
            kappa=kappa(cued, decided),
            chance=chance,
            luck=float(binom.isf(_SIGNIFICANCE, n, chance) / n),
        )

    @property
    def advice(self) -> tuple[str, ...]:
        return tuple(filter(None, (self._weak_class(), self._levelled_off())))

    def entry(self, date: str, kind: Kind, *, replayed: bool) -> Row:
        """This sitting in a model's `history`."""
        score = self.final_score
        return {
            "date": date,
            "kind": kind,
            "trials": score.trials,
            "scored": score.scored,
            "accuracy": score.accuracy,
            "kappa": score.kappa,
            "chance": score.chance,
            "classes": list(self._classes),
            "cued": self.cued,
            "replayed": replayed,
            **self._commands.figures(),
        }

    def _levelled_off(self) -> str | None:
        right = np.array(self._cued) == np.array(self._decided)
        if len(right) < 2 * _RECENT:
            return None
        now, before = right[-_RECENT:].mean(), right[-2 * _RECENT : -_RECENT].mean()
        if now > before + _LEVELLED_GAIN:
            return None
        return (
            f"More trials have stopped helping: {now:.0%} right in the last {_RECENT}, and "
            f"{before:.0%} in the {_RECENT} before. Stop for today, and go on another day."
        )

    def _weak_class(self) -> str | None:
        cued, decided = np.array(self._cued), np.array(self._decided)
        recent = {name: decided[cued == name][-2 * _FEWEST_JUDGED :] for name in self._classes}
        rates = {n: float((d == n).mean()) for n, d in recent.items() if len(d) >= _FEWEST_JUDGED}
        movements = [name for name in rates if name != REST]
        if len(rates) < 2 or not movements:
            return None
        chance, worst = 1 / len(self._classes), min(movements, key=rates.__getitem__)
        weak = chance + _WEAK * (1 - chance)
        if rates[worst] >= weak:
            return None
        found = f"{worst} is recognised in only {rates[worst]:.0%} of its trials"
        others = [name for name in self._classes if name != worst]
        if len(others) > 1 and np.mean([rates[n] for n in others if n in rates]) > weak:
            return f"{found}. Consider dropping it, with --classes {','.join(others)}."
        return f"{found}. Consider another movement in its place."


class _Commands:
    """Hits and false commands, counted segment by segment as `evaluate` counts them."""

    def __init__(self) -> None:
        self._spans: list[Spans] = []
        self._results: list[Floats] = []
        self._last: Frame | None = None
        self._after_imagery = False

    def add(self, segment: Segment, by_hop: Sequence[Frame | None]) -> None:
        recording, hop_s = segment.recording, HOP / segment.recording.rate_hz
        # The hop before is put first, so that a command which is still held does not begin again.
        frames = [None if segment.new_part else self._last, *by_hop]
        classes = [*dict.fromkeys(name for f in frames if f for name in f.probabilities or ())]
        commands = [classes.index(f.command) if f and f.command else NO_COMMAND for f in frames]
        decided = np.array([False, *(bool(f and f.probabilities) for f in by_hop)])
        decided[1:] &= ~block_hops("eyes_closed", [recording], [len(by_hop)], recording.rate_hz)
        if self._after_imagery and not segment.new_part:
            decided[: 1 + round((WINDOW_S - AFTER_TRIAL_S) / hop_s)] = False
        self._last = frames[-1]
        self._after_imagery = any(cue.label != REST for cue in recording.cues)
        spans = idle_spans(decided, hop_s)
        if recording.cues:
            table = cue_table_of([recording], [len(frames)], classes, recording.rate_hz)
            spans = spans_of(replace(table, cues=table.cues + HOP), ~table.rejected, decided)
        self._spans.append(spans)
        self._results.append(outcomes(spans, np.array(commands)))

    def figures(self) -> Row:
        if not self._spans:
            return command_figures({})
        columns = zip(
            *((each.starts, each.stops, each.wanted) for each in self._spans), strict=True
        )
        starts, stops, wanted = map(np.concatenate, columns)
        spans = Spans(starts, stops, wanted, self._spans[-1].hop_s)
        return command_figures(summarise(spans, np.concatenate(self._results)))
