"""Lessons, the learner's input: segments of signal that each end just after a trial."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from online_bci.dsp.hop_filter import HOP
from online_bci.engine.model import Model
from online_bci.recordings.inputs import converted
from online_bci.recordings.recording import Recording
from online_bci.scoring.cue_table import USUAL_IMAGERY_S

AFTER_TRIAL_S = 0.5  # imagery goes on for about this long after the cue ends
_LONGEST_WAIT_S = 1800.0  # at most this much signal is queued for learning


@dataclass(frozen=True, eq=False)
class Lesson:
    recording: Recording  # whole hops at the model's rate, with at most one cue
    new_part: bool = False  # it starts a file or a sitting, so does not continue the last lesson

    @property
    def label(self) -> str | None:
        return next((cue.label for cue in self.recording.cues if not cue.rejected), None)

    @property
    def is_trial(self) -> bool:
        return self.label is not None


def lessons_of(recording: Recording, model: Model) -> Iterator[Lesson]:
    """Cut `recording` into lessons, converted to `model`'s channels and rate.

    Each ends soon after its trial, and never past the next cue.
    """
    rate_hz, ratio = model.rate_hz, model.rate_hz / recording.rate_hz
    blocks = [*converted(recording, model.channels, rate_hz)]
    signal = np.concatenate(blocks or [np.empty((0, len(model.channels)))])
    cues = sorted(recording.cues, key=lambda cue: cue.sample)
    cues = [replace(cue, sample=round(cue.sample * ratio)) for cue in cues]
    start, followers = 0, [*(cue.sample for cue in cues[1:]), len(signal)]
    for cue, follower in [*zip(cues, followers, strict=False), (None, len(signal))]:
        stop, own = follower, []
        if cue:
            length_s = min(cue.duration_s or USUAL_IMAGERY_S, (follower - cue.sample) / rate_hz)
            stop = min(cue.sample + round((length_s + AFTER_TRIAL_S) * rate_hz), follower)
            own = [replace(cue, sample=cue.sample - start, duration_s=length_s)]
        if (stop := min(stop, len(signal)) // HOP * HOP) <= start:
            continue
        spans = [(b, round(b.start * ratio), round(b.stop * ratio)) for b in recording.blocks]
        runs = [round(sample * ratio) for sample in recording.run_starts]
        piece = replace(
            recording,
            signal=signal[start:stop],
            rate_hz=rate_hz,
            channels=model.channels,
            eog=model.eog,
            marked_bad=(),
            cues=tuple(own),
            blocks=tuple(
                replace(block, start=max(first - start, 0), stop=min(last, stop) - start)
                for block, first, last in spans
                if first < stop and last > start
            ),
            run_starts=tuple(sample - start for sample in runs if start <= sample < stop),
        )
        yield Lesson(piece, new_part=start == 0)
        start = stop


def newest_lessons(lessons: list[Lesson]) -> list[Lesson]:
    """The newest lessons that fit in `_LONGEST_WAIT_S`, and at least one."""
    lengths_s = accumulate(lesson.recording.duration_s for lesson in reversed(lessons))
    return lessons[-max(1, sum(total_s <= _LONGEST_WAIT_S for total_s in lengths_s)) :]


def joined(lessons: Sequence[Lesson]) -> list[Recording]:
    """The lessons joined into one recording for each file or sitting."""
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
