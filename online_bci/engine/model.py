"""A calibrated model: all that the engine needs, and how it came about."""

import hashlib
import json
from dataclasses import astuple, dataclass, field
from functools import cached_property
from typing import Any, Literal, TypeAlias

from online_bci.arrays import Floats
from online_bci.decoders.protocol import Parameters
from online_bci.decoders.registry import method_named
from online_bci.dsp.window import Layout
from online_bci.engine.commands import CommandSettings, threshold_within
from online_bci.errors import UserError

EogMode: TypeAlias = Literal["fixed", "window", "off"]
COVARIANCE_EDGES_HZ = (4.0, 7.0, 13.0, 20.0, 30.0, 40.0)
SIGNAL_ARRAYS = ("front_filter", "correction", "amplitude_uv", "flat_uv", "artifact_uv")


@dataclass(frozen=True, eq=False)
class Model:
    """Users may rely on `decoder`, `classes`, `channels`, `rate_hz`, `above_chance`, `scores`."""

    decoder: str
    classes: tuple[str, ...]
    eeg: tuple[str, ...]
    eog: tuple[str, ...]  # empty when `eog_mode` is "off"
    rate_hz: float
    eog_mode: EogMode
    front_filter: Floats = field(repr=False)  # sections × 6
    correction: Floats = field(repr=False)  # channels × EEG
    amplitude_uv: Floats = field(repr=False)  # each channel's usual RMS behind the front filter
    flat_uv: Floats = field(repr=False)  # a channel that changes less between samples is flat
    artifact_uv: Floats = field(repr=False)  # 2 × EEG: the artifact gate's limits
    parameters: Parameters = field(repr=False)
    sharpness: float  # probabilities are softmax(sharpness × the decoder's scores)
    commands: CommandSettings
    above_chance: bool
    source_channels: tuple[str, ...]  # the calibration amplifier's columns, used or not
    intent: Parameters = field(default_factory=dict, repr=False)  # the intent detector, if any
    settings: dict[str, Any] = field(default_factory=dict)  # the decoder's options
    scores: dict[str, Any] = field(default_factory=dict, repr=False)  # as `calibrate --json`
    sources: tuple[dict[str, Any], ...] = field(default=(), repr=False)  # file names and hashes
    events: dict[str, str] = field(default_factory=dict, repr=False)  # as given at calibration
    # Bands × channels × channels, between COVARIANCE_EDGES_HZ. A format-1 model has none.
    band_covariances: Floats | None = field(default=None, repr=False)
    # What `train --start` learns on from: some EEG with its cues. The engine never reads it.
    memory: Parameters = field(default_factory=dict, repr=False)
    history: tuple[dict[str, Any], ...] = field(default=(), repr=False)  # the training sittings

    @property
    def channels(self) -> tuple[str, ...]:
        """The columns that `Engine.push` takes."""
        return self.eeg + self.eog

    @cached_property
    def layout(self) -> Layout:
        refit_eog = self.eog_mode == "window"
        return Layout(self.rate_hz, self.eeg, self.classes, self.correction, refit_eog)

    @cached_property
    def id(self) -> str:
        """A short hash of all that decides this model's frames. Saving and loading keep it."""
        facts = (self.decoder, self.classes, self.eeg, self.eog, self.eog_mode, self.above_chance)
        numbers = (self.rate_hz, self.sharpness, *astuple(self.commands))
        digest = hashlib.sha256(json.dumps([*facts, *map(float, numbers)]).encode())
        own = {name: getattr(self, name) for name in SIGNAL_ARRAYS}
        if self.band_covariances is not None:
            own["band_covariances"] = self.band_covariances
        for arrays in (own, self.parameters, self.intent):
            for name in sorted(arrays):
                digest.update(name.encode() + arrays[name].tobytes())
        return digest.hexdigest()[:8]

    def commands_within(self, false_per_minute: float) -> CommandSettings:
        """The settings at which calibration expects this many false commands a minute."""
        curve = self.scores.get("curve", {})
        if "expected_false_per_minute" not in curve:
            cause = "saw too little idle time" if curve else "is from an earlier release"
            raise UserError(
                f"--false-per-minute needs a curve of false commands, and this model {cause}; "
                "calibrate again, or use --threshold"
            )
        rates = curve["expected_false_per_minute"]
        threshold = threshold_within(false_per_minute, curve["threshold"], rates)
        return self.commands.overridden(len(self.classes), threshold=threshold)

    def describe(self) -> dict[str, str]:
        """What the decoder learned, as headings and lines."""
        return method_named(self.decoder).describe(self.parameters, self.layout)
