"""A calibrated model: all that the engine needs, and how it came about."""

import hashlib
import json
from dataclasses import astuple, dataclass, field
from functools import cached_property
from typing import Any, Literal, TypeAlias

from online_bci.arrays import Floats
from online_bci.decoders import estimator as foreign
from online_bci.decoders.protocol import Decoder, Parameters
from online_bci.decoders.registry import ESTIMATOR, method_named
from online_bci.dsp.window import Layout
from online_bci.engine.commands import CommandSettings, threshold_within
from online_bci.errors import UserError
from online_bci.frame import NOT_ABOVE_CHANCE

EogMode: TypeAlias = Literal["fixed", "window", "off"]
COVARIANCE_EDGES_HZ = (4.0, 7.0, 13.0, 20.0, 30.0, 40.0)
SIGNAL_ARRAYS = ("front_filter", "correction", "amplitude_uv", "flat_uv", "artifact_uv")
# Earlier releases stored a confound only as a sentence, which began in one of these ways.
_STORED_CONFOUNDS = {
    "The decoder leans on eye movements": "eyes",
    "The decoder leans on slow waves": "slow_waves",
    "The decoder leans on muscle": "muscle",
}


@dataclass(frozen=True, eq=False)
class Model:
    """One person's decoder, as `calibrate` and `load_model` return it.

    Attributes
    ----------
    decoder : str
        The decoder's name, such as "fbcsp"; "estimator" for a user's own.
    classes : tuple of str
    eeg, eog : tuple of str
        The channels in use. `eog` is empty when `eog_mode` is "off".
    rate_hz : float
        The sampling rate that the engine takes.
    eog_mode : {"fixed", "window", "off"}
        Whether the EOG is regressed out by `correction`, anew in each window, or not at all.
    front_filter : ndarray, shape (n_sections, 6)
        Second-order sections, in SciPy's layout.
    correction : ndarray, shape (n_channels, n_eeg)
        From all channels to EEG without the EOG.
    amplitude_uv : ndarray, shape (n_channels,)
        Each channel's usual RMS behind the front filter, in µV.
    flat_uv : ndarray, shape (n_channels,)
        A channel that changes by fewer µV between samples is flat.
    artifact_uv : ndarray, shape (2, n_eeg)
        The artifact gate's limits, in µV.
    parameters : dict of str to ndarray
        What the decoder learned.
    sharpness : float
        Probabilities are the softmax of this times the decoder's scores.
    commands : CommandSettings
        As chosen at calibration.
    above_chance : bool
        If false, the model gives no commands.
    source_channels : tuple of str
        The columns of the calibration's amplifier, used or not.
    intent : dict of str to ndarray
        The intent detector; empty if there is none.
    settings : dict
        The decoder's options.
    scores : dict
        Cross-validated, as `online-bci calibrate --json` prints them.
    sources : tuple of dict
        The recordings' names and hashes.
    events : dict of str to str
        The class of each event code, as given at calibration.
    band_covariances : ndarray, shape (n_bands, n_channels, n_channels), or None
        In µV², between `COVARIANCE_EDGES_HZ`. A format-1 model has none.
    memory : dict of str to ndarray
        Some of the person's EEG with its cues, to learn on from. The engine never reads it.
    history : tuple of dict
        The training sittings.
    person : str or None
        Whose model it is, if it was told.
    date : str or None
        The day of the newest signal that it learned from, in ISO 8601; None in earlier formats.
    estimator : object or None
        The user's own scikit-learn estimator, fitted; None with our decoders. It takes epochs ×
        channels × samples in µV, and its classes are indices into `classes`.
    """

    decoder: str
    classes: tuple[str, ...]
    eeg: tuple[str, ...]
    eog: tuple[str, ...]
    rate_hz: float
    eog_mode: EogMode
    front_filter: Floats = field(repr=False)
    correction: Floats = field(repr=False)
    amplitude_uv: Floats = field(repr=False)
    flat_uv: Floats = field(repr=False)
    artifact_uv: Floats = field(repr=False)
    parameters: Parameters = field(repr=False)
    sharpness: float
    commands: CommandSettings
    above_chance: bool
    source_channels: tuple[str, ...]
    intent: Parameters = field(default_factory=dict, repr=False)
    settings: dict[str, Any] = field(default_factory=dict)
    scores: dict[str, Any] = field(default_factory=dict, repr=False)
    sources: tuple[dict[str, Any], ...] = field(default=(), repr=False)
    events: dict[str, str] = field(default_factory=dict, repr=False)
    band_covariances: Floats | None = field(default=None, repr=False)
    memory: Parameters = field(default_factory=dict, repr=False)
    history: tuple[dict[str, Any], ...] = field(default=(), repr=False)
    person: str | None = None
    date: str | None = None
    estimator: Any = field(default=None, repr=False)

    @property
    def channels(self) -> tuple[str, ...]:
        """The columns that `Engine.push` takes."""
        return self.eeg + self.eog

    @property
    def whose(self) -> str:
        """Its person and its date, in words."""
        return f"for {self.person or 'an unnamed person'}, from {self.date or 'an unknown date'}"

    @property
    def warnings(self) -> tuple[str, ...]:
        """Fixed words for what speaks against relying on this model. Its frames carry them."""
        if not self.above_chance:
            return (NOT_ABOVE_CHANCE, *self.confound_kinds)
        today = self.scores.get("today")  # of a recalibration
        failed = isinstance(today, dict) and today.get("outcome") == "chance"
        return ("chance_today",) * failed + self.confound_kinds

    @property
    def confound_kinds(self) -> tuple[str, ...]:
        """Those of `warnings` that name an artifact on which the decoder leans."""
        findings = self.scores.get("confounds") or ()
        if findings and (kinds := self.scores.get("confound_kinds")):
            return tuple(map(str, kinds))
        return tuple(dict.fromkeys(_kind_of(str(finding)) for finding in findings))

    @cached_property
    def layout(self) -> Layout:
        """The rate, channels and classes, as decoders take them."""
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
        """The settings at which calibration expects a given rate of false commands.

        Parameters
        ----------
        false_per_minute : float
            False commands a minute of idle time: above 0, up to 60. Beyond the model's curve, the
            curve's end is taken.

        Returns
        -------
        CommandSettings

        Raises
        ------
        UserError
            If the model has no curve of false commands.
        """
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

    def new_decoder(self, run: foreign.Runner = foreign.aside) -> Decoder:
        """A fresh decoder, which leaves the model unchanged.

        Parameters
        ----------
        run : callable, optional
            Makes each call of a user's own estimator.

        Returns
        -------
        Decoder
        """
        if self.decoder == ESTIMATOR:
            return foreign.EstimatorDecoder(self.estimator, self.parameters, self.layout, run)
        return method_named(self.decoder).load(self.parameters, self.layout)

    def describe(self) -> dict[str, str]:
        """What the decoder learned, as headings and lines."""
        if self.decoder == ESTIMATOR:
            return foreign.describe(self.parameters, self.layout)
        return method_named(self.decoder).describe(self.parameters, self.layout)


def _kind_of(finding: str) -> str:
    kinds = (kind for start, kind in _STORED_CONFOUNDS.items() if finding.startswith(start))
    return next(kinds, "confound")
