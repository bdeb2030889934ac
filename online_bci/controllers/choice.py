"""Choosing one of several items, by gathering evidence over short rounds of cued imagery."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, NamedTuple, TypeAlias

from online_bci.controllers.belief import Belief, chances_by_round
from online_bci.errors import UserError, printable
from online_bci.frame import NO_COMMANDS, REST, Frame

WAKE = "wake"  # the only key of `prompt` while asleep
MOST_ITEMS = 32
# Frames count from this long after the cue: half a second to react, and a window of 2 s.
HEARD_FROM_S = 2.5
PATIENCE_S = 240.0  # in an estimate, a try that takes longer has failed

# The least and the most of each of `ChoiceSettings`.
LIMITS = {"look_s": (1.5, 60.0), "imagine_s": (3.0, 60.0), "caution": (0.1, 1000.0)}

_GAP_S = 1.0  # between two frames
_STALE_S = 120.0  # after so long with no round that counts, the person may want something else
_LEAST_PROBABILITY = 0.01  # so that one wild frame cannot decide a round

Outcome: TypeAlias = Literal["counted", "bad_signal", "held_back", "gap", "new_run", "restarted"]


@dataclass(frozen=True)
class ChoiceSettings:
    """The pace of the rounds, and how much proof a choice needs.

    Parameters
    ----------
    look_s : float
        The time between two cues, in which the person finds their item's class. From 1.5 to 60.
    imagine_s : float
        The length of a cue. From 3 to 60.
    caution : float
        A factor on the odds that nobody is trying, from 0.1 to 1000. Higher values give fewer
        false choices and slower true ones.
    """

    look_s: float = 1.5
    imagine_s: float = 3.5
    caution: float = 1.0

    def __post_init__(self) -> None:
        for name, (least, most) in LIMITS.items():
            value = getattr(self, name)
            if not (isinstance(value, int | float) and least <= value <= most):
                raise UserError(f"{name} is {value!r}; give a number from {least:g} to {most:g}")


class ChoiceState(NamedTuple):
    """What a board shows after a frame.

    Attributes
    ----------
    prompt : dict
        For each item, the class that a person who wants it should imagine in this round. While
        asleep its only key is "wake". It is empty until a frame has named the classes.
    cued : bool
        Whether the person should imagine now. Between cues, `prompt` shows the next round.
    chosen : str or None
        The item, in the one step that chooses it.
    asleep : bool
    belief : dict
        The probability of each key of `prompt`. What they leave of 1 is that nobody is trying.
    left_s : float
        The time until `cued` changes.
    round : int
        Which round of this choice is shown, from 1. Only rounds that count add to it.
    outcome : str or None
        How the last round ended: "counted", or else "bad_signal", "held_back" (by a guard), "gap",
        "new_run" (also for another model or other classes) or "restarted" (by a method).
    idle_s : float
        Seconds of frames since anybody last seemed to try, or since waking or a change of items.
    """

    prompt: dict[str, str]
    cued: bool
    chosen: str | None
    asleep: bool
    belief: dict[str, float]
    left_s: float
    round: int
    outcome: Outcome | None
    idle_s: float


class Chooser:
    """Picks one of several items from frames, and takes longer when the evidence is weak.

    It has no socket and no clock: time and the classes come from the frames. It never falls asleep
    by itself. The same frames and calls always give the same states.

    Parameters
    ----------
    items : iterable of str
        From 2 to 32 different names. More than about 16 are slow to choose from.
    asleep : bool
        Whether it starts asleep. It then chooses nothing until the person has followed
        ``prompt["wake"]`` for some rounds.
    sleep_item : str, optional
        The one of `items` that means "go to sleep". Choosing it never sets `chosen`.
    settings : ChoiceSettings, optional

    Examples
    --------
    >>> chooser = Chooser(["yes", "no", "water", "help"])
    >>> state = chooser.step(frame)  # doctest: +SKIP
    """

    def __init__(
        self,
        items: Iterable[str],
        asleep: bool = False,
        *,
        sleep_item: str | None = None,
        settings: ChoiceSettings | None = None,
    ) -> None:
        self._settings, self._asleep = settings or ChoiceSettings(), bool(asleep)
        self._classes: tuple[str, ...] = ()
        self._belief: Belief | None = None
        self._run_id: str | None = None
        self._model_id: str | None = None
        self._time = math.nan
        self._since: float | None = None  # when this phase began
        self._cued = False
        self._outcome: Outcome | None = None
        self.set_items(items, sleep_item=sleep_item)

    @property
    def items(self) -> tuple[str, ...]:
        return self._items

    @property
    def settings(self) -> ChoiceSettings:
        return self._settings

    @property
    def state(self) -> ChoiceState:
        """The present state, with no `chosen`: what to show after a call other than `step`."""
        return self._state(None)

    def step(self, frame: Frame) -> ChoiceState:
        """Take in the next frame.

        Parameters
        ----------
        frame : Frame
            Give every frame, whatever its status. One that is given twice counts once.

        Returns
        -------
        ChoiceState
        """
        elapsed_s, self._time = frame.time - self._time, frame.time
        if 0 < elapsed_s < math.inf:
            self._unheard_s += elapsed_s
            self._idle_s += min(elapsed_s, _GAP_S)
        if self._unheard_s > _STALE_S + self._round_s and self._round > 1:
            self._begin()
        lost = frame.status in ("no_signal", "stopped")
        if not lost and self._follow_source(frame):
            self._restart("new_run")
        elif lost or not 0 <= elapsed_s <= _GAP_S:
            self._restart("gap")
        if lost or self._belief is None:
            return self._state(None)
        if self._since is None:
            self._since = frame.time
        phase_s = frame.time - self._since
        if not self._cued:
            if phase_s >= self._settings.look_s:
                self._cued, self._since = True, frame.time
            return self._state(None)
        if phase_s >= HEARD_FROM_S and elapsed_s:
            self._hear(frame)
        if phase_s < self._settings.imagine_s:
            return self._state(None)
        chosen = self._end_round(self._belief)
        self._since = frame.time
        return self._state(chosen)

    def sleep(self) -> None:
        """Drop the choice under way, and choose nothing until woken."""
        if not self._asleep:
            self._asleep = True
            self.restart_choice()

    def wake(self) -> None:
        """Wake at once, as a carer would."""
        if self._asleep:
            self._asleep = False
            self.restart_choice()

    def restart_round(self) -> None:
        """Drop this round's frames and show its prompt anew, as after a pause.

        The belief stays. Call this for every frame during which the board cannot be seen.
        """
        self._restart("restarted")

    def restart_choice(self) -> None:
        """Forget which item seemed to be wanted. What was learned about the person stays."""
        self._idle_s = 0.0
        self.restart_round()
        self._begin()

    def set_items(self, items: Iterable[str], *, sleep_item: str | None = None) -> None:
        """Start a choice among other items. What was learned about the person stays.

        Parameters
        ----------
        items, sleep_item
            As for the class. If they are refused, nothing changes.
        """
        self._items, self._sleep_item = _checked(items, sleep_item), sleep_item
        self.restart_choice()

    def set_pace(self, look_s: float, imagine_s: float) -> None:
        """Change `look_s` and `imagine_s`, and start the round again. The belief stays."""
        self._settings = ChoiceSettings(look_s, imagine_s, self._settings.caution)
        self.restart_round()

    @property
    def _round_s(self) -> float:
        return self._settings.look_s + self._settings.imagine_s

    def _follow_source(self, frame: Frame) -> bool:
        """Whether the run, the model or the classes have changed. The last two end the choice."""
        changed, self._run_id = frame.run_id != self._run_id, frame.run_id
        named = frame.probabilities or {}
        if len(named) < 2:
            return changed
        known, self._model_id = self._model_id, frame.model_id or self._model_id
        if known in (None, self._model_id) and named.keys() == set(self._classes):
            return changed
        self._restart("new_run")
        self._classes = tuple(named)
        rest = self._classes.index(REST) if REST in named else None
        self._belief = Belief(len(named), rest, self._settings.caution)
        self._begin()
        return True

    def _begin(self) -> None:
        self._keys = (WAKE,) if self._asleep else self._items
        self._round, self._unheard_s = 1, 0.0
        if self._belief:
            self._belief.begin(len(self._keys), self._asleep)
        self._deal()

    def _deal(self) -> None:
        self._dealt = self._belief.deal() if self._belief else []
        weights = self._belief.items if self._belief else []
        self._prompt = {k: self._classes[c] for k, c in zip(self._keys, self._dealt, strict=False)}
        self._weights = dict(zip(self._keys, weights, strict=False))
        self._look()

    def _look(self) -> None:
        self._cued = False
        self._since = None  # the phase starts with the next frame
        self._heard: list[list[float]] = []
        self._refused: list[Outcome] = []

    def _restart(self, outcome: Outcome) -> None:
        if self._cued:
            self._outcome = outcome
        self._look()

    def _hear(self, frame: Frame) -> None:
        named = frame.probabilities or {}
        values = [named.get(name, math.nan) for name in self._classes]
        if frame.status != "ok" or not all(0 <= value <= 1 for value in values):
            self._refused.append("bad_signal")
        elif _held_back(frame):
            self._refused.append("held_back")
        else:
            self._heard.append(values)

    def _end_round(self, belief: Belief) -> str | None:
        if len(self._heard) < max(len(self._refused), 1):
            self._outcome = max(self._refused, key=self._refused.count, default="gap")
            self._deal()  # anew, in case it is one class that upsets the signal
            return None
        self._outcome, self._unheard_s = "counted", 0.0
        winner = belief.update(self._dealt, _scores(self._heard))
        if sum(belief.items) > 0.5:
            self._idle_s = 0.0
        if winner is None:
            self._round += 1
            self._deal()
            return None
        item, was_asleep = self._keys[winner], self._asleep
        self._asleep = not was_asleep and item == self._sleep_item
        self._begin()
        return None if was_asleep or self._asleep else item

    def _state(self, chosen: str | None) -> ChoiceState:
        left_s = self._settings.imagine_s if self._cued else self._settings.look_s
        if self._since is not None and self._time > self._since:
            left_s -= self._time - self._since
        return ChoiceState(
            dict(self._prompt),
            self._cued,
            chosen,
            self._asleep,
            dict(self._weights),
            left_s,
            self._round,
            self._outcome,
            self._idle_s,
        )


def _held_back(frame: Frame) -> bool:
    if frame.reason is not None:
        return frame.reason != "not_above_chance"
    return frame.detail not in (None, NO_COMMANDS)  # a released daemon gives no reason


def _scores(rows: Sequence[Sequence[float]]) -> list[float]:
    """Each class's mean log probability, from frames × classes."""
    return [
        sum(math.log(max(value, _LEAST_PROBABILITY)) for value in column) / len(rows)
        for column in zip(*rows, strict=True)
    ]


def _checked(items: Iterable[str], sleep_item: str | None) -> tuple[str, ...]:
    names = tuple(items) if isinstance(items, Iterable) and not isinstance(items, str) else (None,)
    texts = tuple(name for name in names if isinstance(name, str) and name.strip())
    if len(texts) < len(names):
        raise UserError("items are a list of names that are not blank, as in ['yes', 'no']")
    if not 2 <= len(texts) <= MOST_ITEMS:
        raise UserError(f"a choice needs 2 to {MOST_ITEMS} items, and this one has {len(texts)}")
    if twice := [name for name in texts if texts.count(name) > 1]:
        raise UserError(f"the item '{printable(twice[0])}' is given twice; give each its own name")
    if sleep_item is not None and sleep_item not in texts:
        raise UserError(f"sleep_item {sleep_item!r} is not among the items; add it to them")
    return texts


# What a model would give here, from its held-out trials.


class ChoiceEstimate(NamedTuple):
    """The mean `seconds` of the tries that succeed, and their share, `success`, from 0 to 1."""

    seconds: float
    success: float


def estimate_choice(
    classes: Sequence[str],
    trials: Iterable[tuple[str, Sequence[Sequence[float]]]],
    n_items: int = 2,
    settings: ChoiceSettings | None = None,
) -> ChoiceEstimate | None:
    """Estimate how long a first choice would take, and how often it would come within 240 s.

    Parameters
    ----------
    classes : sequence of str
        The model's classes.
    trials : iterable of (str, array-like)
        Each held-out trial's class, and its probabilities as frames × `classes`, from
        `HEARD_FROM_S` to `settings.imagine_s` after the cue. One row of means will do. Rows with
        NaN are no evidence, and a trial that has mostly such rows is a round that is lost.
    n_items : int
        2 for yes or no.
    settings : ChoiceSettings, optional

    Returns
    -------
    ChoiceEstimate or None
        None if the model would seldom or never choose, or if a class has no trial to tell by.
    """
    settings = settings or ChoiceSettings()
    if not 2 <= n_items <= MOST_ITEMS:
        raise UserError(f"a choice needs 2 to {MOST_ITEMS} items, and this one has {n_items}")
    scored, n_trials = [], 0
    for label, rows in trials:
        if label not in classes or any(len(row) != len(classes) for row in rows):
            raise UserError(f"a trial of {label!r} does not fit the classes {list(classes)}")
        good = [row for row in rows if all(0 <= value <= 1 for value in row)]
        n_trials += 1
        if 2 * len(good) >= max(len(rows), 1):
            scored.append((classes.index(label), _scores(good)))
    if len({label for label, _ in scored}) < max(len(classes), 2):
        return None
    round_s = (settings.look_s + settings.imagine_s) * n_trials / len(scored)
    n_rounds = int(PATIENCE_S / round_s)
    within = [0.0, *chances_by_round(scored, n_items, n_rounds, REST in classes, settings.caution)]
    if within[-1] < 0.25:
        return None
    rounds = sum(n * (after - before) for n, (before, after) in enumerate(pairwise(within), 1))
    return ChoiceEstimate(round_s * rounds / within[-1], within[-1])
