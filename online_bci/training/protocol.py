"""The cued Graz protocol: its settings, its steps, and stepping through them."""

import random
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from online_bci.decoders.training import TRIAL_END_S
from online_bci.errors import UserError
from online_bci.frame import REST
from online_bci.limits import MAX_CLASSES, MAX_DURATION_S
from online_bci.recordings.recording import (
    BLOCK_END,
    RESERVED,
    RUN_START,
    TRIAL_DROPPED,
    TRIAL_END,
    BlockKind,
)

FreeRunKind: TypeAlias = Literal["fitting", "wait", "target"]
StepKind: TypeAlias = BlockKind | Literal["ready", "cross", "cue", "pause", "break"] | FreeRunKind

_BLOCKS: dict[StepKind, str] = {
    "eyes_open": "Keep your eyes open and rest them on the cross",
    "eyes_closed": "Close your eyes until the beep",
    "eye_movements": "Blink, look left and right, then up and down; keep your head still",
}
_IDLE_TEXT = "Look around, talk and relax until the beep"
_REST_TEXT = "Do nothing, with your eyes open: look around and relax until the beep"
_WEIGHING_S = 5.0  # an upper limit: the step ends as soon as the last trial is scored
RECALIBRATION_REST_S, RECALIBRATION_TRIALS, EXTRA_TRIALS = 60.0, 6, 12
_IMAGERY = {
    "left_hand": "Imagine squeezing your left hand",
    "right_hand": "Imagine squeezing your right hand",
    "both_hands": "Imagine squeezing both hands",
    "feet": "Imagine moving both feet",
    "tongue": "Imagine moving your tongue",
    REST: "Rest: imagine nothing",
}


@dataclass(frozen=True)
class ProtocolSettings:
    classes: tuple[str, ...] = ("left_hand", "right_hand")
    runs: int = 4
    trials: int = 10  # of each class in each run
    cross_s: float = 2.0
    imagery_s: float = 4.0
    pause_s: float = 1.5  # the shortest pause after a trial
    jitter_s: float = 1.0  # up to this much is added to each pause
    break_s: float = 30.0  # between runs
    block_s: float = 30.0  # each of the three eye blocks; 0 leaves them out
    seed: int | None = None  # None shuffles anew each time
    idle_s: float | None = None  # each of the two stretches of doing nothing; None for `block_s`
    recalibration: bool = False  # one stretch of doing nothing, and then one run

    def __post_init__(self) -> None:
        _check_classes(self.classes)
        for name, count in (("runs", self.runs), ("trials", self.trials)):
            if not 1 <= count <= 10_000:
                raise UserError(f"{count} {name} cannot be recorded; give from 1 to 10000")
        for name in ("cross", "imagery", "pause", "jitter", "break", "block", "idle"):
            seconds = getattr(self, f"{name}_s") or 0.0
            # Decoders train on this much of each trial.
            least = TRIAL_END_S if name == "imagery" else 0.0
            if not least <= seconds <= 3600:  # NaN fails this too
                raise UserError(f"{name} cannot last {seconds:g} s; give from {least:g} to 3600")
        if self.duration_s > MAX_DURATION_S:
            raise UserError(
                f"this session would last {self.duration_s / 3600:.0f} hours; "
                "give fewer runs or trials"
            )

    @property
    def n_trials(self) -> int:
        return self.runs * self.trials * len(self.classes)

    @property
    def stretch_s(self) -> float:
        """The length of each idle block; 0 leaves them out."""
        return self.block_s if self.idle_s is None else self.idle_s

    @property
    def ready_s(self) -> float:
        """Time to read an instruction. It scales with the pace of the trials."""
        return 2 * self.cross_s

    @property
    def duration_s(self) -> float:
        """The whole session, with pauses of average length."""
        trial_s = self.cross_s + self.imagery_s + self.pause_s + self.jitter_s / 2
        blocks_s = len(_BLOCKS) * (self.ready_s + self.block_s) if self.block_s else 0.0
        if self.stretch_s:
            blocks_s += (1 if self.recalibration else 2) * (self.ready_s + self.stretch_s)
            blocks_s += self.cross_s if self.runs == 1 and not self.recalibration else 0.0
        between_s = self.runs * self.ready_s + (self.runs - 1) * self.break_s
        return blocks_s + between_s + self.n_trials * trial_s


@dataclass(frozen=True)
class Step:
    """One thing on the screen."""

    kind: StepKind
    duration_s: float
    text: str = ""  # the instruction, in plain words
    label: str | None = None  # a cue's class
    run: int = 0  # from 1; 0 before the first run
    trial: int = 0  # from 1, through the whole session; 0 outside trials
    opens: tuple[str, ...] = ()  # the markers written when it appears
    closes: tuple[str, ...] = ()  # the markers written when it ends

    @property
    def task(self) -> str | None:
        """What the person does meanwhile: a class, a kind of block, or nothing."""
        return self.opens[0] if self.closes else None


def plan(settings: ProtocolSettings) -> tuple[Step, ...]:
    """The eye blocks, then runs of balanced, shuffled trials with breaks between them.

    An idle block comes before the first run and another before the last (or after the only run).
    That way slow drift, from drying electrodes or fatigue, is not learned as a sign of idling.
    """
    rng = random.Random(settings.seed)
    if settings.recalibration:
        rest = _block(settings, "baseline", _REST_TEXT, settings.stretch_s)
        return (*rest, *_run(settings, 1, rng), Step("fitting", _WEIGHING_S, "One moment", run=1))
    steps: list[Step] = []
    for kind, text in _BLOCKS.items():
        steps += _block(settings, kind, text, settings.block_s)
    idle = _block(settings, "baseline", _IDLE_TEXT, settings.stretch_s)
    for run in range(1, settings.runs + 1):
        if run > 1:
            steps.append(Step("break", settings.break_s, "Break: move and blink", run=run - 1))
        if run in (1, settings.runs):
            steps += idle
        steps += _run(settings, run, rng)
    if idle and settings.runs == 1:
        # Its beep ends the idle block.
        steps += [*idle, Step("ready", settings.cross_s, "That was all")]
    return tuple(steps)


def extra_run(settings: ProtocolSettings, labels: Sequence[str]) -> list[Step]:
    """Trials of these classes, to follow the planned ones."""
    run, text = settings.runs + 1, f"{len(labels)} more trials, to be surer"
    trials = _trials(settings, list(labels), run, settings.n_trials, random.Random(settings.seed))
    return [Step("ready", settings.ready_s, text, run=run), *trials]


def instruction_for(label: str) -> str:
    return _IMAGERY.get(label, f"Imagine: {label}")


def _block(settings: ProtocolSettings, kind: StepKind, text: str, length_s: float) -> list[Step]:
    ready = Step("ready", settings.ready_s, f"Next: {text[0].lower()}{text[1:]}")
    block = Step(kind, length_s, text, opens=(kind,), closes=(BLOCK_END,))
    return [ready, block] if length_s else []


def _run(settings: ProtocolSettings, run: int, rng: random.Random) -> Iterator[Step]:
    which = "Now the trials" if settings.recalibration else f"Run {run} of {settings.runs}"
    text = f"{which}: sit still, and imagine each movement without making it"
    yield Step("ready", settings.ready_s, text, run=run, opens=(RUN_START,))
    labels = list(settings.classes) * settings.trials
    yield from _trials(settings, labels, run, (run - 1) * len(labels), rng)


def _trials(
    settings: ProtocolSettings, labels: list[str], run: int, n_before: int, rng: random.Random
) -> Iterator[Step]:
    rng.shuffle(labels)
    for trial, label in enumerate(labels, start=n_before + 1):
        text = instruction_for(label)
        pause_s = settings.pause_s + rng.uniform(0, settings.jitter_s)
        yield Step("cross", settings.cross_s, run=run, trial=trial)
        yield Step("cue", settings.imagery_s, text, label, run, trial, (label,), (TRIAL_END,))
        yield Step("pause", pause_s, "Relax", run=run, trial=trial)


def _check_classes(classes: tuple[str, ...]) -> None:
    if not 2 <= len(classes) <= MAX_CLASSES:
        raise UserError(f"give from 2 to {MAX_CLASSES} classes, such as left_hand,right_hand")
    for name in classes:
        if not name or name != name.strip() or not name.isprintable():
            raise UserError(f"{name!r} cannot name a class; use plain text, such as left_hand")
        if name in RESERVED:
            raise UserError(f"'{name}' is one of the protocol's markers; name the class otherwise")
        if classes.count(name) > 1:
            raise UserError(f"the class '{name}' is given twice; give each once")


# Stepping through the protocol. It has no clock: the caller passes in the times.


class Schedule:
    """Says what to draw, and writes the markers through `mark(text, time)`.

    Draw `step`, call `begin` with the time at which it appeared, wait for its duration and call
    `advance`. Once `step` is None, call `end`.
    """

    def __init__(self, steps: Sequence[Step], mark: Callable[[str, float], None]) -> None:
        self.trials_done = 0
        self.trials_dropped = 0
        self._steps = list(steps)
        self._mark = mark
        self._index = 0
        # The step on screen; its closing markers are not yet written.
        self._shown: int | None = None
        self._shown_at = 0.0

    @property
    def step(self) -> Step | None:
        return self._steps[self._index] if self._index < len(self._steps) else None

    @property
    def remaining_s(self) -> float:
        """From the start of `step` to the end of the session."""
        return sum(step.duration_s for step in self._steps[self._index :])

    @property
    def n_trials(self) -> int:
        return sum(step.kind == "cue" for step in self._steps)

    def extend(self, steps: Sequence[Step]) -> None:
        """Add steps at the end."""
        self._steps += steps

    def begin(self, time: float) -> None:
        """`step` appeared at `time`, in place of the one before it."""
        step = self.step
        if step is None or self._shown == self._index:
            return
        self.end(time)
        self._shown, self._shown_at = self._index, time
        for text in step.opens:
            self._mark(text, time)
        if not step.closes:  # mark the run's start only once, even if this step is shown again
            self._steps[self._index] = replace(step, opens=())

    def advance(self) -> None:
        """Move on to the next step, once the current one has been shown for its duration."""
        if self._shown == self._index:
            self._index += 1

    def end(self, time: float) -> None:
        """The step on the screen went away at `time`."""
        if self._shown is None:
            return
        step, self._shown = self._steps[self._shown], None
        for text in step.closes:
            self._mark(text, time)
        self.trials_done += step.kind == "cue"

    def interrupt(self, time: float) -> None:
        """Stop at `time`, and go back to where the session can be taken up again.

        An unfinished trial is dropped and an unfinished block is ended; both will be repeated.
        """
        if self._shown is not None and self._shown != self._index:
            self.end(min(time, self._shown_at + self._steps[self._shown].duration_s))
        step = self.step
        if step is None:
            return
        if step.kind == "cue" and self._shown is not None:
            self._mark(TRIAL_DROPPED, time)
            self._shown = None
            self.trials_dropped += 1
            self._postpone(step.run)
        self.end(time)
        if step.closes:  # go back to the cross before a cue, or the instruction before a block
            self._index -= 1

    def _postpone(self, run: int) -> None:
        """Move the present cue to the end of its run, or the person would know what comes next."""
        places = [
            index
            for index, step in enumerate(self._steps)
            if index >= self._index and step.kind == "cue" and step.run == run
        ]
        cues = [self._steps[index] for index in places]
        for index, cue in zip(places, cues[1:] + cues[:1], strict=True):
            self._steps[index] = replace(cue, trial=self._steps[index].trial)
