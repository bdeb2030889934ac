"""A board in use: which tiles can be chosen now, and what a choice does. It has no socket."""

import math
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from typing import Any, Literal, TypeAlias

from online_bci.board.board_file import BACK, SLEEP, TAKE_BACK, Board, Item
from online_bci.controllers.choice import PATIENCE_S, ChoiceSettings, Chooser
from online_bci.errors import UserError
from online_bci.frame import Frame

Phase: TypeAlias = Literal["unseen", "paused", "no_signal", "result", "look", "imagine"]

# For the carer's keys: the setting and its step.
_PACE = {
    "look_longer": ("look_s", 0.5),
    "look_shorter": ("look_s", -0.5),
    "imagine_longer": ("imagine_s", 0.5),
    "imagine_shorter": ("imagine_s", -0.5),
}
ACTIONS = ("pause", "sleep", "wake", "take_back", "back", *_PACE)

_RESULT_S = 3.0  # with no cue, to see and hear what was chosen, or to read a new board
_LEAST_ROUNDS_AWAKE = 6  # so that a slow pace cannot put it to sleep under a person who tries
_LONGEST_STEP_S = 1.0
_CHOICES_KEPT = 4
_NEARLY_CHOSEN = 0.95


@dataclass(frozen=True)
class BoardSettings:
    choice: ChoiceSettings = field(default_factory=ChoiceSettings)
    asleep: bool = False  # at the start
    sleep_after_s: float = 180.0  # of cues that nobody seems to follow


@dataclass
class Choice:
    item: Item
    number: int  # from 1
    at: float = field(default_factory=time.time)  # for the carer, who may come in later
    taken_back: bool = False
    unsent: bool = False  # the signal failed before its command could go out


class Session:
    """For one thread. Time comes from the frames."""

    def __init__(self, board: Board, settings: BoardSettings) -> None:
        self._board, self._sleep_after_s = board, settings.sleep_after_s
        self._opened: list[Item] = []  # the way to the board that is shown
        self._asking: Item | None = None  # waits to be confirmed
        self._last: Choice | None = None  # can be taken back
        self._just_chosen: str | None = None  # the label, if that is the result that is shown
        self._choices: deque[Choice] = deque(maxlen=_CHOICES_KEPT)
        self._choice_numbers, self._speech_numbers = count(1), count(1)
        self._speech: dict[str, Any] | None = None
        self._first_belief: dict[str, float] = {}  # at the start of this choice
        self._paused = False
        self._time: float | None = None
        self._result_s = self._asked_s = 0.0
        self._chooser = Chooser(
            self._offered(), settings.asleep, sleep_item=SLEEP, settings=settings.choice
        )
        self.phase: Phase = "unseen"

    @property
    def asleep(self) -> bool:
        return self._chooser.state.asleep

    @property
    def state(self) -> Literal["unseen", "paused", "asleep", "awake"]:
        """Only while it is awake can anything be chosen."""
        if self.phase == "unseen" or self.phase == "paused":
            return self.phase
        return "asleep" if self.asleep else "awake"

    @property
    def belief(self) -> dict[str, float]:
        """For each command on the board that is shown."""
        state = self._chooser.state
        shown = () if state.asleep else self._items
        return {item.name: state.belief.get(item.name, 0.0) for item in shown if not item.items}

    def step(self, frame: Frame, seen: bool) -> Choice | None:
        """`seen` says whether a page is showing the cues. Returns a choice that is final."""
        step_s = 0.0 if self._time is None else frame.time - self._time
        step_s, self._time = min(max(step_s, 0.0), _LONGEST_STEP_S), frame.time
        self._result_s -= step_s
        self._asked_s += step_s
        if self._asking and self._asked_s > PATIENCE_S:
            self._offer()
        if obstacle := self._obstacle(frame, seen):
            self._chooser.restart_round()
            self.phase = obstacle
            return None
        was_asleep, state = self.asleep, self._chooser.step(frame)
        if state.round == 1:
            self._first_belief = state.belief
        self.phase = "imagine" if state.cued else "look"
        pace = self._chooser.settings
        patience_s = max(self._sleep_after_s, _LEAST_ROUNDS_AWAKE * (pace.look_s + pace.imagine_s))
        if state.chosen:
            return self._take(state.chosen)
        if state.asleep != was_asleep:
            self._go_home()
        elif state.idle_s > patience_s and not state.cued:
            self.act("sleep")
        return None

    def act(self, action: str) -> None:
        """Do one of `ACTIONS`, for the carer."""
        if action == "pause":
            self._paused = not self._paused
        elif action == "sleep":
            self._paused = False  # or the person could not wake it
            if not self.asleep:
                self._chooser.sleep()
                self._go_home()
        elif action == "wake":
            self._paused = False
            self._chooser.wake()
        elif action == "take_back" and (self._asking or self._last):
            self._take(TAKE_BACK)
        elif action == "back" and self._opened:
            self._take(BACK)
        elif action in _PACE:
            self._change_pace(*_PACE[action])

    def view(self) -> dict[str, Any]:
        """What the page draws, as JSON values."""
        state, words, pace = self._chooser.state, self._board.words, self._chooser.settings
        cueing = self.phase in ("look", "imagine")
        return {
            "phase": self.phase,
            "asleep": state.asleep,
            "cued": self.phase == "imagine",
            "prompt": state.prompt if cueing else {},
            "progress": {
                name: _progress(self._first_belief.get(name, sure), sure)
                for name, sure in state.belief.items()
            },
            "round": state.round,
            "outcome": state.outcome,
            "items": [
                {"name": item.name, "label": item.label, "opens": bool(item.items)}
                for item in self._items
            ],
            "offered": [] if state.asleep else list(self._chooser.items),
            "opened": [item.label for item in self._opened],
            "asking": self._asking.label if self._asking else None,
            "just_chosen": self._just_chosen,
            "choices": [
                vars(choice) | {"item": choice.item.name, "label": choice.item.label}
                for choice in self._choices
            ],
            "speech": self._speech,
            "language": self._board.language,
            "words": dict(words),
            "pace": {"look_s": pace.look_s, "imagine_s": pace.imagine_s},
        }

    @property
    def _items(self) -> tuple[Item, ...]:
        return self._opened[-1].items if self._opened else self._board.items

    def _obstacle(self, frame: Frame, seen: bool) -> Phase | None:
        if self._paused:
            return "paused"
        if not seen:
            return "unseen"
        if frame.status in ("no_signal", "stopped"):
            return "no_signal"
        if self._result_s > 0:
            return "result"
        # Nobody is asked to imagine for nothing, but a round under way may outlast a short fault.
        return "no_signal" if frame.probabilities is None and self.phase != "imagine" else None

    def _offered(self) -> list[str]:
        """Each tile takes time from the others, so those that would do nothing are left out."""
        if self._asking:
            return [self._asking.name, TAKE_BACK]
        names = [*(item.name for item in self._items), SLEEP]
        return names + [BACK] * bool(self._opened) + [TAKE_BACK] * bool(self._last)

    def _offer(self, asking: Item | None = None) -> None:
        self._asking, self._asked_s, self._first_belief = asking, 0.0, {}
        self._chooser.set_items(self._offered(), sleep_item=None if asking else SLEEP)
        self._result_s, self._just_chosen = _RESULT_S, None
        if self.phase in ("look", "imagine"):
            self.phase = "result"

    def _go_home(self) -> None:
        self._opened.clear()
        self._offer()

    def _take(self, name: str) -> Choice | None:
        if name == TAKE_BACK:
            if self._last and not self._asking:
                self._last.taken_back = True
                self._say(self._board.words["taken_back"])  # the label would sound like a choice
                self._last = None
        elif name == BACK:
            self._opened.pop()
        elif (item := next(each for each in self._items if each.name == name)).items:
            self._opened.append(item)
        elif item.confirm and not self._asking:
            self._offer(asking=item)
            return None
        else:
            return self._choose(item)
        self._offer()
        return None

    def _choose(self, item: Item) -> Choice:
        self._last = Choice(item, next(self._choice_numbers))
        self._choices.appendleft(self._last)
        self._say(item.say)
        while self._opened and not self._opened[-1].stay:
            self._opened.pop()
        self._offer()
        self._just_chosen = item.label
        return self._last

    def _say(self, text: str) -> None:
        self._speech = {"number": next(self._speech_numbers), "text": text}

    def _change_pace(self, setting: str, step_s: float) -> None:
        now = self._chooser.settings
        pace = {"look_s": now.look_s, "imagine_s": now.imagine_s}
        pace[setting] += step_s
        with suppress(UserError):  # it is at its limit
            self._chooser.set_pace(**pace)


def _progress(first: float, belief: float) -> float:
    """From 0 to 1, in log odds: there each good round adds alike, where a belief hardly stirs."""
    start, now, end = (
        math.log(max(p, 1e-9) / max(1 - p, 1e-9)) for p in (first, belief, _NEARLY_CHOSEN)
    )
    return round(min(max(now - start, 0.0) / max(end - start, 1.0), 1.0), 2)
