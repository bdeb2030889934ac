"""What `calibrate` and `evaluate` take as input, brought to one channel order and rate."""

import hashlib
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from online_bci.arrays import Floats
from online_bci.dsp.resampler import Resampler
from online_bci.errors import UserError
from online_bci.recordings.channels import pick_channels
from online_bci.recordings.people import unfolded
from online_bci.recordings.recording import Events as Events
from online_bci.recordings.recording import FilePath as FilePath
from online_bci.recordings.recording import Recording, Roles

Source: TypeAlias = FilePath | Recording | Any  # or an mne.io.Raw
Labels: TypeAlias = FilePath | Sequence[FilePath] | None
Progress: TypeAlias = Callable[[str, float], None]

_BLOCK = 20_000  # samples: large enough to be quick, small enough not to double the memory


def no_progress(step: str, done: float) -> None:
    """A `Progress` callback that does nothing."""


def recordings_of(
    sources: Source | Sequence[Source],
    events: Events = None,
    labels: Labels = None,
    eog_channels: Sequence[str] | None = None,
    *,
    markers: str | None = None,
    rate_hz: float | None = None,
    channel_names: Sequence[str] | None = None,
    columns: Roles = None,
    usual_events: Mapping[str, str] | None = None,
    needed_channels: Sequence[str] = (),
    require_cues: bool = True,
) -> list[Recording]:
    """Read the `sources` that are not yet a `Recording`. See `read_recordings` for the keywords."""
    given: list[Any] = list(sources) if isinstance(sources, list | tuple) else [sources]
    if not given:
        raise UserError("no recording was given; name at least one file")
    if all(isinstance(source, Recording) for source in given):
        if events or labels or eog_channels or markers or rate_hz or channel_names or columns:
            raise UserError("these recordings are read already; give events and labels on reading")
        return given
    from online_bci.recordings.read import read_recordings  # the file libraries load slowly

    given = unfolded(given)
    unread = [source for source in given if not isinstance(source, Recording)]
    files = [labels] if isinstance(labels, str | os.PathLike) else labels
    read = iter(
        read_recordings(
            unread,
            events=events,
            labels=files,
            eog_channels=eog_channels,
            require_cues=require_cues,
            markers=markers,
            rate_hz=rate_hz,
            channel_names=channel_names,
            columns=columns,
            usual_events=usual_events,
            needed_channels=needed_channels,
        )
    )
    return [source if isinstance(source, Recording) else next(read) for source in given]


def converted(recording: Recording, channels: Sequence[str], rate_hz: float) -> Iterator[Floats]:
    """The recording's `channels`, resampled to `rate_hz` block by block as a live stream is."""
    columns = pick_channels(channels, recording.channels, recording.name)
    resample = Resampler(recording.rate_hz, rate_hz)
    return (
        resample(recording.signal[start : start + _BLOCK, columns])
        for start in range(0, len(recording.signal), _BLOCK)
    )


def signal_hash(recording: Recording) -> str:
    return hashlib.sha256(np.ascontiguousarray(recording.signal).data).hexdigest()


def names_of(recordings: Sequence[Recording]) -> str:
    """The recordings' names, for the start of a message."""
    more = f" and {len(recordings) - 1} more" if len(recordings) > 1 else ""
    return recordings[0].name + more
