"""Cues that a program sends again and again while their trial lasts."""

from collections.abc import Sequence
from itertools import pairwise
from statistics import median

from online_bci.recordings import markers
from online_bci.recordings.cues.codes import is_cue
from online_bci.recordings.cues.course import SHORTEST_IMAGERY_S, TWIN_S
from online_bci.recordings.opened_file import Mark

_TOO_SOON_S = 2.6  # cues closer than this leave no time for a trial between them
_SLOWEST_REPEAT_S = 3.5
_BORDERS = (markers.TRIAL_START, markers.TRIAL_END, markers.RUN_START, *markers.BLOCK_KINDS)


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
            trials = _trials(chained(min(within_s, 1.2 * step_s + TWIN_S)) if is_habit else chains)
            return {i for trial in trials for i in trial[1:]}
    return set()


def _trials(chains: list[list[int]]) -> list[list[int]]:
    """Split chains into trials: one of twice the usual length is two trials of the same class."""
    lengths = [len(chain) for chain in chains[:-1]]  # the recording may end within the last
    usual = min(lengths)
    if usual == 1 or any(length % usual for length in lengths):
        return chains
    return [chain[i : i + usual] for chain in chains for i in range(0, len(chain), usual)]
