"""Stepping through the protocol. It has no clock: the caller passes in the times."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from online_bci.recordings.markers import TRIAL_DROPPED
from online_bci.sessions.cued_protocol import Step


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
