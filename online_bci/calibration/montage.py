"""Which channels a model will use, and at what rate."""

import logging
from collections.abc import Sequence

import numpy as np

from online_bci.dsp.hop_filter import HOP
from online_bci.engine.front_end import FLAT_UV
from online_bci.errors import UserError
from online_bci.recordings.channels import pick_channels
from online_bci.recordings.recording import Recording

log = logging.getLogger(__name__)

_TARGET_RATE_HZ = 250.0
_PROBES = 2000  # short segments that are sampled from each recording
_DEAD_SHARE = 0.2  # a channel that is bad for less of the time costs only the trials that it hits
_FAINT = 50.0  # a channel this many times weaker than the median one is dead
_WILD = 100.0  # and so is one this many times stronger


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
        dead = _dead_columns(recording)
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


@np.errstate(all="ignore")
def _dead_columns(recording: Recording) -> set[int]:
    length = max(HOP, round(0.1 * recording.rate_hz))
    if len(recording.signal) < length:
        return set()
    starts = np.linspace(0, len(recording.signal) - length, _PROBES).astype(int)
    probes = (recording.signal[some[:, None] + np.arange(length)] for some in np.split(starts, 20))
    steps = np.concatenate([np.diff(each, axis=1).std(axis=1) for each in probes])
    steps = np.nan_to_num(steps, nan=0.0, posinf=0.0)
    steps = steps[(steps > FLAT_UV).any(axis=1)]  # a gap in all channels is no electrode's fault
    if not len(steps):
        return set(range(len(recording.channels)))
    dead = (steps <= FLAT_UV).mean(axis=0) > _DEAD_SHARE
    if not dead.all():
        usual = np.median(steps, axis=0)
        median = np.median(usual[~dead])
        dead |= (usual < median / _FAINT) | (usual > median * _WILD)
    return set(np.flatnonzero(dead).tolist())
