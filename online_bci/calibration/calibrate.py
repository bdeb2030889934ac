"""From labelled recordings to a model, with scores from trials that it was not fitted on."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any, get_args, get_type_hints

from online_bci.calibration.assembly import assemble
from online_bci.calibration.preparation import prepare
from online_bci.commands.settings import USUAL_BUDGET, check_budget
from online_bci.decoders.protocol import DecoderSettings
from online_bci.decoders.registry import DECODERS, DEFAULT_DECODER, method_named
from online_bci.engine.model import EogMode, Model
from online_bci.errors import UserError
from online_bci.recordings.inputs import (
    Events,
    Labels,
    Progress,
    Source,
    no_progress,
    recordings_of,
    signal_hash,
)
from online_bci.recordings.recording import Recording


def calibrate(
    sources: Source | Sequence[Source],
    *,
    decoder: str = DEFAULT_DECODER,
    events: Events = None,
    labels: Labels = None,
    eog: EogMode = "fixed",
    channels: Sequence[str] | None = None,
    eog_channels: Sequence[str] | None = None,
    progress: Progress | None = None,
    false_per_minute: float = USUAL_BUDGET,
    **options: str,
) -> Model:
    """Fit a model on one or more files, `mne.io.Raw` objects or results of `read_recording`.

    The arguments are those of `online-bci calibrate`; `options` are the decoder's own, such as
    `multiclass="pw"`. `progress` is called with a step's name and the share done. The
    cross-validated scores are in the model's `scores`.
    """
    if isinstance(channels, str) or isinstance(eog_channels, str):
        raise UserError("channels are given as a list of names, as in ['C3', 'C4']")
    tell = progress or no_progress
    method_named(decoder)
    settings = _checked(decoder, eog, options)
    check_budget(false_per_minute)
    recordings = recordings_of(
        sources, events, labels, eog_channels, needed_channels=channels or ()
    )
    _refuse_repeats(recordings)

    tell("Filtering", 0.05)
    prepared = prepare(recordings, channels, eog)
    model = assemble(prepared, decoder, settings, false_per_minute, recordings, tell)
    return replace(
        model,
        sources=tuple(fingerprint(recording) for recording in recordings),
        events={code: name for recording in recordings for code, name in recording.events},
    )


def fingerprint(recording: Recording) -> dict[str, str | None]:
    """A recording's name, its file's hash, and a hash of its samples in any file format."""
    file_hash = None
    if recording.path and recording.path.is_file():
        with recording.path.open("rb") as file:
            file_hash = hashlib.file_digest(file, "sha256").hexdigest()
    return {
        "name": PurePath(recording.name).name,
        "sha256": file_hash,
        "signal_sha256": signal_hash(recording),
    }


def _refuse_repeats(recordings: Sequence[Recording]) -> None:
    seen: dict[str, Recording] = {}
    for recording in recordings if len(recordings) > 1 else ():
        digest = signal_hash(recording)
        if digest in seen:
            raise UserError(
                f"{recording.name}: holds the same signal as {seen[digest].name}, which would "
                "put the scored trials among the fitted ones; give each recording once"
            )
        seen[digest] = recording


def _checked(decoder: str, eog: str, options: dict[str, Any]) -> DecoderSettings:
    allowed = get_type_hints(DecoderSettings) | {"eog": EogMode}
    for name, value in (options | {"eog": eog}).items():
        if name not in allowed:
            raise TypeError(f"calibrate() got an unexpected keyword argument {name!r}")
        if value not in get_args(allowed[name]):
            raise UserError(f"{name} cannot be {value!r}; use {', '.join(get_args(allowed[name]))}")
    for name, value in options.items():
        if name not in DECODERS[decoder].options and value != getattr(DecoderSettings, name):
            users = [each for each, entry in DECODERS.items() if name in entry.options]
            raise UserError(f"--{name} is not an option of {decoder}, only of {', '.join(users)}")
    return DecoderSettings(**options)
