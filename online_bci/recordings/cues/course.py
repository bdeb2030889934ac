"""Building cues, blocks and run starts from marks whose meanings are known."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace

from online_bci.recordings import markers
from online_bci.recordings.cues.codes import BAD_SPAN, is_class, is_cue
from online_bci.recordings.opened_file import Mark, Source
from online_bci.recordings.recording import Block, Cue

TWIN_S = 0.1  # the same event within this time is a duplicate, as from a second marker stream

SHORTEST_IMAGERY_S = 2.0  # a shorter duration is how long the cue was shown, not the imagery
_SHORTEST_BLOCK_S = 1.0  # a shorter duration is that of a trigger pulse
_SCORED_S = 2.5  # a bad span within this time after a cue rejects its trial
_LONGEST_TRIAL_S = 15.0


@dataclass(frozen=True)
class Session:
    cues: tuple[Cue, ...]
    blocks: tuple[Block, ...]
    run_starts: tuple[int, ...]


def session_of(source: Source, marks: Sequence[Mark], meanings: Sequence[str | None]) -> Session:
    """`marks` are in order of time."""
    events = [(mark, word) for mark, word in zip(marks, meanings, strict=True) if word]
    runs = {mark.sample for mark, word in events if word == markers.RUN_START}
    return Session(
        cues=_with_rejections(_cues(source, events), events, source.rate_hz),
        blocks=_blocks(source, events),
        run_starts=tuple(sorted(start for start in runs if 0 < start < source.n_samples)),
    )


def _cues(source: Source, events: Sequence[tuple[Mark, str]]) -> list[Cue]:
    cues: list[Cue] = []
    under_way = False
    for mark, word in events:
        since_s = (mark.sample - cues[-1].sample) / source.rate_hz if cues else float("inf")
        if is_cue(word) and mark.sample < source.n_samples:
            label = word if is_class(word) else None
            if since_s < TWIN_S and under_way:
                if label in (cues[-1].label, None):
                    continue
                if cues[-1].label is None:
                    cues.pop()
            told = mark.duration_s >= SHORTEST_IMAGERY_S or source.own_classes
            cues.append(Cue(mark.sample, label, (mark.duration_s or None) if told else None))
            under_way = True
        elif word == markers.TRIAL_END and under_way:
            if source.ends_trials or SHORTEST_IMAGERY_S <= since_s <= _LONGEST_TRIAL_S:
                cues[-1] = replace(cues[-1], duration_s=since_s)
            under_way = False
        elif word == markers.TRIAL_DROPPED and cues:
            cues.pop()
            under_way = False
    return [cue for cue in cues if cue.duration_s is not None or not source.ends_trials]


def _with_rejections(
    cues: list[Cue], events: Sequence[tuple[Mark, str]], rate_hz: float
) -> tuple[Cue, ...]:
    samples = [cue.sample for cue in cues]
    starts = [mark.sample for mark, word in events if word == markers.TRIAL_START]
    rejected: set[int] = set()
    for mark, word in events:
        if word == markers.TRIAL_REJECTED:
            # Graz puts the mark at the trial's start, seconds before its cue.
            begun = bisect_right(starts, mark.sample)
            rejected.add(bisect_left(samples, starts[begun - 1] if begun else mark.sample))
        elif word == BAD_SPAN:
            # The duration of an EEGLAB boundary is that of the part which was cut out.
            length = 0 if mark.code == "boundary" else round(mark.duration_s * rate_hz)
            first = bisect_right(samples, mark.sample - _SCORED_S * rate_hz)
            rejected.update(range(first, bisect_left(samples, mark.sample + length)))
    return tuple(replace(cue, rejected=i in rejected) for i, cue in enumerate(cues))


def _blocks(source: Source, events: Sequence[tuple[Mark, str]]) -> tuple[Block, ...]:
    """A block ends after its duration, or at the next cue, trial, run or block marker if sooner."""
    enders = (markers.BLOCK_END, markers.RUN_START, markers.TRIAL_START, *markers.BLOCK_KINDS)
    ends = [mark.sample for mark, word in events if word in enders or is_cue(word)]
    ends.append(source.n_samples)
    blocks = []
    for mark, word in events:
        if word in markers.BLOCK_KINDS and mark.sample < source.n_samples:
            stop = ends[bisect_right(ends, mark.sample)]
            if mark.duration_s >= _SHORTEST_BLOCK_S or (source.own_classes and mark.duration_s):
                stop = min(stop, mark.sample + round(mark.duration_s * source.rate_hz))
            blocks.append(Block(word, mark.sample, stop))
    return tuple(dict.fromkeys(blocks))
