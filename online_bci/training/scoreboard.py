"""A sitting's running score. Each trial is scored before the model learns from it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
from scipy.stats import binom

from online_bci.calibration.scores import agreement_by_luck, kappa
from online_bci.decoders.training import TRIAL_END_S
from online_bci.frame import REST, Frame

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

    @property
    def score(self) -> Score:
        if not (n := len(self._cued)):
            return Score(self._n_trials, 0)
        cued, decided = np.array(self._cued), np.array(self._decided)
        chance = float(np.mean(self._chances))
        if n >= _FEWEST_JUDGED:  # always naming the commonest class beats 1 / the number of classes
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

    def entry(self, *, replayed: bool) -> dict[str, Any]:
        """This sitting in a model's `history`."""
        score = self.score
        return {
            "date": date.today().isoformat(),
            "trials": score.trials,
            "scored": score.scored,
            "accuracy": score.accuracy,
            "kappa": score.kappa,
            "chance": score.chance,
            "classes": list(self._classes),
            "replayed": replayed,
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
