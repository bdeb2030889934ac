"""The learner's input: segments of signal that each end just after a trial."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from online_bci.acquisition.connection import Piece
from online_bci.acquisition.stamps import HOLE_S
from online_bci.arrays import Floats
from online_bci.calibration.sources import converted
from online_bci.calibration.trials import USUAL_IMAGERY_S
from online_bci.decoders.training import TRIAL_END_S
from online_bci.dsp.filters import HOP
from online_bci.engine.model import Model
from online_bci.recordings.cues.codes import is_class, is_cue
from online_bci.recordings.cues.trials import SHORTEST_IMAGERY_S, TWIN_S
from online_bci.recordings.recording import (
    BLOCK_END,
    BLOCK_KINDS,
    RUN_START,
    TRIAL_DROPPED,
    TRIAL_END,
    TRIAL_REJECTED,
    TRIAL_START,
    Block,
    BlockKind,
    Cue,
    Recording,
)

AFTER_TRIAL_S = 0.5  # imagery goes on for about this long after the cue ends
_LONGEST_WAIT_S = 1800.0  # at most this much signal is queued for learning


@dataclass(frozen=True, eq=False)
class Segment:
    recording: Recording  # whole hops at the model's rate, with at most one cue
    new_part: bool = False  # it starts a file or a sitting, so does not continue the last segment

    @property
    def label(self) -> str | None:
        return next((cue.label for cue in self.recording.cues if not cue.rejected), None)

    @property
    def is_trial(self) -> bool:
        return self.label is not None


def segments_of(recording: Recording, model: Model) -> Iterator[Segment]:
    """Cut `recording` into segments, converted to `model`'s channels and rate.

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
        yield Segment(piece, new_part=start == 0)
        start = stop


def newest_segments(segments: list[Segment]) -> list[Segment]:
    """The newest segments that fit in `_LONGEST_WAIT_S`, and at least one."""
    lengths_s = accumulate(segment.recording.duration_s for segment in reversed(segments))
    return segments[-max(1, sum(total_s <= _LONGEST_WAIT_S for total_s in lengths_s)) :]


def joined(segments: Sequence[Segment]) -> list[Recording]:
    """The segments joined into one recording for each file or sitting."""
    parts: list[list[Recording]] = []
    for segment in segments:
        if segment.new_part or not parts:
            parts.append([])
        parts[-1].append(segment.recording)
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


# A live signal and its markers, cut into the learner's segments.

_LONGEST_TRIAL_S = 15.0  # limit for another program's trial, whose end marker may never come
_LONGEST_SEGMENT_S = 30.0  # signal with no trial is cut into segments of about this length
_LATE_MARKER_S = 2.0
_KNOTS = 10_000
_BLOCK_ENDS = (BLOCK_END, RUN_START, TRIAL_START, *BLOCK_KINDS)


@dataclass
class Trial:
    """Positions are samples since the sitting began."""

    label: str | None
    time: float
    start: int
    stop: int | None = None
    rejected: bool = False


class SegmentCutter:
    """`template` has the segments' channels and rate. Times are on this machine's LSL clock.

    With `own_cues`, a trial lasts until its `trial_end` marker. Another program's trials last
    `imagery_s`, until that program is seen to send `trial_end` markers too.
    """

    def __init__(self, template: Recording, imagery_s: float, *, own_cues: bool) -> None:
        self.back_to_back = False  # the last trial ran into the next
        self.newest_time = -math.inf
        self._template, self._rate_hz, self._own_cues = template, template.rate_hz, own_cues
        self._longest_s = math.inf if own_cues else imagery_s
        self._chunks: list[Floats] = []
        self._start = self._end = 0
        # (time, sample) pairs for `positions` to interpolate.
        self._knots: deque[tuple[float, int]] = deque(maxlen=_KNOTS)
        # Each dropout's start time, end time and sample. In a segment it becomes HOLE_S of NaN.
        self._holes: deque[tuple[float, float, int]] = deque(maxlen=_KNOTS)
        # Markers that wait for their samples to arrive.
        self._pending_markers: deque[tuple[str, float]] = deque()
        self._trial: Trial | None = None
        self._blocks: list[Block] = []
        self._block: tuple[BlockKind, int] | None = None
        self._run_starts: list[int] = []

    @property
    def cued(self) -> tuple[str | None, float] | None:
        """The class that is being imagined, and since when."""
        trial = self._trial
        under_way = trial and trial.stop is None and self._end < self._stop_of(trial)
        found = (trial.label, trial.time) if trial and under_way else None
        for word, time in self._pending_markers:
            if is_cue(word):
                found = (word if is_class(word) else None, time)
            elif word in (TRIAL_END, TRIAL_DROPPED):
                found = None
        return found

    @property
    def cut_at(self) -> int:
        """The position at which the last segment ended."""
        return self._start

    def hear(self, piece: Piece, channels: Sequence[str]) -> None:
        """Add signal. `channels` names the piece's columns: the template's, or a subset."""
        samples, time, after_break = piece
        if not len(samples):
            return
        began, width = time - len(samples) / self._rate_hz, len(self._template.channels)
        if after_break or began - self.newest_time > HOLE_S:
            self._holes.append((self.newest_time, began, self._end))
            if self._end:
                self._add(np.full((round(HOLE_S * self._rate_hz), width), np.nan))
        if began > self.newest_time + HOLE_S:
            self._knots.append((began, self._end - 1))
        wide = np.full((len(samples), width), np.nan)
        wide[:, [self._template.channels.index(name) for name in channels]] = samples
        self._add(wide)
        if time > self.newest_time:
            self.newest_time = time
            self._knots.append((time, self._end - 1))

    def tell(self, word: str, time: float) -> None:
        """Add a marker. `word` is its meaning: a class, or a name from `recordings.markers`."""
        self._pending_markers.append((word, time))

    def positions(self, times: Sequence[float]) -> Floats:
        found: Floats = np.interp(times, *np.transpose(self._knots))
        return found

    def segments(self, *, last: bool = False) -> Iterator[tuple[Segment, Trial | None]]:
        """Yield the segments that are complete. With `last`, no more signal will come."""
        while (
            self._pending_markers
            and self._knots
            and (last or self._pending_markers[0][1] <= self.newest_time)
        ):
            word, time = self._pending_markers.popleft()
            at = max(round(self.positions([time]).item()), self._start)
            yield from self._cut_if_due(at)
            yield from self._apply_marker(word, time, at)
        yield from self._cut_if_due(self._end)
        if last and self._trial and self._stop_of(self._trial) <= self._end:
            yield from self._cut(self._end)
        if not self._trial and self._end - self._start > _LONGEST_SEGMENT_S * self._rate_hz:
            yield from self._cut(self._end - round(_LATE_MARKER_S * self._rate_hz))

    def _add(self, samples: Floats) -> None:
        self._chunks.append(samples)
        self._end += len(samples)

    def _stop_of(self, trial: Trial) -> float:
        return trial.start + self._longest_s * self._rate_hz if trial.stop is None else trial.stop

    def _cut_if_due(self, at: int) -> Iterator[tuple[Segment, Trial | None]]:
        if (
            self._trial
            and (due := self._stop_of(self._trial) + AFTER_TRIAL_S * self._rate_hz) <= at
        ):
            self.back_to_back = False
            yield from self._cut(round(due))

    def _apply_marker(
        self, word: str, time: float, at: int
    ) -> Iterator[tuple[Segment, Trial | None]]:
        if self._block and (word in _BLOCK_ENDS or is_cue(word)):
            self._blocks.append(Block(*self._block, at))
            self._block = None
        trial = self._trial
        since_s = (at - trial.start) / self._rate_hz if trial else math.inf
        if is_cue(word):
            if trial and since_s < TWIN_S:  # the same cue, sent twice
                trial.label = word if is_class(word) else trial.label
                return
            if trial:
                self.back_to_back = self._stop_of(trial) + HOP >= at
                yield from self._cut(at)
            self._trial = Trial(word if is_class(word) else None, time, at)
        elif word == TRIAL_END and (self._own_cues or since_s >= SHORTEST_IMAGERY_S):
            if trial and trial.stop is None:
                trial.stop = at
            self._longest_s = max(self._longest_s, _LONGEST_TRIAL_S)
        elif word == TRIAL_DROPPED and trial:
            trial.stop, trial.rejected = at, True
        elif word == TRIAL_REJECTED and trial:
            trial.rejected = True
        elif word == RUN_START:
            self._run_starts.append(at)
        elif word in BLOCK_KINDS:
            self._block = (word, at)

    def _cut(self, at: int) -> Iterator[tuple[Segment, Trial | None]]:
        start, trial, self._trial = self._start, self._trial, None
        length = (at - start) // HOP * HOP
        if length <= 0:
            return
        signal = np.concatenate(self._chunks)
        self._chunks, self._start = [signal[length:]], start + length
        cues = []
        if trial:
            trial.stop = round(min(self._stop_of(trial), at))
            for since, until, sample in self._holes:
                if until > trial.time and sample < trial.stop:
                    trial.stop = max(sample, trial.start)
                    trial.rejected |= since < trial.time + TRIAL_END_S
            length_s = max(trial.stop - trial.start, 1) / self._rate_hz
            cues = [Cue(trial.start - start, trial.label, length_s, trial.rejected)]
        blocks = [*self._blocks, *([Block(*self._block, at)] if self._block else [])]
        recording = replace(
            self._template,
            signal=signal[:length],
            cues=tuple(cues),
            blocks=tuple(
                Block(block.kind, max(block.start - start, 0), min(block.stop - start, length))
                for block in blocks
                if block.start < self._start
            ),
            run_starts=tuple(each - start for each in self._run_starts if each < self._start),
        )
        self._blocks = [block for block in self._blocks if block.stop > self._start]
        self._run_starts = [each for each in self._run_starts if each >= self._start]
        yield Segment(recording, new_part=start == 0), trial
