"""Knowing the recordings and trials that a model was fitted on, in whatever file they come back.

A trial's fingerprint is 80 bits a channel: whether each line of its spectrum stands above those
beside it. That fine structure is as good as random, and outlasts a change of format, unit, rate or
filter. It has no amplitude and no phase, so no EEG can be read back from it.

A model keeps 20 hexadecimal digits a trial for each of up to four channels, from the 2.5 s after
the cue. Two trials are the same if under 15 % of their bits differ, with the cue moved by up to
0.25 s.
"""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import PurePath
from typing import Any

import numpy as np

from online_bci.arrays import Bools, Floats
from online_bci.calibration.memory import unpacked
from online_bci.calibration.sources import signal_hash
from online_bci.decoders.training import TRIAL_END_S
from online_bci.engine.model import Model
from online_bci.errors import UserError
from online_bci.recordings.channels import channel_key
from online_bci.recordings.recording import Recording

Fingerprints = dict[str, str]  # for each of a few channels, the trials' bits end to end, in hex

KEY = "fingerprints"  # in an entry of `Model.sources`
_CHANNELS = 4
_LINES = np.arange(13, 93)  # of a spectrum of TRIAL_END_S: from 5.2 to 36.8 Hz
_APART = 2  # lines; nearer ones share their power through the taper
_SHIFTS_S = np.linspace(-0.25, 0.25, 11)  # a live cue lies a little elsewhere in its recording
_MOST_DIFFERING = 0.15  # of the bits; those of two different trials differ in about half


def source_entry(recording: Recording) -> dict[str, Any]:
    """For `Model.sources`: its name, its file's hash, and a hash of its samples in any format."""
    file_hash = None
    if recording.path and recording.path.is_file():
        with recording.path.open("rb") as file:
            file_hash = hashlib.file_digest(file, "sha256").hexdigest()
    return {
        "name": PurePath(recording.name).name,
        "sha256": file_hash,
        "signal_sha256": signal_hash(recording),
    }


def with_trials(entry: dict[str, Any], recording: Recording, eeg: Sequence[str]) -> dict[str, Any]:
    """`entry`, with the fingerprints of `recording`'s trials added, on a few channels of `eeg`."""
    starts = [cue.sample for cue in recording.cues if cue.label and not cue.rejected]
    found: Fingerprints = dict(entry.get(KEY, {}))
    for name in _spread(eeg):
        bits = np.packbits(_signs(recording, name, starts) > 0)
        found[name] = found.get(name, "") + bits.tobytes().hex()
    return entry | {KEY: found}


def own_trials(model: Model, recording: Recording) -> Bools:
    """For each of `recording.cues`, whether `model`, or one that it started from, learned it."""
    return _among(_held_by(model), recording)


def repeats_in(recordings: Sequence[Recording], model: Model | None) -> list[Bools]:
    """For each recording, which cues `model` has learned, or an earlier recording has too.

    Each has one entry more, for the signal after its last cue: all of a recording of rest.
    """
    held, found = _held_by(model) if model else [], []
    sources = list(model.sources if model else ())
    for recording in recordings:
        entry, cues = with_trials(source_entry(recording), recording, recording.eeg), recording.cues
        same = [each for each in sources if same_signal(each, entry)]
        known = _among(held, recording)
        if model and any(KEY not in each for each in same):  # an earlier release took no prints
            known |= np.array([cue.label in model.classes for cue in cues], dtype=bool)
        # Whatever leaves no print, such as a trial of lost signal, goes with the trial before it.
        starts = [cue.sample for cue in cues]
        marked = np.any([_signs(recording, n, starts) for n in _spread(recording.eeg)], axis=(0, 2))
        marked &= np.array([bool(cue.label) and not cue.rejected for cue in cues], dtype=bool)
        if len(printed := np.flatnonzero(marked)):
            before = np.searchsorted(printed, np.arange(len(cues) + 1), "right") - 1
            found.append(known[printed[np.maximum(before, 0)]])
        else:
            found.append(np.full(len(cues) + 1, bool(same)))
        held += _groups_of([entry])
        sources.append(entry)
    return found


def same_signal(one: dict[str, Any], other: dict[str, Any]) -> bool:
    """Whether two entries of `Model.sources` are of one recording, by their hashes."""
    return any(one.get(key) and one[key] == other.get(key) for key in ("sha256", "signal_sha256"))


def _among(held: Sequence[dict[str, Floats]], recording: Recording) -> Bools:
    shifts = np.round(_SHIFTS_S * recording.rate_hz).astype(int)
    starts = [cue.sample + shift for cue in recording.cues for shift in shifts]
    found = np.zeros(len(starts), dtype=bool)
    names = {name for group in held for name in group}
    signs = {name: _signs(recording, name, starts) for name in names}
    for group in held:
        ours, theirs = np.hstack([*group.values()]), np.hstack([signs[name] for name in group])
        compared = np.abs(theirs) @ np.abs(ours).T
        found |= (theirs @ ours.T > (1 - 2 * _MOST_DIFFERING) * compared).any(axis=1)
    return np.asarray(found.reshape(-1, len(shifts)).any(axis=1))


def was_fitted_on(model: Model, recording: Recording) -> bool:
    """Whether `model` learned from any of `recording`."""
    if signal_hash(recording) in {source.get("signal_sha256") for source in model.sources}:
        return True
    # An earlier release noted only the name of a live sitting's file. Names recur, so one counts
    # only where the model has forgotten that sitting's EEG.
    n_remembered = len(np.unique(model.memory.get("parts", ())))
    for source in model.sources[: max(len(model.sources) - n_remembered, 0)]:
        only_named = not source.get("signal_sha256") and KEY not in source
        if only_named and source["name"] == PurePath(recording.name).name:
            return True
    return bool(own_trials(model, recording).any())


def _groups_of(sources: Sequence[dict[str, Any]]) -> list[dict[str, Floats]]:
    return [
        {name: _from_hex(text) for name, text in source[KEY].items()}
        for source in sources
        if source.get(KEY)
    ]


def _held_by(model: Model) -> list[dict[str, Floats]]:
    """Groups of trials, each with `_signs` for some channels."""
    groups = _groups_of(model.sources)
    if model.memory and not all(KEY in source for source in model.sources):
        with suppress(UserError):  # a model with a damaged memory still decodes
            memory = unpacked(model)
            signal = memory.hops.reshape(-1, len(memory.channels))
            kept = Recording("", signal, memory.rate_hz, memory.channels)
            starts = memory.cues[(memory.names != "") & ~memory.rejected].tolist()
            groups.append({name: _signs(kept, name, starts) for name in _spread(memory.eeg)})
    return groups


def _spread(eeg: Sequence[str]) -> Sequence[str]:
    """A few channels from all over the list, as neighbours would repeat each other's bits."""
    places = np.linspace(0, len(eeg) - 1, min(len(eeg), _CHANNELS))
    return [eeg[round(place)] for place in places]


@np.errstate(all="ignore")
def _signs(recording: Recording, channel: str, starts: Sequence[int]) -> Floats:
    """Trials × lines of 1 or -1. A trial is all 0 where the channel is flat, lost or absent."""
    keys, length = [*map(channel_key, recording.channels)], round(TRIAL_END_S * recording.rate_hz)
    if channel_key(channel) not in keys or not len(starts) or not len(recording.signal):
        return np.zeros((len(starts), len(_LINES)))
    samples = np.add.outer(starts, np.arange(length + 1)).clip(0, len(recording.signal) - 1)
    # Differences have no offset and little drift, which would leak into every line.
    changes = np.diff(recording.signal[samples, keys.index(channel_key(channel))])
    changes[~np.isfinite(changes)] = 0.0
    spectra = np.fft.fft(changes * np.hanning(length))
    below, line, above = (
        np.abs(spectra.take(_LINES + step, axis=1, mode="wrap")) for step in (-_APART, 0, _APART)
    )
    alive = (changes != 0).mean(axis=1, keepdims=True) > 0.25
    signs: Floats = np.where(line**2 > below * above, 1.0, -1.0) * alive
    return signs


def _from_hex(text: str) -> Floats:
    bits = np.unpackbits(np.frombuffer(bytes.fromhex(text), np.uint8)).reshape(-1, len(_LINES))
    signs: Floats = (2.0 * bits - 1) * bits.any(axis=1, keepdims=True)
    return signs
