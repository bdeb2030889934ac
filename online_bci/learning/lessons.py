"""What a learner is given: the signal in stretches, each ending just after a trial."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from online_bci.recordings.recording import Recording

AFTER_TRIAL_S = 0.5  # imagery goes on for about this long after it is told to stop
_LONGEST_WAIT_S = 1800.0  # of signal that has yet to be learned from


@dataclass(frozen=True, eq=False)
class Lesson:
    recording: Recording  # whole hops at the model's rate, with at most one cue
    new_part: bool = False  # it starts a file or a sitting, and follows on from nothing

    @property
    def label(self) -> str | None:
        return next((cue.label for cue in self.recording.cues if not cue.rejected), None)

    @property
    def is_trial(self) -> bool:
        return self.label is not None


def newest_lessons(lessons: list[Lesson]) -> list[Lesson]:
    """No more than is worth keeping while they wait."""
    lengths_s = accumulate(lesson.recording.duration_s for lesson in reversed(lessons))
    return lessons[-max(1, sum(total_s <= _LONGEST_WAIT_S for total_s in lengths_s)) :]


def joined(lessons: Sequence[Lesson]) -> list[Recording]:
    """A recording for each part."""
    parts: list[list[Recording]] = []
    for lesson in lessons:
        if lesson.new_part or not parts:
            parts.append([])
        parts[-1].append(lesson.recording)
    return [_end_to_end(part) for part in parts]


def _end_to_end(pieces: list[Recording]) -> Recording:
    starts = accumulate((len(piece.signal) for piece in pieces), initial=0)
    placed = list(zip(pieces, starts, strict=False))
    return replace(
        pieces[0],
        signal=np.concatenate([piece.signal for piece in pieces]),
        cues=tuple(replace(c, sample=at + c.sample) for p, at in placed for c in p.cues),
        blocks=tuple(
            replace(b, start=at + b.start, stop=at + b.stop) for p, at in placed for b in p.blocks
        ),
        run_starts=tuple(at + start for p, at in placed for start in p.run_starts),
    )
