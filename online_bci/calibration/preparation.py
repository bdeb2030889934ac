"""Recordings made ready for fitting: all of calibration that no decoder changes."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from online_bci.arrays import Bools, Floats, Ints
from online_bci.calibration.conditioning import condition
from online_bci.calibration.eog_fitter import EogFitter
from online_bci.calibration.memory import Memory, memory_of
from online_bci.calibration.montage import choose_channels, model_rate_hz
from online_bci.calibration.signal_levels import band_covariances, fit_artifact_gate, usual_levels
from online_bci.calibration.trials import classes_in, folds_of, training_from, usable_trials
from online_bci.decoders.training import Tape, Training
from online_bci.dsp.design import front_filter
from online_bci.dsp.window import Layout
from online_bci.engine.model import EogMode
from online_bci.recordings.inputs import names_of
from online_bci.recordings.recording import Recording
from online_bci.scoring.cue_table import CueTable

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Prepared:
    """Fields that share a name with one of `Model` are copied to it."""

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
    folds = folds_of(cue_table.subset(usable), len(classes), owner)
    return prepare_memory(memory, classes, usable, folds, eog)


def prepare_memory(
    memory: Memory, classes: tuple[str, ...], usable: Bools, folds: Ints, eog: EogMode
) -> Prepared:
    """`usable` marks the cues to fit on, and `folds` has an entry for each of those."""
    hops, full, rate_hz, eeg = memory.hops, memory.full, memory.rate_hz, memory.eeg
    cue_table, eyes_closed = memory.cue_table(classes), memory.in_block("eyes_closed")
    eog_fitter = EogFitter(hops, full, memory.in_block("eye_movements"), len(eeg), rate_hz)
    layout = Layout(rate_hz, eeg, classes, eog_fitter.correction(), eog == "window")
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
