"""The filtered signal and cues that a model is fitted on, and that it keeps to learn on from."""

import logging
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import resample_poly

from online_bci.arrays import Bools, Floats, Ints
from online_bci.calibration.sources import converted
from online_bci.calibration.trials import UNKNOWN, CueTable, cue_table_of
from online_bci.decoders.protocol import Parameters
from online_bci.decoders.training import hop_at
from online_bci.dsp.design import HUM_HZ
from online_bci.dsp.filters import HOP
from online_bci.dsp.window import window_hops
from online_bci.engine.front_end import FrontEnd
from online_bci.engine.model import Model
from online_bci.engine.signal_check import FAULTS, FLAT_UV, CapCheck, Fault
from online_bci.errors import UserError
from online_bci.recordings.recording import BLOCK_KINDS, BlockKind, Recording

log = logging.getLogger(__name__)

BLOCK_HOPS = 200  # at a time; small enough for the allocator to reuse its memory
_CALM_LOOKS = 3  # while all is well, one look in so many is taken for signal from nobody

MOST_TRIALS = 160  # of full sittings; and as many again of recalibrations
_MOST_MORNINGS = 5  # recalibrations, the newest included
_LONGEST_S = 1800.0
_MOST_VALUES = 30_000_000  # samples × channels
_AROUND_TRIAL_S = 30.0  # of a longer pause, this much is kept on either side of a trial
_BLOCK_S = 90.0  # the most that is kept of each kind of block
_GAIN_CHANGE = 1.5  # a smaller ratio of amplitudes may be physiological, not a change of gain

PER_HOP = ("age", "blocks", "parts", "sittings", "brief")
_RISING = ("cues", "parts", "sittings", "numbers")
PER_CUE = ("cues", "names", "durations_s", "rejected", "runs", "numbers")

# In a model file, the fields of `Memory` are the arrays `memory/*`, but for these:
#
# - `signal` has the hops as samples × channels, in µV as float16. Only every nth sample is kept,
#   for the lowest rate that is still 100 Hz or more. `cues` still count samples at the full rate.
# - `labels` has each cue's index in the model's classes, or -1.
MOST_BYTES = 10_000_000
_BYTES_A_HOP = 20  # beside its signal and scores
_WINDOW = ("kaiser", 5.0)
_LARGEST = float(np.finfo(np.float16).max)


@dataclass(frozen=True, eq=False)
class Memory:
    eeg: tuple[str, ...]
    eog: tuple[str, ...]
    rate_hz: float
    hops: Floats  # as on a `Tape`
    age: Ints
    blocks: Ints  # for each hop, its index in BLOCK_KINDS, or -1
    parts: Ints  # for each hop, a number that rises with each file or sitting
    sittings: Ints  # likewise with each sitting; the files of one calibration are one
    brief: Bools  # for each hop, whether it is from a recalibration
    cues: Ints  # this field and the next four are the columns of `CueTable`
    names: np.ndarray
    durations_s: Floats
    rejected: Bools
    runs: Ints
    numbers: Ints  # each cue's serial number, which counts cues that were dropped
    source_channels: tuple[str, ...] = ()
    simulated: bool = False
    held_out: Floats | None = None  # hops × classes: scores of decoders not fitted on that hop

    @property
    def channels(self) -> tuple[str, ...]:
        return self.eeg + self.eog

    @property
    def full(self) -> Bools:
        return self.age >= window_hops(self.rate_hz)

    @property
    def at_rest(self) -> Bools:
        """The hops of true rest, with open eyes."""
        return self.in_block("baseline") | self.in_block("eyes_open")

    @property
    def newest_with_trials(self) -> int:
        """The number of that sitting; of the first, if none has any."""
        cued = self.sittings[self.cue_hops()[(self.names != "") & ~self.rejected]]
        return int(cued.max(initial=self.sittings[0]))

    def in_block(self, kind: BlockKind) -> Bools:
        found: Bools = self.blocks == BLOCK_KINDS.index(kind)
        return found

    def cue_table(self, classes: Sequence[str]) -> CueTable:
        labels = [classes.index(name) if name in classes else UNKNOWN for name in self.names]
        return CueTable(
            self.rate_hz,
            self.cues,
            np.array(labels, dtype=np.int64),
            self.names,
            self.durations_s,
            self.rejected,
            self.runs,
            np.searchsorted(self.parts, self.parts[self.cue_hops()], "right"),
        )

    def followed_by(self, later: "Memory", *, new_part: bool) -> "Memory":
        """This memory with `later` appended. `held_out` is kept only if both have it."""
        run, number = (each.max(initial=-1) for each in (self.runs, self.numbers))
        later = replace(
            later,
            parts=later.parts + self.parts.max(initial=0) + new_part,
            cues=later.cues + len(self.age) * HOP,
            runs=later.runs + max(run + new_part, 0),
            numbers=later.numbers + number + 1,
            simulated=self.simulated or later.simulated,
        )
        scored = self.held_out is not None and later.held_out is not None
        names = ("hops", *PER_HOP, *PER_CUE, *["held_out"] * scored)
        joined = {n: np.concatenate([getattr(self, n), getattr(later, n)]) for n in names}
        return replace(replace(later, held_out=None), **joined)  # type: ignore[arg-type]

    def only(self, kept: Bools) -> "Memory":
        """Only the `kept` hops and their cues. `age` restarts at each cut, as after a break."""
        if kept.all():
            return self
        index, own = np.flatnonzero(kept), kept[self.cue_hops()]
        place = np.arange(len(index))
        cut_at = np.maximum.accumulate(np.where(np.diff(index, prepend=-1) > 1, place, -len(kept)))
        cut = {name: getattr(self, name)[index] for name in ("hops", *PER_HOP)}
        cut |= {name: getattr(self, name)[own] for name in PER_CUE}
        cut["age"] = np.minimum(cut["age"], place - cut_at + 1)
        cut["cues"] = cut["cues"] - HOP * np.cumsum(~kept)[self.cue_hops()[own]]
        held_out = None if self.held_out is None else self.held_out[index]
        return replace(self, **cut, held_out=held_out)

    def with_channels(self, wanted: Sequence[str]) -> "Memory":
        eeg, eog = (tuple(n for n in names if n in wanted) for names in (self.eeg, self.eog))
        columns = [self.channels.index(name) for name in eeg + eog]
        return replace(self, eeg=eeg, eog=eog, hops=self.hops[..., columns], held_out=None)

    def newest(self, most_values: int = _MOST_VALUES) -> "Memory":
        """Each class's newest trials and the newest blocks, within the limits of size.

        Recalibrations are counted apart and give way first, so they crowd out no full sitting.
        """
        most_hops = min(_LONGEST_S * self.rate_hz, most_values / len(self.channels)) // HOP
        brief, sittings = self.brief[self.cue_hops()], self.sittings[self.cue_hops()]
        rank = np.zeros(len(self.cues), dtype=np.int64)
        for name, kind in set(zip(self.names, brief, strict=True)):
            own = (self.names == name) & (brief == kind)
            rank[own] = np.arange(own.sum())[::-1]
        each = MOST_TRIALS // max(len(set(self.names[~self.rejected]) - {""}), 2)
        mornings, share = np.unique(sittings[brief])[-_MOST_MORNINGS:], 1.0
        while True:
            trials = (rank < each * share) & (~brief | np.isin(sittings, mornings))
            if (kept := self._around(trials, share)).sum() <= most_hops or share <= 1e-3:
                break
            mornings, share = (
                (mornings[1:], share) if len(mornings) > 1 else (mornings, 0.9 * share)
            )
        return self.only(kept & (np.cumsum(kept[::-1])[::-1] <= most_hops))

    def levelled(self) -> "Memory":
        """Rescale earlier parts to the newest one's amplitude, where the gain has changed."""
        length, sizes = window_hops(self.rate_hz), {}
        for part in np.unique(self.parts[self.full]).tolist():
            ends = np.flatnonzero(self.full & (self.parts == part))
            windows = self.hops[ends[:: max(1, len(ends) // 40), None] - np.arange(length)]
            sizes[part] = np.median(np.diff(windows[..., : len(self.eeg)], axis=2).std(axis=(1, 2)))
        gains = np.ones(len(self.age))
        for part, size in sizes.items():
            if not 1 / _GAIN_CHANGE < (gain := sizes[max(sizes)] / size) < _GAIN_CHANGE:
                gains[self.parts == part] = gain
        return self if (gains == 1).all() else replace(self, hops=self.hops * gains[:, None, None])

    def cue_hops(self) -> Ints:
        return np.minimum(self.cues // HOP, len(self.age) - 1)

    def _around(self, trials: Bools, share: float) -> Bools:
        """Marks the hops to keep: `trials` with their pauses, the blocks, and the last seconds."""
        hops_per_s, n_hops = self.rate_hz / HOP, len(self.age)
        around = round(_AROUND_TRIAL_S * share * hops_per_s) + window_hops(self.rate_hz)
        kept: Bools = (np.arange(n_hops) >= n_hops - around) & (self.sittings == self.sittings[-1])
        for kind in BLOCK_KINDS:
            own = self.in_block(kind)
            kept |= own & (np.cumsum(own[::-1])[::-1] <= _BLOCK_S * share * hops_per_s)
        starts, stops = self.cue_hops(), hop_at(self.cues, self.durations_s, self.rate_hz) + 1
        for start, stop in zip(starts[trials], stops[trials], strict=True):
            near = slice(max(start - around, 0), stop + around)
            kept[near] |= self.sittings[near] == self.sittings[start]
        # Without its cue, a dropped trial's imagery would be taken for idle time.
        followers = np.append(starts, n_hops)[1:]
        for start, stop, follower in np.column_stack([starts, stops, followers])[~trials]:
            kept[start : min(stop + 1, follower)] = False
        return kept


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
        _blank_unattended(recording, rows[start * HOP : row], channels, rate_hz)
        front = FrontEnd(sos, channels, rate_hz, np.full(len(channels), FLAT_UV))
        for first in range(start, row // HOP, BLOCK_HOPS):
            some = slice(first, min(first + BLOCK_HOPS, row // HOP))
            age[some] = _filter_in_place(front, hops[some])
        lengths.append(row // HOP - start)
        start = row // HOP
    return hops[:start], age[:start], lengths


def _blank_unattended(
    recording: Recording, signal: Floats, channels: Sequence[str], rate_hz: float
) -> None:
    """Set to NaN the signal that has nobody behind it.

    The engine looks far more often, and is late to see a fault begin. So that none of it is
    learned, the seconds before each look that finds it go too.
    """
    check = CapCheck(rate_hz, sum(name not in recording.eog for name in channels))
    step = check.window
    faults: dict[int, Fault] = {}
    stops = range(step, len(signal) + step, step)
    for first in range(0, len(stops), _CALM_LOOKS):
        some = stops[first : first + _CALM_LOOKS]
        if check.fault or copy(check).look(signal[: some[-1]]):
            faults |= {stop: fault for stop in some if (fault := check.look(signal[:stop]))}
    for stop in faults:
        signal[max(stop - 3 * step, 0) : stop] = np.nan
    for fault in dict.fromkeys(faults.values()):
        lost_s = list(faults.values()).count(fault) * step / rate_hz
        log.warning("%s: about %.0f s left out: %s", recording.name, lost_s, FAULTS[fault])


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


def memory_of(
    recordings: Sequence[Recording],
    eeg: tuple[str, ...],
    eog: tuple[str, ...],
    rate_hz: float,
    conditioned: tuple[Floats, Ints, list[int]],
) -> Memory:
    """`conditioned` is the recordings' signal, as `condition` gives it."""
    hops, age, n_hops = conditioned
    blocks = np.full(len(age), -1)
    for index, kind in enumerate(BLOCK_KINDS):
        blocks[block_hops(kind, recordings, n_hops, rate_hz)] = index
    empty = np.empty(0, dtype=np.int64)
    table = CueTable(rate_hz, empty, empty, empty.astype(str), empty / 1, empty > 0, empty, empty)
    if any(recording.cues for recording in recordings):
        table = cue_table_of(recordings, n_hops, (), rate_hz)
        table = table.subset(table.cues // HOP < table.ends)
    return Memory(
        eeg=eeg,
        eog=eog,
        rate_hz=rate_hz,
        hops=hops,
        age=age,
        blocks=blocks,
        parts=np.repeat(np.arange(len(recordings)), n_hops),
        sittings=np.zeros(len(age), dtype=np.int64),
        brief=np.zeros(len(age), dtype=bool),
        cues=table.cues,
        names=table.names,
        durations_s=table.durations_s,
        rejected=table.rejected,
        runs=table.runs,
        numbers=np.arange(len(table)),
        source_channels=recordings[0].source_channels or recordings[0].channels,
        simulated=any(recording.simulated for recording in recordings),
    )


def packed(memory: Memory, classes: Sequence[str]) -> Parameters:
    """The newest part of `memory` that fits in MOST_BYTES. It must have `held_out`."""
    step, width = _decimation(memory.rate_hz), len(memory.channels)
    hop_bytes = 2 * (HOP * width / step + len(classes)) + _BYTES_A_HOP
    memory = memory.newest(int(0.99 * MOST_BYTES / hop_bytes) * HOP * width)
    assert memory.held_out is not None
    halves = {
        "signal": memory.hops.reshape(-1, width)[::step],  # the front filter prevents aliasing
        "held_out": np.nan_to_num(memory.held_out),
    }
    return (
        {
            name: each.clip(-_LARGEST, _LARGEST, np.empty(each.shape, np.float16))
            for name, each in halves.items()
        }
        | {name: getattr(memory, name).astype(np.int32) for name in PER_HOP}
        | {name: getattr(memory, name) for name in PER_CUE if name != "names"}
        | {"labels": memory.cue_table(classes).labels}
    )


def unpacked(model: Model) -> Memory:
    """Raises UserError if the arrays do not fit each other, or the model."""
    try:
        return _unpacked(model, model.memory)
    except (KeyError, ValueError, IndexError, TypeError) as error:
        raise UserError(
            "the signal that the model keeps for learning is damaged; calibrate again"
        ) from error


def _unpacked(model: Model, arrays: Parameters) -> Memory:
    n_hops, n_cues, step = len(arrays["age"]), len(arrays["cues"]), _decimation(model.rate_hz)
    arrays = dict.fromkeys(("sittings", "brief"), np.zeros(n_hops)) | arrays  # format 2 has neither
    shapes = {name: (n_cues,) for name in (*PER_CUE, "labels") if name != "names"}
    shapes |= dict.fromkeys(PER_HOP, (n_hops,))
    wrong = [name for name, shape in shapes.items() if arrays[name].shape != shape]
    whole = {name: arrays[name].astype(np.int64) for name in shapes}
    rising = [(np.diff(whole[name], prepend=0) >= 0).all() for name in _RISING]
    signal = arrays["signal"].astype(np.float64)
    if wrong or not all(rising) or (np.diff(whole["age"], prepend=0) > 1).any():
        raise ValueError("out of order")
    if step > 1:
        signal = resample_poly(signal, step, 1, axis=0, window=_WINDOW)
    return Memory(
        eeg=model.eeg,
        eog=model.eog,
        rate_hz=model.rate_hz,
        hops=signal[: n_hops * HOP].reshape(n_hops, HOP, len(model.channels)),
        age=whole["age"],
        blocks=whole["blocks"],
        parts=whole["parts"],
        sittings=whole["sittings"],
        brief=whole["brief"] > 0,
        cues=whole["cues"],
        names=np.array([*model.classes, ""])[whole["labels"]],
        durations_s=arrays["durations_s"].astype(np.float64),
        rejected=whole["rejected"] > 0,
        runs=whole["runs"],
        numbers=whole["numbers"],
        source_channels=model.source_channels,
        simulated=bool(model.scores.get("simulated")),
        held_out=arrays["held_out"].astype(np.float64).reshape(n_hops, len(model.classes)),
    )


def _decimation(rate_hz: float) -> int:
    """The largest decimation factor that keeps the front filter's pass band free of aliasing."""
    return max(1, int(rate_hz / (2 * HUM_HZ + 3)))
