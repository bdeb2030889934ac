"""A training sitting's feedback, scores and lessons, computed from signal, frames and markers.

It is not thread-safe: one thread makes all calls.
"""

import logging
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from online_bci.arrays import Floats
from online_bci.engine.model import Model
from online_bci.frame import Frame
from online_bci.learning.lessons import Lesson
from online_bci.learning.likeness import ENOUGH_S, Likeness, likeness
from online_bci.learning.scoreboard import Scoreboard
from online_bci.live.amplifier.conversion import Piece
from online_bci.sessions.cued_protocol import Step
from online_bci.sessions.feedback import Feedback
from online_bci.sessions.free_run import FreeRun
from online_bci.sessions.lesson_cutter import LessonCutter, Trial

log = logging.getLogger(__name__)

_FRAMES_KEPT = 5000  # a few minutes


class Coach:
    """Calls `on_lesson` after scoring a lesson's trial, and `on_hit` when a target is hit."""

    def __init__(
        self,
        cutter: LessonCutter,
        start: Model | None,
        on_lesson: Callable[[Lesson], None],
        on_hit: Callable[[], None],
        *,
        beginner: bool,
    ) -> None:
        self.cutter, self.feedback = cutter, Feedback(beginner=beginner)
        self.scoreboard, self.free_run = Scoreboard(), FreeRun()
        self.score, self.advice = self.scoreboard.score, self.scoreboard.advice
        self.likeness: Likeness | None = None
        self.comparing = start is not None  # whether to keep comparing the signal with `start`'s
        self.step: Step | None = None
        self.shown_at = 0.0
        self._start, self._on_lesson, self._on_hit = start, on_lesson, on_hit
        self._frames: deque[tuple[Frame, Sequence[str]]] = deque(maxlen=_FRAMES_KEPT)
        self._compared: list[Floats] = []

    def hear(self, piece: Piece, channels: Sequence[str]) -> None:
        self.cutter.hear(piece, channels)
        if self.comparing and self._start and channels == self._start.channels:
            self._compared = [*self._compared * (not piece.after_break), piece.samples]
            if sum(map(len, self._compared)) >= ENOUGH_S * self._start.rate_hz:
                self._compare(self._start)

    def see(self, frame: Frame, model: Model) -> None:
        self._frames.append((frame, model.classes))
        free = self.step is not None and self.step.kind == "target"
        self.feedback.follow(frame, model.sharpness, self.cutter.cued, free=free)
        if self.free_run.sees_hit(frame):
            self._on_hit()

    def show(self, step: Step | None, time: float) -> None:
        self.step, self.shown_at, self.feedback.value = step, time, None
        self.free_run.show(step, time)

    def pass_on(self, *, last: bool = False) -> None:
        """Score each finished trial, and pass each complete lesson to `on_lesson`."""
        for lesson, trial in self.cutter.lessons(last=last):
            if trial and lesson.label:
                self._score(lesson.label, trial, lesson.recording.rate_hz)
                self.comparing &= self.likeness is None
            self._on_lesson(lesson)

    def _compare(self, start: Model) -> None:
        first, samples, self._compared = self.likeness is None, np.concatenate(self._compared), []
        self.likeness = likeness(start, samples) or self.likeness
        if first and (found := self.likeness):
            log.log(logging.INFO if found.alike else logging.WARNING, "%s", found)

    def _score(self, label: str, trial: Trial, rate_hz: float) -> None:
        since = [each for each in self._frames if each[0].time > trial.time]
        after = self.cutter.positions([frame.time for frame, _ in since]) - trial.start
        length = (trial.stop or trial.start) - trial.start
        frames = [(n / rate_hz, f) for n, (f, _) in zip(after, since, strict=True) if n <= length]
        self.scoreboard.add(label, since[0][1] if since else (), frames)
        self.score, self.advice = self.scoreboard.score, self.scoreboard.advice
