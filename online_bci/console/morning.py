"""The one button: from a cap on the head to keys or a board, by the console's own actions."""

import logging
import threading
import time
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, Literal, TypeAlias, TypeVar

from online_bci.console.connect import CommandProcess, headsets
from online_bci.console.folder import UntrustedModelError
from online_bci.console.person import Person
from online_bci.console.record import PageClock
from online_bci.console.state import State
from online_bci.controllers.notices import warning_in_words
from online_bci.controllers.press import parse_bindings
from online_bci.engine.model import Model
from online_bci.errors import UserError
from online_bci.frame import NOT_ABOVE_CHANCE
from online_bci.processes import Message, Tolerated, failure, in_background
from online_bci.profile import BoardHeadset, check_key, same_person
from online_bci.recordings.channels import list_names
from online_bci.training.recalibration import Unusable

log = logging.getLogger(__name__)

Found = TypeVar("Found")
# A step yields whenever it has to wait, so that the console's worker is free for other requests.
Waiting: TypeAlias = Generator[None, None, Found]
StepName: TypeAlias = Literal["model", "connect", "cap", "recalibrate", "decoder", "output"]

_TICK_S = 0.1
_FOLLOW_EVERY_S = 0.5
_STREAM_S = 8.0  # for a stream that is being sent to be found
_START_S = 90.0  # for a wireless board, or a process on a slow computer
_SIGNAL_S = 30.0
_AGAIN = "again"
_BROKEN = ("lost_eog", "bridged")  # mistakes that no sitting can learn its way around
# What to do about an error whose own message gives no remedy that a carer could follow.
_ADVICE: dict[StepName, str] = {
    "model": "Put the file back, or train a new model in Train.",
    "connect": "Switch the headset on, check its battery and its dongle, and start its LSL program "
    "if it has one. If it is another headset today, choose that in Connect.",
    "cap": "Check that the headset is still on, and that it is the one the model was trained with.",
    "recalibrate": "Check the headset and the cap. The earlier model is unharmed.",
    "decoder": "Check that the headset is still on.",
    "output": "Mend this, or change the keys. The decoder runs meanwhile.",
}


@dataclass(frozen=True)
class Problem:
    """What is wrong and what to do. Besides trying again, `ways` on may be offered."""

    key: str
    what: str
    advice: str
    ways: Mapping[str, str] = field(default_factory=dict)  # each button's words, by its answer


class _TryAgainError(Exception):
    """Leaves a step, to start over from the first that is not done."""


class _StuckError(Exception):
    """Leaves a step with a problem that has no way on."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem


class KeysProcess(CommandProcess):
    """`online-bci press`. It lets its key go when it is closed, or when the console is killed."""

    title = "keyboard"

    def __init__(self, keys: Mapping[str, str], endpoint: str, *, tap: bool, replay: bool) -> None:
        self.listening = False
        flags = ["--exit-with-stdin", f"--endpoint={endpoint}"]
        flags += ["--tap"] * tap + ["--allow-replay"] * replay
        super().__init__(["press", *flags, "--", *_bindings(keys)], {})

    def _take(self, message: Message) -> None:
        if message.get("event") in ("ready", "no_keys"):
            self.listening = True
        elif not self.listening:  # from then on, the page has the frames' own notices
            super()._take(message)


def _bindings(keys: Mapping[str, str]) -> list[str]:
    return [f"{label}={key}" for label, key in keys.items()]


def doubts_about(scores: Mapping[str, Any], *, pressing: bool) -> list[str]:
    """What the carer must know of today's model while it is in use."""
    if scores["today"]["outcome"] != "above_chance":
        return ["Today's trials may have been luck, so expect missed and wrong commands."]
    if pressing and scores["fit_for"] == "nothing yet":
        return ["Today's commands are poor, so expect missed or false keys. Try a board instead."]
    return []


class Run:
    """One press of the button. Closing `steps` undoes whatever it has under way."""

    def __init__(self, state: State, person: Person, page: PageClock, *, recalibrate: bool) -> None:
        self._state, self._person, self.page = state, person, page
        self._recalibrate = recalibrate
        self.step: StepName = "model"
        self.problem: Problem | None = None
        self.answer: str | None = None
        self.in_use = False
        self._done: dict[StepName, str] = {}  # what each step found
        self._accepted: set[str] = set()  # the problems that the carer went on in spite of
        self._without: list[str] = []  # electrodes
        self._scores: Mapping[str, Any] | None = None  # of today's sitting
        self._keys: KeysProcess | None = None
        self._undo = ExitStack()
        self.steps = self._take_steps()

    def view(self) -> dict[str, Any]:
        problem, keys = self.problem, self._keys
        doubts = doubts_about(self._scores, pressing=bool(keys)) if self._scores else []
        return {
            "step": self.step,
            "done": self._done,
            "problem": problem and asdict(problem),
            "in_use": self.in_use,
            "pressing": bool(keys and self.in_use),
            "warnings": [*doubts, *(keys.warnings if keys else ())],
        }

    def _take_steps(self) -> Waiting[None]:
        with self._undo:
            while True:
                try:
                    return (yield from self._attempt())
                except _TryAgainError:
                    yield

    def _attempt(self) -> Waiting[None]:
        try:
            if "recalibrate" not in self._done:
                self._done = {}
                yield from self._open_model()
            yield from self._connect()
            if "recalibrate" not in self._done:
                yield from self._sit()
            yield from self._use()
        except _StuckError as error:
            yield from self._ask(error.problem)
        except UntrustedModelError as error:
            yield from self._ask(Problem(self.step, error.what, error.advice))
        except UserError as error:
            words = self._person.in_words(error)
            advice = "Mend the profile." if self._person.trouble else _ADVICE[self.step]
            yield from self._ask(Problem(self.step, words, advice))

    def _begin(self, step: StepName) -> None:
        """A step that is taken again undoes the decoder and the keys, but never the sitting."""
        self.step, undone = step, (step, "output", "decoder" if step == "connect" else step)
        self._done = {name: words for name, words in self._done.items() if name not in undone}

    def _finish(self, words: str) -> None:
        self._done = self._done | {self.step: words}  # a new one, as `view` may be reading

    def _ask(self, problem: Problem) -> Waiting[str]:
        """Wait for the carer. Returns only if they take one of the problem's ways on."""
        self.problem, self.answer = replace(problem, what=_sentence(problem.what)), None
        while self.answer is None:
            yield
        answer, self.problem = self.answer, None
        if answer == _AGAIN:
            raise _TryAgainError
        return answer

    def _ask_once(self, problem: Problem) -> Waiting[None]:
        if problem.key not in self._accepted:
            yield from self._ask(problem)
            self._accepted.add(problem.key)

    def _until(self, find: Callable[[], Found | None], limit_s: float, late: str) -> Waiting[Found]:
        give_up = time.monotonic() + limit_s
        while not (found := find()):
            if time.monotonic() > give_up:
                raise UserError(late)
            yield
        return found

    def _part(self, name: str) -> Any:
        return self._state.view(self.page)[name]

    def _model(self) -> tuple[str, Model]:
        if self._person.trouble:
            raise UserError(self._person.trouble)
        if not (name := self._person.profile.model):
            raise UserError(f"{self._person.name} has no model yet")
        return name, self._person.open_model(name)

    def _open_model(self) -> Waiting[None]:
        self._begin("model")
        person, (name, model) = self._person, self._model()
        owner, classes = person.owner_of(name, model), person.profile.classes
        if owner and not same_person(owner, person.name):
            yield from self._ask_once(
                Problem(
                    "other_person",
                    f"This model is {owner}'s, and not {person.name}'s.",
                    f"Another person's model gives wrong commands. Train one for {person.name} in "
                    f"Train. Go on only if {owner} and {person.name} are the same person.",
                    {"on": "It is the same person: go on"},
                )
            )
        if classes and set(classes) != set(model.classes):
            yield from self._ask(
                Problem(
                    "other_classes",
                    f"The profile asks for {list_names(classes)}, but the model knows "
                    f"{list_names(model.classes)}.",
                    "Other classes take a full sitting in Train.",
                    {"on": "Keep the model's classes"},
                )
            )
            person.take_model(name)
        self._finish(f"{owner}'s" if owner else "It does not say whose it is")

    def _connect(self) -> Waiting[None]:
        self._begin("connect")
        state, person = self._state, self._person
        if (headset := person.profile.headset) is None:
            raise UserError(f"{person.name}'s profile names no headset")
        if isinstance(headset, BoardHeadset):
            try:
                headsets()
            except UserError as error:
                advice = "No headset of this kind can be read until then."
                raise _StuckError(Problem("brainflow", str(error), advice)) from error
        state.cued.check_none()
        if state.daemon and state.daemon.stream:  # the cues must give no commands
            state.stop_decoder()
        monitor = state.source.monitor
        if not (monitor and person.wears_own_headset and not monitor.silent):
            connect = partial(person.connect, days_on=max(len(self._model()[1].history), 1))
            yield from self._until(connect, _STREAM_S, f"{headset} is not on the network")
            yield from self._until(self._connected, _START_S, f"{headset} does not answer")
        if state.source.sending().stream.replayed and not self._model()[1].scores.get("simulated"):
            what = f"This signal is simulated or replayed, and would spoil {person.name}'s model."
            raise _StuckError(Problem("replayed", what, "Choose the real headset in Connect."))
        person.name_channels()
        self._finish(str(headset))

    def _connected(self) -> bool:
        if (headset := self._part("headset")) and headset["error"]:
            raise UserError(headset["error"])
        monitor = self._state.source.monitor
        return bool(monitor and (monitor.qualities or monitor.silent))

    def _sit(self) -> Waiting[None]:
        self._begin("cap")
        earlier, _ = self._model()
        try:
            yield from self._check_cap(earlier)
            self._begin("recalibrate")
            if not self._recalibrate:
                return self._finish("Left out")
            self._state.cued.begin_training(self.page)
            while self._state.cued.presenting:
                yield
        finally:
            self._state.cued.stop_recording()
        yield from self._judge_sitting(earlier)

    def _check_cap(self, model: str) -> Waiting[None]:
        """Leaves a sitting open that is ready for its first cue."""
        cued, pace = self._state.cued, vars(self._person.profile.sitting)
        while True:
            self._state.recalibrate(
                self.page,
                model=model,
                person=self._person.name,
                pace={key: value for key, value in pace.items() if value is not None},
                other_person="other_person" in self._accepted,
                tolerate_bad=len(self._without),
            )
            found = yield from self._until(self._measured, _SIGNAL_S, "too little signal came")
            likeness, without = found["likeness"], set(self._without)
            unusable = found["unusable"] or self._broken(likeness)
            known = without and without >= set(likeness["channels"])
            known = known and set(likeness["mistakes"]) <= set(_BROKEN)
            if not unusable and (likeness["alike"] or known or "unlike" in self._accepted):
                if without:
                    return self._finish(f"Going on without {list_names(self._without)}")
                return self._finish("No fault was found" if likeness["alike"] else "Checked by you")
            cued.cancel_training()  # or it would record for as long as nobody answers
            if unusable:
                yield from self._go_without(unusable["detail"], unusable["faulty"])
            else:
                yield from self._ask_once(
                    Problem(
                        "unlike",
                        likeness["words"].replace("recalibrate in Train", "go on"),
                        "Check that the cap sits straight, that each lead is in its own socket, "
                        "and that the electrodes touch the skin. If all is well, go on.",
                        {"on": "The cap is right: go on"},
                    )
                )

    def _broken(self, likeness: Mapping[str, Any]) -> dict[str, Any] | None:
        """The comparison finds these before the frames do, and a sitting would learn nothing."""
        faulty = [name for word in _BROKEN for name in likeness["mistakes"].get(word, ())]
        new = set(faulty) - set(self._without)
        return {"detail": likeness["words"], "faulty": faulty} if new else None

    def _go_without(self, what: str, faulty: Sequence[str]) -> Waiting[None]:
        names = tuple(dict.fromkeys([*self._without, *faulty]))
        fillable = Unusable(None, names, what).fillable(self._model()[1])
        way_on = fillable and len(names) > len(self._without)
        yield from self._ask(
            Problem(
                "electrode",
                what,
                "Check that the cap is plugged in, and that the electrodes, the reference and the "
                "ground touch the skin. Part the hair under a dry one, and add gel.",
                {"on": f"Go on without {list_names(names)}"} if way_on else {},
            )
        )
        self._without = list(names)

    def _measured(self) -> dict[str, Any] | None:
        sitting: dict[str, Any] | None = self._part("sitting")
        if sitting is None or sitting["begun"]:
            # The cues wait for a press, as a page that was reloaded may not beep without one.
            what = "The check was cut short, as it is when the page is closed or reloaded."
            raise _StuckError(Problem("cut_short", what, "Nothing is lost."))
        return sitting if sitting["likeness"] else None

    def _judge_sitting(self, earlier: str) -> Waiting[None]:
        person, recording = self._person, self._part("recording")
        if words := self._part("sitting")["mirrored"]:
            yield from self._ask(
                Problem(
                    "mirrored",
                    words,
                    "Check that the cap is not back to front, and that the leads of the left and "
                    "the right side are not exchanged. Nothing has been learned yet.",
                    {"on": "The cap is right: learn from it"},
                )
            )
            self._state.cued.learn_anyway()
        sitting = self._part("sitting")
        if not (result := sitting["result"]):
            why = sitting["trouble"] or recording["reason"] or "it ended too early"
            yield from self._ask(
                Problem(
                    "not_learned",
                    f"Nothing was learned. {_sentence(why)}",
                    "The earlier model is unharmed, but on another day it may give few commands.",
                    {"on": "Use the earlier model"},
                )
            )
            return self._finish("Left out: the earlier model is used")
        person.follow(self._state.view(self.page))  # now, so that it does not overrule us later
        done, planned = recording["trials_done"], recording["n_trials"]
        if result["scores"]["today"]["outcome"] == "chance":
            person.take_model(earlier)  # for the next try, or for tomorrow
            yield from self._ask(
                Problem(
                    "chance",
                    "Today's trials were no better than guessing.",
                    "Check the cap, and that its left and right leads are not exchanged. Let "
                    f"{person.name} rest, and say again to imagine how the movement feels. If you "
                    "go on, expect missed and wrong commands.",
                    {"on": "Go on all the same"},
                )
            )
            self._accepted.add("chance_today")  # the model's warning, which says the same
        elif done < planned:
            yield from self._ask(
                Problem(
                    "ended_early",
                    f"The sitting ended after {done} of {planned} trials.",
                    "What it learned is saved, and may be enough.",
                    {"on": "Go on with it"},
                )
            )
        self._scores = result["scores"]
        person.take_model(result["model"])
        return self._finish(person.in_words(result["scores"]["verdict"]))

    def _use(self) -> Waiting[None]:
        self._begin("decoder")
        state, (name, model) = self._state, self._model()
        if not self._accepted.issuperset(model.warnings):
            yield from self._heed(model)
        budget = self._person.profile.false_per_minute
        state.serve(name, None, None, True, budget)
        daemon = state.daemon
        assert daemon
        self._undo.callback(lambda: state.stop_decoder() if state.daemon is daemon else None)
        if self._without:
            state.drop_channels([name for name in self._without if name in model.channels])
        yield from self._until(self._decoding, _START_S, "the decoder gives no frames")
        self._finish(f"At {daemon.endpoint}")
        self._begin("output")
        wanted = self._wanted_output()
        with ExitStack() as output:
            check = yield from self._open_output(model, daemon.endpoint, output)
            self.in_use = True
            output.callback(setattr, self, "in_use", False)
            while state.daemon is daemon:  # it can be stopped or replaced in Use
                if self._wanted_output() != wanted:
                    raise _TryAgainError
                self._decoding()
                check()
                yield

    def _heed(self, model: Model) -> Waiting[None]:
        words = " ".join(_sentence(warning_in_words(word)) for word in model.warnings)
        words = self._person.in_words(words).replace("recalibrate in Train", "press Stop and Start")
        # A board weighs weak evidence, and chooses nothing on none.
        of_use = NOT_ABOVE_CHANCE not in model.warnings or self._person.profile.choosing_board
        yield from self._ask(
            Problem(
                "warnings",
                words,
                "A full sitting in Train can mend this."
                + (" Go on only where a wrong command does no harm." if of_use else ""),
                {"on": "Go on all the same"} if of_use else {},
            )
        )
        self._accepted.update(model.warnings)

    def _decoding(self) -> bool:
        decision = self._part("decision")
        if decision is None or decision["status"] == "stopped":
            self.step = "decoder"
            raise UserError(decision["detail"] if decision else "the decoder was stopped in Use")
        return decision["status"] not in ("waiting", "silent", "no_signal")

    def _wanted_output(self) -> object:
        profile = self._person.profile
        return profile.keys, profile.tap, profile.choosing_board

    def _open_output(
        self, model: Model, endpoint: str, output: ExitStack
    ) -> Waiting[Callable[[], object]]:
        """Returns a function that raises UserError once the keys or the board have failed."""
        profile = self._person.profile
        try:
            if profile.choosing_board:
                yield from self._open_board(profile.choosing_board, output)
                return self._board_address
            if profile.keys:
                yield from self._press_keys(profile.keys, model, endpoint, output)
                return self._pressing
        except UserError as error:
            output.close()
            without = "Go on without " + ("the board" if profile.choosing_board else "keys")
            words = self._person.in_words(error)
            yield from self._ask(Problem("output", words, _ADVICE["output"], {"on": without}))
        self._finish("None: other programs can subscribe")
        return lambda: None

    def _open_board(self, board: str, output: ExitStack) -> Waiting[None]:
        self._state.open_board(board)
        output.callback(self._state.close_board)
        yield from self._until(self._board_address, _START_S, "the board does not start")
        self._finish(board)

    def _board_address(self) -> str | None:
        if (board := self._part("board")) is None or board["error"]:
            raise UserError(board["error"] if board else "the board was closed in Use")
        url: str | None = board["url"]
        return url

    def _press_keys(
        self, keys: Mapping[str, str], model: Model, endpoint: str, output: ExitStack
    ) -> Waiting[None]:
        if unknown := [label for label in keys if label not in model.classes]:
            raise UserError(
                f"there is a key for {list_names(unknown)}, but the model knows "
                f"{list_names(model.classes)}"
            )
        replay = self._state.source.connected().stream.replayed
        self._keys = KeysProcess(keys, endpoint, tap=self._person.profile.tap, replay=replay)
        output.callback(setattr, self, "_keys", None)
        output.callback(self._keys.close)
        yield from self._until(self._pressing, _START_S, "the keyboard does not answer")
        self._finish(", ".join(keys.values()))

    def _pressing(self) -> bool:
        assert self._keys
        if words := self._keys.last_words:
            raise UserError(f"no keys can be pressed: {words}")
        return self._keys.listening


def _sentence(words: str) -> str:
    """With a capital, unless it begins with a file's name."""
    first = words.partition(" ")[0]
    start = first.capitalize() if first.isalpha() and first.islower() else first
    whole = start + words[len(first) :].rstrip(".")
    return whole if whole.endswith("?") else f"{whole}."


class Morning:
    """What the page of one person shows and can ask for. All its work is done by `worker`."""

    def __init__(self, state: State, worker: Executor, person: str) -> None:
        self._state, self._worker = state, worker
        self._person = Person(state, person)
        self._run: Run | None = None
        self._failure: str | None = None
        self._nobody, self._followed_at = PageClock(), 0.0
        self._follow()
        self._closing = threading.Event()
        self._thread = in_background("morning", self._keep_going)

    def view(self) -> dict[str, Any]:
        run = self._run
        return self._person.view() | {"run": run and run.view(), "failure": self._failure}

    def actions(self, page: PageClock) -> dict[str, Callable[..., Any]]:
        return {
            "start_morning": partial(self.start, page),
            "answer_morning": partial(self.answer, page),
            "stop_morning": self.stop,
            "keep_headset": self._person.keep_headset,
            "choose_output": self.choose_output,
        }

    def start(self, page: PageClock, recalibrate: bool = True) -> None:
        """A second press changes nothing."""
        if self._run is None:
            self._follow()
            self._run = Run(self._state, self._person, page, recalibrate=recalibrate)
            self._failure = None

    def answer(self, page: PageClock, problem: str, answer: str) -> None:
        """Naming the `problem` keeps a second press from answering the next one."""
        run = self._run
        asked = run and run.problem
        if run and asked and asked.key == problem and answer in (_AGAIN, *asked.ways):
            self._follow()
            run.page, run.answer = page, answer
            self._advance()

    def stop(self) -> None:
        if run := self._run:
            try:
                run.steps.close()
            finally:
                self._run = None

    def choose_output(self, keys: dict[str, str], tap: bool, board: str) -> None:
        given = {label: key.strip() for label, key in keys.items() if key.strip()}
        bindings = parse_bindings(_bindings(given))
        if not board.strip():  # with a board the keys are only kept, and no field shows them
            for label, key in bindings.items():
                check_key(label, key, self._person.classes)
        self._person.change(keys=given, tap=bool(tap), choosing_board=board.strip() or None)

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        self._worker.submit(self.stop).result()

    def _keep_going(self) -> None:
        following = Tolerated("upkeep of the profile", "it is tried again")
        while not self._closing.wait(_TICK_S):
            if time.monotonic() - self._followed_at > _FOLLOW_EVERY_S:
                with following:
                    self._worker.submit(self._follow).result()
            self._worker.submit(self._advance).result()

    def _follow(self) -> None:
        self._followed_at = time.monotonic()
        if not self._state.cued.presenting:
            self._person.follow(self._state.view(self._nobody))

    def _advance(self) -> None:
        try:
            if self._run:
                next(self._run.steps)
        except StopIteration:
            self._run = None
        except Exception as error:  # the run has undone itself, and the button must work again
            self._run, self._failure = None, failure("morning", error)
            log.exception("%s", self._failure)
