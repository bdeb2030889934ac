"""Building cues, blocks and run starts from marks whose meanings are known."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import median

from online_bci.recordings.cues.codes import BAD_SPAN, is_class, is_cue
from online_bci.recordings.opened_file import Mark, Source
from online_bci.recordings.recording import (
    BLOCK_END,
    BLOCK_KINDS,
    RUN_START,
    TRIAL_DROPPED,
    TRIAL_END,
    TRIAL_REJECTED,
    TRIAL_START,
    Block,
    Cue,
)

TWIN_S = 0.1  # the same event within this time is a duplicate, as from a second marker stream

SHORTEST_IMAGERY_S = 2.0  # a shorter duration is how long the cue was shown, not the imagery
_SHORTEST_BLOCK_S = 1.0  # a shorter duration is that of a trigger pulse
_SCORED_S = 2.5  # a bad span within this time after a cue rejects its trial
LONGEST_TRIAL_S = 15.0
_GAP = "marks lost"  # the marks after it may belong to a trial or block that is lost

# Some programs send a cue again and again while its trial lasts.
_TOO_SOON_S = 2.6  # cues closer than this leave no time for a trial between them
_SLOWEST_REPEAT_S = 3.5
_BORDERS = (TRIAL_START, TRIAL_END, RUN_START, *BLOCK_KINDS)


@dataclass(frozen=True)
class Trials:
    """What a `Recording` holds of its marks."""

    cues: tuple[Cue, ...]
    blocks: tuple[Block, ...]
    run_starts: tuple[int, ...]


def trials_of(source: Source, marks: Sequence[Mark], meanings: Sequence[str | None]) -> Trials:
    """`marks` are in order of time."""
    events = [(mark, word) for mark, word in zip(marks, meanings, strict=True) if word]
    events += [(Mark(sample, ""), _GAP) for sample in source.marker_gaps]
    events.sort(key=lambda event: event[0].sample)
    runs = {mark.sample for mark, word in events if word == RUN_START}
    return Trials(
        cues=_with_rejections(_cues(source, events), events, source.rate_hz),
        blocks=_blocks(source, events),
        run_starts=tuple(sorted(start for start in runs if 0 < start < source.n_samples)),
    )


def _cues(source: Source, events: Sequence[tuple[Mark, str]]) -> list[Cue]:
    cues: list[Cue] = []
    under_way = cue_may_be_lost = False
    for mark, word in events:
        since_s = (mark.sample - cues[-1].sample) / source.rate_hz if cues else float("inf")
        if word == _GAP:
            under_way, cue_may_be_lost = False, True
        elif is_cue(word) and mark.sample < source.n_samples:
            label = word if is_class(word) else None
            if since_s < TWIN_S and under_way:
                if label in (cues[-1].label, None):
                    continue
                if cues[-1].label is None:
                    cues.pop()
            told = mark.duration_s >= SHORTEST_IMAGERY_S or source.own_classes
            cues.append(Cue(mark.sample, label, (mark.duration_s or None) if told else None))
            under_way, cue_may_be_lost = True, False
        elif word == TRIAL_END and under_way:
            if source.ends_trials or SHORTEST_IMAGERY_S <= since_s <= LONGEST_TRIAL_S:
                cues[-1] = replace(cues[-1], duration_s=since_s)
            under_way = False
        elif word == TRIAL_DROPPED and cues and not cue_may_be_lost:
            cues.pop()
            under_way = False
    return [cue for cue in cues if cue.duration_s is not None or not source.ends_trials]


def _with_rejections(
    cues: list[Cue], events: Sequence[tuple[Mark, str]], rate_hz: float
) -> tuple[Cue, ...]:
    samples = [cue.sample for cue in cues]
    starts = [mark.sample for mark, word in events if word == TRIAL_START]
    rejected: set[int] = set()
    for mark, word in events:
        if word == TRIAL_REJECTED:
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
    enders = (_GAP, BLOCK_END, RUN_START, TRIAL_START, *BLOCK_KINDS)
    ends = [mark.sample for mark, word in events if word in enders or is_cue(word)]
    ends.append(source.n_samples)
    blocks = []
    for mark, word in events:
        if word in BLOCK_KINDS and mark.sample < source.n_samples:
            stop = ends[bisect_right(ends, mark.sample)]
            if mark.duration_s >= _SHORTEST_BLOCK_S or (source.own_classes and mark.duration_s):
                stop = min(stop, mark.sample + round(mark.duration_s * source.rate_hz))
            blocks.append(Block(word, mark.sample, stop))
    return tuple(dict.fromkeys(blocks))


def repeats_among(
    marks: Sequence[Mark], meanings: Sequence[str | None], rate_hz: float
) -> set[int]:
    """The indices of the cues that only repeat the previous cue within one trial."""

    def apart_s(one: int, other: int) -> float:
        return (marks[other].sample - marks[one].sample) / rate_hz

    def chained(within_s: float) -> list[list[int]]:
        chains: list[list[int]] = []
        is_open = False
        for i, (mark, word) in enumerate(zip(marks, meanings, strict=True)):
            if is_cue(word):
                last = chains[-1][-1] if is_open else i
                if is_open and apart_s(last, i) < TWIN_S:
                    continue  # a duplicate, as from a second marker stream
                same = (marks[last].code, marks[last].origin) == (mark.code, mark.origin)
                is_brief = mark.duration_s < SHORTEST_IMAGERY_S  # else it is a trial by itself
                if is_open and is_brief and same and apart_s(last, i) < within_s:
                    chains[-1].append(i)
                else:
                    chains.append([i])
                is_open = is_brief
            elif word in _BORDERS:
                is_open = False
        return chains

    for within_s in (_TOO_SOON_S, _SLOWEST_REPEAT_S):
        chains = chained(within_s)
        steps_s = [apart_s(*pair) for chain in chains for pair in pairwise(chain)]
        if len(chains) < 3 or not steps_s:
            continue
        step_s = median(steps_s)
        pause_s = median(apart_s(one[-1], other[0]) for one, other in pairwise(chains))
        # Short trials in random order also form chains of equal cues, but only about half of those
        # chains have several cues, and there is no extra pause between them.
        is_habit = sum(len(chain) > 1 for chain in chains) >= 0.9 * len(chains)
        if within_s == _TOO_SOON_S:
            repeated = is_habit or pause_s > 2 * step_s
        else:
            repeated = is_habit and pause_s > 1.25 * step_s
        if repeated:
            trials = _split_chains(
                chained(min(within_s, 1.2 * step_s + TWIN_S)) if is_habit else chains
            )
            return {i for trial in trials for i in trial[1:]}
    return set()


def _split_chains(chains: list[list[int]]) -> list[list[int]]:
    """Split chains into trials: one of twice the usual length is two trials of the same class."""
    lengths = [len(chain) for chain in chains[:-1]]  # the recording may end within the last
    usual = min(lengths)
    if usual == 1 or any(length % usual for length in lengths):
        return chains
    return [chain[i : i + usual] for chain in chains for i in range(0, len(chain), usual)]
