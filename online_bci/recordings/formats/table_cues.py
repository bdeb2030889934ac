"""The cues in a table's columns, and the borders between trials that were saved one by one."""

import re
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import median

import numpy as np

from online_bci.arrays import Bools, Ints
from online_bci.recordings.formats.sheet import Cells, number
from online_bci.recordings.formats.stamps import Timeline
from online_bci.recordings.opened_file import Mark

_NO_CUE = ("", "0")
_YES = ("1", "true")
_IMAGERY = re.compile(r"(?i)(?:motor.?)?(?:imag\w+|mi|task|action|execution)")
_SHORTEST_LABEL_S = 1.0
_FEWEST_STACKED = 4  # stretches of one label


@dataclass(frozen=True)
class Step:
    """A cue column's cell that differs from the one above it."""

    sample: int  # counted among the rows that are samples
    text: str  # "" for an empty cell
    times: str = ""  # the row's cell of event times, in tables that have one (OpenViBE)


def steps_of(
    cells: Cells, is_sample: Bools, is_read: Bools, times: Cells | None
) -> list[Step] | None:
    """None if the column changes as often as an analogue input does.

    A row that is read but is no sample may bring a cue for the next sample, as in Mind Monitor.
    """
    rows = np.flatnonzero(is_read & (is_sample | (cells.filled & (cells.values != 0))))
    values, words = np.nan_to_num(cells.values[rows], nan=np.inf), cells.word_numbers[rows]
    differs = np.append(True, (values[1:] != values[:-1]) | (words[1:] != words[:-1]))
    if times:
        differs |= times.filled[rows]
    if differs.sum() >= max(len(rows) / 4, 100):
        return None
    samples: Ints = np.cumsum(is_sample) - is_sample
    steps: list[Step] = []
    for row in rows[differs].tolist():
        text = re.sub(r"^/Marker/|^/muse/.*", "", cells.text(row))  # Mind Monitor's
        at = times.text(row) if times and text else ""
        if at or text != (steps[-1].text if steps else ""):
            steps.append(Step(int(samples[row]), text, at))
    return steps


def with_values(indices: Sequence[Step], values: Mapping[str, str]) -> list[Step]:
    """Replace each marker's index with its value."""
    return [replace(step, text=values.get(step.text, "")) for step in indices]


def are_held(steps: Sequence[Step], rate_hz: float) -> bool:
    """Whether codes are held as labels and not sent as pulses. Only then can 0 be a class."""
    lengths = [b.sample - a.sample for a, b in pairwise(steps) if a.text not in _NO_CUE]
    return not lengths or median(lengths) >= _SHORTEST_LABEL_S * rate_hz


def between_trials(breaks: Ints, cues: Sequence[Sequence[Step]], n_samples: int) -> Ints:
    """Those `breaks` of a clock or counter that lie between trials, and are no dropouts.

    They do if the label changes at them and hardly anywhere else. Where it stays the same, both
    sides must be about as long as the other trials.
    """
    for steps in cues:
        changes = [step.sample for step in steps if step.sample]
        if changes and np.mean(np.isin(changes, breaks)) >= 0.8:
            lengths = np.diff([0, *breaks, n_samples])
            is_whole = lengths >= 0.75 * np.median(lengths)
            return np.extract(np.isin(breaks, changes) | (is_whole[:-1] & is_whole[1:]), breaks)
    return breaks[:0]


def looks_stacked(steps: Sequence[Step], n_samples: int) -> bool:
    """Whether each label lasts a whole number of trials, and some last several."""
    lengths = np.diff([*(step.sample for step in steps), n_samples])
    if len(steps) < _FEWEST_STACKED or not all(step.text for step in steps) or not lengths.all():
        return False
    texts = [step.text for step in steps]
    if len({*texts}) > 2 and 1 in (len({*texts[::2]}), len({*texts[1::2]})):
        return False  # every other one is a pause
    by_label = {pair for pair in zip(texts, lengths, strict=True) if pair[0] not in _NO_CUE}
    varies = len(by_label) > len({text for text, _ in by_label})
    return bool(varies and not np.any(lengths % lengths.min()))


def is_flag(steps: Sequence[Step]) -> bool:
    """Whether the column only says yes or no."""
    return {step.text.lower() for step in steps} <= {*_NO_CUE, *_YES, "false"}


def of_flags(columns: Mapping[str, Sequence[Step]]) -> list[Step]:
    """One column of codes, from a column of yes or no for each code."""
    changes = sorted(
        (step.sample, code * (step.text.lower() in _YES))
        for code, steps in columns.items()
        for step in steps
    )
    return [Step(*change) for change in dict(changes).items()]  # a start outweighs an end


def is_phase(steps: Sequence[Step]) -> bool:
    """Whether the column names the parts of each trial, with the imagery among them."""
    n_imagery = sum(_IMAGERY.fullmatch(step.text) is not None for step in steps)
    return 1 < n_imagery < len(steps)


def during_imagery(labels: Sequence[Step], phases: Sequence[Step]) -> list[Step]:
    """Labels that are held through whole trials, cut to the phase of imagery."""
    starts, steps = [step.sample for step in labels], []
    for phase in phases:
        latest = bisect_right(starts, phase.sample) - 1
        is_cued = latest >= 0 and _IMAGERY.fullmatch(phase.text)
        steps.append(Step(phase.sample, labels[latest].text if is_cued else ""))
    return steps


def are_divided_by(labels: Sequence[Step], phases: Sequence[Step]) -> bool:
    """Whether most labels begin in another phase than imagery, and last into that."""
    starts = [step.sample for step in phases if _IMAGERY.fullmatch(step.text)]
    own = [step.sample for step in labels]
    latest = [(bisect_right(own, start) - 1, start) for start in starts]
    early = [i >= 0 and labels[i].text != "" and own[i] < start for i, start in latest]
    return bool(np.mean(early) > 0.8 and len({step.text for step in labels} - {""}) > 1)


def trial_marks(
    steps: Sequence[Step], starts: Ints, cues_at: Ints, rows: Ints, rate_hz: float
) -> list[Mark]:
    """Marks for labels that are held through trials, each with the time that it lasts.

    A trial begins at each of `starts`. Its first label counts from its sample in `cues_at`.
    """
    own = np.array([step.sample for step in steps])
    edges = np.unique([*own, *starts, len(rows)])
    delayed = dict(zip(starts.tolist(), cues_at.tolist(), strict=True))
    marks = []
    for start, stop in pairwise(edges[edges <= len(rows)].tolist()):
        latest = int(np.searchsorted(own, start, side="right")) - 1
        first = delayed.get(start, start)
        if latest >= 0 and steps[latest].text and first < stop:
            duration_s = (rows[stop - 1] + 1 - rows[first]) / rate_hz
            marks.append(Mark(int(rows[first]), steps[latest].text, float(duration_s)))
    return marks


def step_marks(
    steps: Sequence[Step], rows: Ints, rate_hz: float, timeline: Timeline | None
) -> list[Mark]:
    marks = []
    for step, after in zip(steps, [*steps[1:], None], strict=False):
        if not step.text:
            continue
        mark = Mark(int(rows[min(step.sample, len(rows) - 1)]), step.text)
        if step.times:  # OpenViBE joins a row's events, and their times, with colons
            times = np.array([number(text, "") for text in step.times.split(":")], float)
            exact = timeline.rows_at(times) if timeline and np.isfinite(times).all() else []
            for i, code in enumerate(step.text.split(":")):
                row = exact[i] if i < len(exact) else None
                marks.append(replace(mark, code=code, sample=mark.sample if row is None else row))
        elif after and after.text in _NO_CUE:  # only a return to 0 or empty gives a duration
            marks.append(replace(mark, duration_s=(after.sample - step.sample) / rate_hz))
        else:
            marks.append(mark)
    return marks
