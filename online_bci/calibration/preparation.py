"""Recordings made ready for fitting: channels, EOG weights, usual levels and artifact limits."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.signal import sosfilt

from online_bci.arrays import Bools, Floats, Ints
from online_bci.calibration.lone_classes import folds_by_file
from online_bci.calibration.memory import BLOCK_HOPS, Memory, condition, memory_of
from online_bci.calibration.sources import names_of
from online_bci.calibration.trials import (
    CueTable,
    classes_in,
    folds_of,
    training_from,
    usable_trials,
)
from online_bci.decoders.training import Tape, Training
from online_bci.dsp.design import butterworth_bank, front_filter
from online_bci.dsp.filters import HOP
from online_bci.dsp.window import Layout, eog_correction
from online_bci.engine.front_end import hop_powers
from online_bci.engine.model import EogMode
from online_bci.engine.signal_check import FLAT_SHARE, FLAT_UV, TIMES_USUAL, dead_channels
from online_bci.engine.signal_match import band_covariances
from online_bci.errors import UserError
from online_bci.recordings.channels import pick_channels
from online_bci.recordings.recording import Recording

log = logging.getLogger(__name__)

EOG_BAND_HZ = (1.0, 6.0)  # the eyes dominate here, so little brain rhythm gets into the weights
_MIN_EYE_BLOCK_S = 10.0
_TARGET_RATE_HZ = 250.0
_TIMES_95TH_PERCENTILE = 2.0  # an artifact is past this, and past TIMES_USUAL times the median
_BLINK_UV = 50.0  # a blink's RMS over a window; no amplitude limit is set lower, so blinks pass


class EogFitter:
    """Fits the EOG weights on the eye-movement blocks, or else on whichever hops it is given."""

    def __init__(self, hops: Floats, good: Bools, eye_hops: Bools, n_eeg: int, rate_hz: float):
        self._n_eeg, self._good = n_eeg, good
        self._eye_hops = eye_hops & good
        self.uses_eye_block = bool(self._eye_hops.sum() * HOP / rate_hz >= _MIN_EYE_BLOCK_S)
        n_channels = hops.shape[2]
        self._products = np.zeros((len(hops), n_channels - n_eeg, n_channels))
        if n_channels == n_eeg:
            return
        (sos,) = butterworth_bank([EOG_BAND_HZ], rate_hz, 2)
        state = np.zeros((len(sos), 2, n_channels))
        for start in range(0, len(hops), BLOCK_HOPS):
            if self.uses_eye_block and not eye_hops[start : start + 2 * BLOCK_HOPS].any():
                continue  # one block ahead is enough for the filter to settle
            block = hops[start : start + BLOCK_HOPS]
            slow, state = sosfilt(sos, block.reshape(-1, n_channels), axis=0, zi=state)
            slow = slow.reshape(block.shape)
            self._products[start : start + len(block)] = slow[..., n_eeg:].mT @ slow

    def correction(self, allowed: Bools | bool = True) -> Floats:
        use = self._eye_hops if self.uses_eye_block else self._good & allowed
        moments = np.zeros((self._products.shape[2],) * 2)
        moments[self._n_eeg :] = np.tensordot(use, self._products, 1)
        return eog_correction(moments, self._n_eeg)


@dataclass(frozen=True, eq=False)
class Prepared:
    """All of calibration that no decoder changes. Fields named as in `Model` are copied to it."""

    training: Training
    cue_table: CueTable  # every cue
    usable: Bools  # the cues that are in `training`
    eyes_closed: Bools  # for each hop
    eog: tuple[str, ...]
    eog_mode: EogMode
    eog_fitter: EogFitter
    front_filter: Floats
    amplitude_uv: Floats
    flat_uv: Floats
    artifact_uv: Floats
    band_covariances: Floats
    source_channels: tuple[str, ...]
    simulated: bool
    memory: Memory  # the signal and cues that the other fields were derived from

    @property
    def trials(self) -> CueTable:
        return self.cue_table.subset(self.usable)


def prepare(
    recordings: Sequence[Recording], channels: Sequence[str] | None = None, eog: EogMode = "fixed"
) -> Prepared:
    owner, classes = names_of(recordings), classes_in(recordings)
    eeg, eyes = choose_channels(recordings, channels, use_eog=eog != "off")
    if eog != "off" and not eyes:
        log.info("No EOG channel, so EOG regression is off")
        eog = "off"

    rate_hz = model_rate_hz(recordings)
    conditioned = condition(recordings, eeg + eyes, rate_hz, front_filter(rate_hz))
    memory = memory_of(recordings, eeg, eyes, rate_hz, conditioned)
    cue_table = memory.cue_table(classes)
    usable = usable_trials(cue_table, memory.full, classes, owner)
    trials = cue_table.subset(usable)
    if (folds := folds_by_file(trials)) is None:
        folds = folds_of(trials, len(classes), owner)
    return prepare_memory(memory, classes, usable, folds, eog)


def prepare_memory(
    memory: Memory,
    classes: tuple[str, ...],
    usable: Bools,
    folds: Ints,
    eog: EogMode,
    correction: Floats | None = None,
) -> Prepared:
    """`usable` marks the cues to fit on, and `folds` has an entry for each of those.

    The EOG weights are fitted, unless `correction` gives them.
    """
    hops, full, rate_hz, eeg = memory.hops, memory.full, memory.rate_hz, memory.eeg
    cue_table, eyes_closed = memory.cue_table(classes), memory.in_block("eyes_closed")
    eog_fitter = EogFitter(hops, full, memory.in_block("eye_movements"), len(eeg), rate_hz)
    correction = eog_fitter.correction() if correction is None else correction
    layout = Layout(rate_hz, eeg, classes, correction, eog == "window")
    amplitude_uv, flat_uv = usual_levels(hops, full, layout.window_hops)
    artifact_uv, ok = fit_artifact_gate(hops, full, layout)
    return Prepared(
        training=training_from(cue_table, usable, layout, Tape(hops, memory.age, ok), folds),
        cue_table=cue_table,
        usable=usable,
        eyes_closed=eyes_closed,
        eog=memory.eog,
        eog_mode=eog,
        eog_fitter=eog_fitter,
        front_filter=front_filter(rate_hz),
        amplitude_uv=amplitude_uv,
        flat_uv=flat_uv,
        artifact_uv=artifact_uv,
        band_covariances=band_covariances(hops, ok & ~eyes_closed, layout),
        source_channels=memory.source_channels,
        simulated=memory.simulated,
        memory=memory,
    )


def model_rate_hz(recordings: Sequence[Recording]) -> float:
    """The slowest recording's rate, divided by a whole number to come near 250 Hz."""
    rate_hz = min(recording.rate_hz for recording in recordings)
    return rate_hz / max(1, round(rate_hz / _TARGET_RATE_HZ))


def choose_channels(
    recordings: Sequence[Recording], wanted: Sequence[str] | None, use_eog: bool
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The EEG and the EOG channels that are alive in every recording."""
    first = recordings[0]
    eog = [name for name in first.channels if any(name in each.eog for each in recordings)]
    eeg = [name for name in first.channels if name not in eog]
    if wanted:
        for recording in recordings:
            pick_channels(wanted, recording.channels, recording.name)
        named = [first.channels[i] for i in pick_channels(wanted, first.channels, first.name)]
        eeg = [name for name in dict.fromkeys(named) if name not in eog]
    names = eeg + (eog if use_eog else [])
    for recording in recordings:
        columns = {name: _column(name, recording) for name in names}
        if absent := [name for name, column in columns.items() if column is None]:
            if all(name in absent for name in eeg):
                raise UserError(
                    f"{recording.name}: has no EEG channel in common with {first.name}; "
                    "calibrate on files of one montage"
                )
            log.warning("%s lacks %s, left out for all files", recording.name, ", ".join(absent))
        dead = np.flatnonzero(dead_channels(recording.signal, recording.rate_hz)).tolist()
        if silent := [name for name, column in columns.items() if column in dead]:
            log.warning(
                "%s: %s left out as dead (flat, railed or unconnected)",
                recording.name,
                ", ".join(silent),
            )
        if bad := [name for name in names if name in recording.marked_bad and not wanted]:
            log.warning("%s: %s left out as marked bad", recording.name, ", ".join(bad))
        names = [name for name in names if name not in absent + silent + bad]
        if not set(names) & set(eeg):
            raise UserError(
                f"{recording.name}: no live EEG channel is left to decode; "
                "check the electrodes, the file's unit and --channels"
            )
    return tuple(n for n in names if n not in eog), tuple(n for n in names if n in eog)


def _column(name: str, recording: Recording) -> int | None:
    try:
        return pick_channels([name], recording.channels, recording.name)[0]
    except UserError:
        return None


def usual_levels(hops: Floats, full: Bools, window_hops: int) -> tuple[Floats, Floats]:
    """Each channel's median RMS over a window, and the threshold under which it counts as flat."""
    ends = np.flatnonzero(full)
    ends = ends[:: max(1, len(ends) // 500)]
    powers = [hop_powers(hops[end + 1 - window_hops : end + 1]).mean(axis=0) for end in ends]
    amplitude_uv, step_uv = np.sqrt(np.median(powers, axis=0))
    return amplitude_uv, np.maximum(FLAT_SHARE * step_uv, FLAT_UV)


def fit_artifact_gate(hops: Floats, full: Bools, layout: Layout) -> tuple[Floats, Bools]:
    """The gate's limits, and the full windows that pass it.

    A window is an artifact if a channel's RMS, or that of its change between samples, is over both
    5 times the median and twice the 95th percentile. An RMS under 50 µV always passes.
    """
    power = _window_powers(hops, layout)
    sample = np.flatnonzero(full)[:: max(1, int(full.sum()) // 10_000)]
    median, high = np.sqrt(np.quantile(power[sample], [0.5, 0.95], axis=0))
    limits_uv = np.maximum(TIMES_USUAL * median, _TIMES_95TH_PERCENTILE * high)
    limits_uv[0] = np.maximum(limits_uv[0], _BLINK_UV)
    return limits_uv, full & (power < limits_uv**2).all(axis=(1, 2))


def passing_gate(hops: Floats, full: Bools, layout: Layout, limits_uv: Floats) -> Bools:
    passing: Bools = full & (_window_powers(hops, layout) < limits_uv**2).all(axis=(1, 2))
    return passing


def _window_powers(hops: Floats, layout: Layout) -> Floats:
    total = np.zeros((len(hops) + layout.window_hops, 2, len(layout.eeg)))
    each = total[layout.window_hops :]
    for start in range(0, len(hops), BLOCK_HOPS):
        part = slice(start, start + BLOCK_HOPS)
        each[part] = hop_powers(hops[part] @ layout.correction)
    np.cumsum(total, axis=0, out=total)
    power = each - total[: len(hops)]
    power /= layout.window_hops
    return power
