"""The cues of several recordings as one table, with the recordings concatenated in time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from online_bci.arrays import Bools, Floats, Ints
from online_bci.decoders.training import hop_at
from online_bci.dsp.hop_filter import HOP
from online_bci.recordings.recording import Recording

USUAL_IMAGERY_S = 4.0  # where a file does not say
UNKNOWN = -1


@dataclass(frozen=True, eq=False)
class CueTable:
    """Every cue, in order of time. Samples and hops count from the first recording's start."""

    rate_hz: float
    cues: Ints
    labels: Ints  # indices into the model's classes, or UNKNOWN
    names: np.ndarray  # the cues' own labels
    durations_s: Floats
    rejected: Bools
    runs: Ints
    ends: Ints  # the hop at which each cue's recording ends

    def __len__(self) -> int:
        return len(self.cues)

    def subset(self, keep: Bools) -> "CueTable":
        columns = ("cues", "labels", "names", "durations_s", "rejected", "runs", "ends")
        return replace(self, **{name: getattr(self, name)[keep] for name in columns})

    def hops(self, after_s: Floats | float) -> Ints:
        """The last hop complete `after_s` after each cue; -1 if that is outside the recording."""
        hops = hop_at(self.cues, after_s, self.rate_hz)
        return np.where(hops < self.ends, np.maximum(hops, -1), -1)


def cue_table_of(
    recordings: Sequence[Recording],
    n_hops: Sequence[int],
    classes: Sequence[str],
    rate_hz: float,
) -> CueTable:
    """The cues of `recordings`. `n_hops` gives each one's length at the model's rate."""
    rows = []
    start = first_run = 0
    for recording, length in zip(recordings, n_hops, strict=True):
        cues = sorted(recording.cues, key=lambda cue: cue.sample)
        gaps_s = np.diff([cue.sample for cue in cues], append=np.inf) / recording.rate_hz
        for cue, gap_s in zip(cues, gaps_s, strict=True):
            rows.append(
                (
                    start * HOP + round(cue.sample * rate_hz / recording.rate_hz),
                    classes.index(cue.label) if cue.label in classes else UNKNOWN,
                    cue.label or "",
                    min(cue.duration_s or USUAL_IMAGERY_S, gap_s),
                    cue.rejected,
                    first_run + sum(sample <= cue.sample for sample in recording.run_starts),
                    start + length,
                )
            )
        start += length
        first_run += len(recording.run_starts) + 1
    return CueTable(rate_hz, *(np.array(column) for column in zip(*rows, strict=True)))
