"""A belief over which item a person wants, and over whether they are trying at all.

The method is recursive Bayesian coding (Higger et al. 2017); docs/choosing.md explains it. A
round's *scores* are each class's mean log probability. They are taken to be Gaussian around a
point that depends on the class imagined, on how clear the person is, and on the model's bias.

"Nobody is trying" means one class whatever is asked, or classes at random. Every hypothesis is held
at each level of clarity, and learns how far the model leans to a class. What a choice has taught of
these two passes to the next choice.
"""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist, fmean, pvariance
from typing import NamedTuple


class _Clarity(NamedTuple):
    """How a model may answer a person. The first two are in log odds of one class to another."""

    lead: float  # of the class imagined
    spread: float  # from round to round
    doubt: float  # the odds, before any round, that such answers have nothing to do with the cues

    def log_density(self, offsets: Sequence[float], widening: float = 1.0) -> list[float]:
        """Of the `offsets` of centred scores from the bias, if each class were imagined.

        `widening` multiplies the variance.
        """
        variance, free = self.spread**2 / 2 * widening, len(offsets) - 1
        squares = sum(x * x for x in offsets) + self.lead**2 * free / len(offsets)
        shared = -squares / 2 / variance - free / 2 * math.log(variance)
        return [shared + self.lead * x / variance for x in offsets]


# Doubt costs rounds, and most where a round tells little. So it is lowest for the weak but usable
# person, who would else never finish, and highest for answers that are next to nothing or clear.
_CLARITIES = (
    _Clarity(0.0, 0.15, 4.0),
    _Clarity(0.15, 0.22, 0.4),
    _Clarity(0.3, 0.45, 0.2),
    _Clarity(0.55, 0.8, 0.03),
    _Clarity(1.2, 1.5, 0.08),
    _Clarity(2.0, 1.4, 0.2),
    _Clarity(2.4, 2.8, 0.1),
    _Clarity(0.5, 0.25, 3.0),
    _Clarity(1.0, 0.45, 2.0),
    _Clarity(2.0, 0.8, 1.0),
    _Clarity(4.0, 1.4, 1.0),
)
_RESTING, _STUCK = 1.6, 0.6  # the odds of always answering `rest`, or another class, over `doubt`
_DOUBT_ASLEEP = 0.5  # added to each clarity's
_JUST_WOKEN = 0.15  # times the doubt: the person has just shown that they follow the cues
_BIAS = 0.3  # log odds: how far a model usually leans to one class
_DRIFT = 0.02  # of that lean in a round, as a share of the spread
_LAPSE = 0.03  # share of rounds in which the person imagines a class at random
_START = 0.004  # the chance in each round that someone who was idle does something else
_CHANGE = 0.0005  # the same for someone who was trying
_KEPT = 0.85  # share of what a choice taught about the person that passes to the next
_SURE_OF_ITEM, _SURE_OF_TRYING = 0.98, 0.95


@dataclass(slots=True)
class _Hypothesis:
    """One thing that the person may be doing, at one clarity, with the bias that this implies."""

    weight: float
    bias: list[float]
    unsure: float  # the variance of `bias`, over that of a round's scores

    def update(self, scores: list[float], shares: list[float], clarity: _Clarity) -> float:
        """A Kalman step on `scores` at this `clarity`. Returns their log likelihood.

        `shares` has the chance that each class was imagined.
        """
        offsets = [score - bias for score, bias in zip(scores, self.bias, strict=True)]
        logs = clarity.log_density(offsets, 1 + self.unsure)
        top = max(logs)
        parts = [share * math.exp(log - top) for share, log in zip(shares, logs, strict=True)]
        total, gain, even = sum(parts), self.unsure / (1 + self.unsure), 1 / len(scores)
        self.bias = [
            bias + gain * (offset - clarity.lead * (part / total - even))
            for bias, offset, part in zip(self.bias, offsets, parts, strict=True)
        ]
        self.unsure = gain + _DRIFT**2
        return top + math.log(total)

    def absorb(self, other: "_Hypothesis", times: float) -> None:
        """Mix in `other`, at `times` its weight."""
        added = times * other.weight
        self.weight += added
        share = added / self.weight
        self.bias = [a + share * (b - a) for a, b in zip(self.bias, other.bias, strict=True)]
        self.unsure += share * (other.unsure - self.unsure)


class Belief:
    """Items and classes are known by their index. Call `begin`, then `deal` and `update` in turn.

    Each row of hypotheses is one thing that the person may be doing: wanting an item, giving one
    class whatever is asked, or, in the last row, giving classes at random. `rest` is the index
    of that class among the `n_classes`, if there is one, and `caution` multiplies all doubt.
    """

    def __init__(self, n_classes: int, rest: int | None, caution: float = 1.0) -> None:
        self._n_classes, self._rest, self._caution = n_classes, rest, caution
        self._random = random.Random(0)  # the same frames give the same prompts
        self._stranger = [
            _Hypothesis(1 / len(_CLARITIES), [0.0] * n_classes, (_BIAS / clarity.spread) ** 2)
            for clarity in _CLARITIES
        ]
        self._person = self._stranger
        self._asleep = self._followed = False
        self._last_led = self._streak = 0
        self.begin(1)

    def begin(self, n_items: int, asleep: bool = False) -> None:
        """Start a choice among `n_items`, or a waking if `asleep`. What was learned stays."""
        woken = self._asleep and self._followed
        self._n_items, self._asleep, self._followed = n_items, asleep, False
        self._fresh, self._rows = self._prior(1.0), self._prior(_JUST_WOKEN if woken else 1.0)

    @property
    def items(self) -> list[float]:
        """Each item's probability. What they leave of 1 is that nobody is trying."""
        return [sum(each.weight for each in row) for row in self._rows[: self._n_items]]

    def deal(self) -> list[int]:
        """A class for each item, so that the classes hold about equal belief.

        The leader's class is drawn by lot, so that no rhythm in the signal can keep time with it.
        The lot favours classes that doing nothing would not give, and shuns a long run of one
        class, which tires the person and cannot be told from a model that leans to it.
        """
        lot, items = self._random.random, self.items
        *stuck, noise = (sum(each.weight for each in row) for row in self._rows[self._n_items :])
        odds = [lot() * (own + noise / self._n_classes) for own in stuck]
        odds[self._last_led] *= 2 ** min(self._streak, 20)
        classes = sorted(range(self._n_classes), key=odds.__getitem__)
        self._streak = self._streak * (classes[0] == self._last_led) + 1
        self._last_led = classes[0]
        held, dealt = dict.fromkeys(classes, 0.0), [0] * len(items)
        for item in sorted(range(len(items)), key=lambda i: -items[i] * (1 + 1e-6 * lot())):
            dealt[item] = min(held, key=held.__getitem__)
            held[dealt[item]] += items[item]
        return dealt

    def update(self, dealt: Sequence[int], scores: Sequence[float]) -> int | None:
        """Take in the `scores` of the round `dealt`. Returns the item, once that is sure."""
        classes, even, centred = range(self._n_classes), 1 / self._n_classes, _centred(scores)
        given = [[(1 - _LAPSE) * (c == k) + _LAPSE * even for c in classes] for k in classes]
        shares = [*(given[k] for k in dealt), *given, [even] * self._n_classes]
        logs = [
            math.log(each.weight) + each.update(centred, own, clarity)
            for row, own in zip(self._rows, shares, strict=True)
            for each, clarity in zip(row, _CLARITIES, strict=True)
        ]
        top = max(logs)
        for each, log in zip((each for row in self._rows for each in row), logs, strict=True):
            each.weight = math.exp(log - top)
        _normalise(self._rows)

        items = self.items
        best, trying = max(items), sum(items)
        if best >= _SURE_OF_ITEM * trying and best >= _SURE_OF_TRYING * (best + 1 - trying):
            self._followed = True
            self._learn(self._rows[items.index(best)])
            return items.index(best)
        # Some belief starts anew, so that an hour of idling does not take an hour to overcome.
        anew = _START * (1 - trying) + _CHANGE
        for row, fresh in zip(self._rows, self._fresh, strict=True):
            for each, other in zip(row, fresh, strict=True):
                each.absorb(other, anew)
        _normalise(self._rows)
        return None

    def _learn(self, row: list[_Hypothesis]) -> None:
        total = sum(each.weight for each in row)
        self._person = [
            _Hypothesis(
                _KEPT * each.weight / total + (1 - _KEPT) * new.weight,
                each.bias,
                _KEPT * each.unsure + (1 - _KEPT) * new.unsure,
            )
            for each, new in zip(row, self._stranger, strict=True)
        ]

    def _prior(self, times: float) -> list[list[_Hypothesis]]:
        """`times` scales the doubt, but not that of resting, which anyone may do at any time."""
        classes = range(self._n_classes)
        idle = [_RESTING if c == self._rest else times * _STUCK for c in classes] + [times]
        rows: list[list[_Hypothesis]] = [[] for _ in range(self._n_items + len(idle))]
        for clarity, known in zip(_CLARITIES, self._person, strict=True):
            doubt = _doubt(clarity, self._n_classes, self._rest is not None)
            doubt += _DOUBT_ASLEEP * self._asleep
            odds = [1 / self._n_items] * self._n_items + [self._caution * doubt * x for x in idle]
            for row, own in zip(rows, odds, strict=True):
                row.append(_Hypothesis(known.weight * own, known.bias, known.unsure))
        _normalise(rows)
        return rows


def _doubt(clarity: _Clarity, n_classes: int, has_rest: bool) -> float:
    """Each movement is one more way for doing nothing to look like an answer."""
    return clarity.doubt * (n_classes - has_rest)


def _centred(scores: Sequence[float]) -> list[float]:
    mean = sum(scores) / len(scores)
    return [score - mean for score in scores]


def _normalise(rows: list[list[_Hypothesis]]) -> None:
    total = sum(each.weight for row in rows for each in row)
    for row in rows:
        for each in row:
            each.weight /= total


# How long a choice would take, with no simulation.

_OVERHEAD = 1.0  # nats: what learning the person and stepping past the threshold cost


def chances_by_round(
    trials: Sequence[tuple[int, Sequence[float]]],
    n_items: int,
    n_rounds: int,
    has_rest: bool,
    caution: float,
) -> list[float]:
    """The chance of having chosen within 1, 2, ... `n_rounds` rounds, among `n_items`.

    `trials` has each trial's class and scores. `has_rest` and `caution` set the doubt.

    What takes longest is to tell the right item from answers at random. That log likelihood ratio
    is a random walk, and the time at which it first reaches its threshold is inverse Gaussian.
    """
    classes = range(len(trials[0][1]))
    rows = [(label, _centred(scores)) for label, scores in trials]
    bias = [fmean(fmean(x[c] for k, x in rows if k == own) for own in classes) for c in classes]
    rows = [(k, [score - b for score, b in zip(x, bias, strict=True)]) for k, x in rows]
    clarity = max(_CLARITIES, key=lambda own: sum(own.log_density(x)[k] for k, x in rows))
    gains = []
    for label, offsets in rows:
        logs = clarity.log_density(offsets)
        top = max(logs)
        ratio = math.exp(logs[label] - top) / fmean(math.exp(log - top) for log in logs)
        gains.append(math.log((1 - _LAPSE) * ratio + _LAPSE))
    gain, variance = fmean(gains), pvariance(gains) + 0.01
    if gain <= math.sqrt(variance / len(gains)):  # luck would give as much
        return [0.0] * n_rounds
    doubt = caution * _doubt(clarity, len(classes), has_rest)
    doubt *= _SURE_OF_TRYING / (1 - _SURE_OF_TRYING)
    needed, below = math.log(n_items * (1 + doubt)) + _OVERHEAD, NormalDist().cdf
    mirrored = math.exp(min(2 * gain * needed / variance, 700))
    return [
        min(
            below((gain * n - needed) / math.sqrt(variance * n))
            + mirrored * below((-gain * n - needed) / math.sqrt(variance * n)),
            1.0,
        )
        for n in range(1, n_rounds + 1)
    ]
