"""Which stream fits a model, and which of its columns are the model's channels."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import mode

import numpy as np

from online_bci.acquisition.inlet import Follower
from online_bci.acquisition.lsl import Stream, Wanted, find_streams, the_one
from online_bci.arrays import Floats
from online_bci.engine.model import Model
from online_bci.errors import UserError
from online_bci.limits import MAX_CHANNELS, MAX_RATE_HZ, MIN_RATE_HZ
from online_bci.recordings.channels import kind_of, pick_channels, true_labels
from online_bci.recordings.units import microvolts_per

log = logging.getLogger(__name__)

_NAMES_FLAG = "name its columns in order with --channel-names"


@dataclass(frozen=True)
class Hints:
    """The user's options that override what the stream declares."""

    channel_names: Sequence[str] | None = None  # of all its columns
    unit_uv: float | None = None  # microvolts per value
    rate_hz: float | None = None

    def __post_init__(self) -> None:
        if self.rate_hz is not None and not MIN_RATE_HZ <= self.rate_hz <= MAX_RATE_HZ:
            raise UserError(
                f"--rate {self.rate_hz:g} is not between {MIN_RATE_HZ:g} and {MAX_RATE_HZ:g} Hz"
            )


@dataclass(frozen=True)
class Wiring:
    columns: tuple[int, ...]  # the stream's column for each of the model's channels
    units_uv: Floats | None  # microvolts per value for each of them; None if unknown
    unit_is_certain: bool


def parse_unit(text: str) -> float:
    """Microvolts per value, from the name of a unit or a number."""
    try:
        unit_uv: float | None = float(text)
    except ValueError:
        unit_uv = microvolts_per(text) if text.strip() else None
    if unit_uv is None or not 0 < unit_uv < math.inf:
        raise UserError(f"--unit {text}: give V, mV, uV, or the microvolts in one count (above 0)")
    return unit_uv


def wire(stream: Stream, model: Model, hints: Hints) -> Wiring:
    """Match the channels by name. Raises UserError if they cannot be matched for certain."""
    if not stream.is_signal:
        raise UserError(f"{stream} carries markers or irregular samples, not a signal")
    if not stream.described:
        raise UserError(f"{stream} does not answer; check its sender and any firewall")
    rate_hz = hints.rate_hz or stream.rate_hz
    if not MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ or stream.n_channels > MAX_CHANNELS:
        raise UserError(
            f"{stream} has {stream.n_channels} channels at {rate_hz:g} Hz; a model takes "
            f"at most {MAX_CHANNELS} channels at {MIN_RATE_HZ:g} to {MAX_RATE_HZ:g} Hz"
        )
    names = _column_names(stream, model, hints)
    try:
        columns = tuple(pick_channels(model.channels, names, str(stream)))
    except UserError as error:
        how = "with --eog off" if _has_all(model.eeg, names) else "on these"
        raise UserError(f"{error}; calibrate {how}, or {_NAMES_FLAG}") from error
    if hints.unit_uv is not None:
        return Wiring(columns, np.full(len(columns), hints.unit_uv), unit_is_certain=True)
    return Wiring(columns, declared_units(stream, columns), unit_is_certain=False)


def misfit(stream: Stream, model: Model, hints: Hints) -> str | None:
    """Why the model cannot decode `stream`, as words that follow "it"; None if it can."""
    try:
        wire(stream, model, hints)
    except UserError as error:
        return str(error).removeprefix(f"{stream} ")
    return None


def declared_units(stream: Stream, columns: Sequence[int]) -> Floats | None:
    """Microvolts per value in `columns`. One with no voltage unit gets the commonest unit."""
    units = [microvolts_per(stream.units[column]) for column in columns]
    if not (known := [unit for unit in units if unit]):
        return None
    return np.array([unit or mode(known) for unit in units])


def _has_all(wanted: Sequence[str], names: Sequence[str]) -> bool:
    try:
        pick_channels(wanted, names, "")
    except UserError:
        return False
    return True


def _column_names(stream: Stream, model: Model, hints: Hints) -> Sequence[str]:
    if hints.channel_names is not None:
        if len(hints.channel_names) != stream.n_channels:
            raise UserError(
                f"{stream} has {stream.n_channels} channels, but --channel-names gives "
                f"{len(hints.channel_names)}; name every column, unused ones too"
            )
        return hints.channel_names
    if any(stream.labels):
        return true_labels(stream.labels)
    # Files often gain a trigger channel that the amplifier's stream never had.
    electrodes = [name for name in model.source_channels if kind_of(name) != "other"]
    for layout in (model.source_channels, electrodes):
        if len(layout) == stream.n_channels:
            return layout
    raise UserError(
        f"{stream} has {stream.n_channels} channels without labels, where the calibration had "
        f"{len(model.source_channels)}; {_NAMES_FLAG}"
    )


def follow_amplifier(
    model: Callable[[], Model], wanted: Wanted, hints: Hints, silence_s: float
) -> Follower:
    """A follower of the stream that was asked for, or else of the one that fits `model()`."""
    told: set[str] = set()

    def passed_over(stream: Stream) -> str | None:
        """Why a stream cannot be chosen automatically; None if it can."""
        if reason := misfit(stream, model(), hints):
            return reason
        return f"is a {stream.origin}; name it with --stream" if stream.replayed else None

    def first() -> Stream | None:
        seen = [s for s in find_streams() if s.is_signal or s.name == wanted.name]
        matching = [s for s in seen if s.is_signal and wanted.matches(s)]
        if wanted.name is not None:
            stream = the_one([s for s in matching if s.uid == wanted.first_uid] or matching)
        elif stream := the_one([s for s in matching if not passed_over(s)]):
            the_one([other for other in matching if other.name == stream.name])
        if stream and stream.described:
            return stream
        lines = [f"waiting for {wanted} that fits the model"]
        for other in seen:
            reason = passed_over(other) if wanted.matches(other) else "was not asked for"
            lines.append(f"passing over {other}: it {reason}")
        for line in lines:
            if line not in told:
                told.add(line)
                log.info("%s", line)
        return None

    return Follower(first, wanted, lambda stream: wire(stream, model(), hints), silence_s)
