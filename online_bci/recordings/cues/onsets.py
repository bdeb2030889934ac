"""Where the events of a table fall in a recording."""

import numpy as np

from online_bci.recordings.cues.codes import labelled
from online_bci.recordings.cues.given import EventTable
from online_bci.recordings.opened_file import Mark, Source, refusal, warn

_FROM_THE_START = "give the columns onset and trial_type, in seconds from the recording's start"


def placed(table: EventTable, source: Source) -> list[Mark]:
    onsets = np.array([event.onset for event in table.events])
    # Onsets of unknown unit are seconds if they fit the recording that way: as sample numbers they
    # would all fall at its very start.
    fit_as_seconds = len(onsets) > 1 and onsets.max() <= source.n_samples / source.rate_hz
    in_seconds = table.unit == "seconds" or (table.unit == "either" and fit_as_seconds)
    samples = onsets * source.rate_hz if in_seconds else onsets
    shift = _shift(table, source, samples)
    marks = [
        labelled(Mark(round(sample - shift), "", event.duration_s * in_seconds), *event.codes)
        for sample, event in zip(samples.tolist(), table.events, strict=True)
    ]
    outside = sum(not 0 <= mark.sample < source.n_samples for mark in marks)
    if outside:
        problem = (
            f"{outside} of its {len(marks)} events lie outside {source.name}, which lasts "
            f"{source.n_samples / source.rate_hz:.0f} s"
        )
        cropped_away = source.first_sample and shift and outside < len(marks)
        if 5 * outside > len(marks) and not cropped_away:
            raise refusal(
                table.name, f"{problem}; give that file's onsets, in seconds from its start"
            )
        warn(f"{table.name}:", f"{problem}; left them out")
    return marks


def _shift(table: EventTable, source: Source, samples: np.ndarray) -> float:
    """Where the recording's first sample lies on the table's time axis, in samples.

    MNE counts from the start of the acquisition, even in a file that was cropped later.
    """
    first = source.first_sample
    if table.zero_s is not None and source.acquired_s is not None:
        return first + (source.acquired_s - table.zero_s) * source.rate_hz
    if table.zero_s is not None and table.dated_rows:
        raise refusal(table.name, f"has dates, but {source.name} has none; {_FROM_THE_START}")
    if not first or table.counted_from == "start":
        return 0
    likely, other = (first, 0) if table.counted_from == "acquisition" else (0, first)
    own = {mark.sample + step for mark in source.marks for step in (-1, 0, 1)}

    def fit(shift: int) -> tuple[bool, int]:
        moved = np.rint(samples - shift).astype(int)
        inside = bool(np.all((moved >= 0) & (moved < source.n_samples)))
        return inside, sum(sample in own for sample in moved.tolist())

    (inside, matches), (other_inside, other_matches) = fit(likely), fit(other)
    if matches != other_matches and 2 * max(matches, other_matches) > len(samples):
        return likely if matches > other_matches else other
    if other_inside or not inside:
        since = "the acquisition's start, as MNE does" if likely else "the file's first sample"
        warn(
            source.name,
            f"begins {first / source.rate_hz:g} s into its acquisition, so the times in "
            f"{table.name} are ambiguous; counted them from {since}. If that is wrong, "
            + _FROM_THE_START,
        )
    return likely
