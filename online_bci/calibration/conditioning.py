"""Running whole recordings through the engine's front end."""

from collections.abc import Sequence

import numpy as np

from online_bci.arrays import Bools, Floats, Ints
from online_bci.dsp.hop_filter import HOP
from online_bci.engine.front_end import FLAT_UV, FrontEnd
from online_bci.recordings.inputs import converted
from online_bci.recordings.recording import Recording

BLOCK_HOPS = 200  # at a time; small enough for the allocator to reuse its memory


@np.errstate(all="ignore")
def condition(
    recordings: Sequence[Recording], channels: Sequence[str], rate_hz: float, sos: Floats
) -> tuple[Floats, Ints, list[int]]:
    """The filtered hops of all recordings, each hop's age, and each recording's count of hops."""
    room = sum(int(recording.duration_s * rate_hz) // HOP + 2 for recording in recordings)
    hops, age = np.zeros((room, HOP, len(channels))), np.zeros(room, dtype=np.int64)
    rows, lengths, start = hops.reshape(-1, len(channels)), [], 0
    for recording in recordings:
        row = start * HOP
        for block in converted(recording, channels, rate_hz):
            rows[row : row + len(block)] = block
            row += len(block)
        front = FrontEnd(sos, channels, rate_hz, np.full(len(channels), FLAT_UV))
        for first in range(start, row // HOP, BLOCK_HOPS):
            some = slice(first, min(first + BLOCK_HOPS, row // HOP))
            age[some] = _filter_in_place(front, hops[some])
        lengths.append(row // HOP - start)
        start = row // HOP
    return hops[:start], age[:start], lengths


def _filter_in_place(front: FrontEnd, hops: Floats) -> Sequence[int]:
    """Filter `hops` in place, and give the age of each."""
    if front.filter_if_good(hops):
        return range(front.age + 1 - len(hops), front.age + 1)
    ages = []
    for hop in hops:
        filtered = front.step(hop)
        hop[:] = 0.0 if filtered is None else filtered
        ages.append(front.age)
    return ages


def block_hops(
    kind: str, recordings: Sequence[Recording], n_hops: Sequence[int], rate_hz: float
) -> Bools:
    """Marks the hops that lie in a block of this kind."""
    masks = [np.zeros(length, dtype=bool) for length in n_hops]
    for recording, mask in zip(recordings, masks, strict=True):
        per_sample = rate_hz / recording.rate_hz / HOP
        for block in recording.blocks:
            if block.kind == kind:
                mask[round(block.start * per_sample) : round(block.stop * per_sample)] = True
    return np.concatenate(masks)
