"""Recordings made ready for fitting: all of calibration that no decoder changes."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from online_bci.arrays import Bools, Floats
from online_bci.calibration import tape
from online_bci.calibration.montage import choose_channels, model_rate_hz
from online_bci.calibration.trials import classes_in, training_from, usable_trials
from online_bci.decoders.training import Tape, Training
from online_bci.dsp.design import front_filter
from online_bci.dsp.window import Layout, window_hops
from online_bci.engine.model import EogMode
from online_bci.recordings.inputs import names_of
from online_bci.recordings.recording import Recording
from online_bci.scoring.cue_table import Schedule, schedule_of

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Prepared:
    """The arrays are those of the same name in `Model`."""

    training: Training
    schedule: Schedule  # every cue
    usable: Bools  # the cues that are in `training`
    eyes_closed: Bools  # for each hop
    eog: tuple[str, ...]
    eog_mode: EogMode
    eog_fitter: tape.EogFitter
    front_filter: Floats
    amplitude_uv: Floats
    flat_uv: Floats
    artifact_uv: Floats
    band_covariances: Floats
    source_channels: tuple[str, ...]
    simulated: bool

    @property
    def trials(self) -> Schedule:
        return self.schedule.subset(self.usable)


def prepare(
    recordings: Sequence[Recording], channels: Sequence[str] | None = None, eog: EogMode = "fixed"
) -> Prepared:
    owner, classes = names_of(recordings), classes_in(recordings)
    eeg, eyes = choose_channels(recordings, channels, use_eog=eog != "off")
    if eog != "off" and not eyes:
        log.info("No EOG channel, so EOG regression is off")
        eog = "off"

    rate_hz = model_rate_hz(recordings)
    sos = front_filter(rate_hz)
    hops, age, n_hops = tape.condition(recordings, eeg + eyes, rate_hz, sos)
    full = age >= window_hops(rate_hz)
    schedule = schedule_of(recordings, n_hops, classes, rate_hz)
    usable = usable_trials(schedule, full, classes, owner)
    eye_hops = tape.block_hops("eye_movements", recordings, n_hops, rate_hz)
    eog_fitter = tape.EogFitter(hops, full, eye_hops, len(eeg), rate_hz)
    layout = Layout(rate_hz, eeg, classes, eog_fitter.correction(), eog == "window")
    amplitude_uv, flat_uv = tape.usual_levels(hops, full, layout.window_hops)
    artifact_uv, ok = tape.fit_artifact_gate(hops, full, layout)
    training = training_from(schedule, usable, layout, Tape(hops, age, ok), owner)
    eyes_closed = tape.block_hops("eyes_closed", recordings, n_hops, rate_hz)
    return Prepared(
        training=training,
        schedule=schedule,
        usable=usable,
        eyes_closed=eyes_closed,
        eog=eyes,
        eog_mode=eog,
        eog_fitter=eog_fitter,
        front_filter=sos,
        amplitude_uv=amplitude_uv,
        flat_uv=flat_uv,
        artifact_uv=artifact_uv,
        band_covariances=tape.band_covariances(hops, ok & ~eyes_closed, layout),
        source_channels=recordings[0].source_channels or recordings[0].channels,
        simulated=any(recording.simulated for recording in recordings),
    )
