"""The options of the commands that cue a person."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
from typer import Argument, Option

from online_bci.cli import decoding_options
from online_bci.cli.decoding_options import DecodingOptions
from online_bci.cli.options import AMPLIFIER_PANEL, Host, SourceId, StreamName, Unit, name_list
from online_bci.engine.model import Model
from online_bci.engine.pipeline import EngineSettings, blank_model
from online_bci.errors import UserError
from online_bci.training.protocol import (
    EXTRA_TRIALS,
    RECALIBRATION_REST_S,
    RECALIBRATION_TRIALS,
    ProtocolSettings,
)

PANEL = "The protocol"
_USUAL = ProtocolSettings()


def _seconds(help: str, *names: str, envvar: str | None = None) -> object:
    return Option(*names, envvar=envvar, metavar="SECONDS", help=help, rich_help_panel=PANEL)


def _break(command: str) -> object:
    return _seconds("Between runs.", "--break", envvar=f"ONLINE_BCI_{command}_BREAK")


def _count(help: str) -> object:
    return Option(metavar="N", help=help, rich_help_panel=PANEL)


def _classes(more: str = "") -> object:
    help = f"left_hand, right_hand, feet, tongue, both_hands, rest, or names of your own.{more}"
    return Option(metavar="NAME,...", help=help, rich_help_panel=PANEL)


Cross = Annotated[float, _seconds("The cross before each cue.")]
Imagery = Annotated[float, _seconds("From the cue to the pause.")]
Pause = Annotated[float, _seconds("The shortest pause after a trial.")]
Jitter = Annotated[float, _seconds("The most that is added to a pause.")]
Seed = Annotated[int | None, _count("Fix the order of the trials.")]
SittingFiles = Annotated[list[Path] | None, Argument(metavar="[--from FILE...]", hidden=True)]
FILES_PANEL = "From recordings"
FromFiles = Annotated[
    bool,
    Option(
        "--from",
        help="Learn from the recordings that follow, with no amplifier.",
        rich_help_panel=FILES_PANEL,
    ),
]


@dataclass(frozen=True)
class ProtocolOptions:
    classes: Annotated[str | None, _classes()] = ",".join(_USUAL.classes)
    runs: Annotated[int, _count("Runs, with breaks between.")] = _USUAL.runs
    trials: Annotated[int, _count("Trials of each class in a run.")] = _USUAL.trials
    cross: Cross = _USUAL.cross_s
    imagery: Imagery = _USUAL.imagery_s
    pause: Pause = _USUAL.pause_s
    jitter: Jitter = _USUAL.jitter_s
    break_: Annotated[float, _break("RECORD")] = _USUAL.break_s
    block: Annotated[float, _seconds("Each of the three eye blocks; 0 for none.")] = _USUAL.block_s
    idle: Annotated[
        float | None,
        _seconds("Each of the two stretches of doing nothing; 0 for none. By default as --block."),
    ] = None
    seed: Seed = None

    def settings(self, usual_classes: Sequence[str] = _USUAL.classes) -> ProtocolSettings:
        classes = usual_classes if self.classes is None else name_list(self.classes) or ()
        times_s = (self.cross, self.imagery, self.pause, self.jitter, self.break_, self.block)
        return ProtocolSettings(
            tuple(classes), self.runs, self.trials, *times_s, self.seed, self.idle
        )


@dataclass(frozen=True)
class TrainProtocolOptions(ProtocolOptions):
    classes: Annotated[
        str | None, _classes(" By default the --start model's, or left_hand,right_hand.")
    ] = None
    break_: Annotated[float, _break("TRAIN")] = _USUAL.break_s
    targets: Annotated[int, _count("Targets in the closing free run; 0 for none.")] = 10


@dataclass(frozen=True)
class RecalibrationOptions:
    idle: Annotated[float, _seconds("The stretch of doing nothing.")] = RECALIBRATION_REST_S
    trials: Annotated[int, _count("Trials of each class.")] = RECALIBRATION_TRIALS
    extra_trials: Annotated[
        int, _count("The most trials to add, in all, where those leave it unsure.")
    ] = EXTRA_TRIALS
    cross: Cross = _USUAL.cross_s
    imagery: Imagery = _USUAL.imagery_s
    pause: Pause = _USUAL.pause_s
    jitter: Jitter = _USUAL.jitter_s
    seed: Seed = None

    def pace(self) -> ProtocolSettings:
        """A protocol with these times of a trial."""
        times_s = (self.cross, self.imagery, self.pause, self.jitter)
        return ProtocolSettings(_USUAL.classes, 1, self.trials, *times_s, seed=self.seed)


@dataclass(frozen=True)
class PersonOptions:
    person: Annotated[
        str | None,
        Option(metavar="NAME", help="Who is sitting. By default the person of the earlier model."),
    ] = None
    other_person: Annotated[
        bool, Option("--other-person", help="Go on, though the earlier model is someone else's.")
    ] = False


_OUTPUTS_PANEL = "Outputs"


def _option(metavar: str, help: str, panel: str) -> object:
    return Option(metavar=metavar, help=help, rich_help_panel=panel)


@dataclass(frozen=True)
class LiveOptions:
    """Of every sitting with an amplifier."""

    stream: StreamName = None
    host: Host = None
    source_id: SourceId = None
    unit: Unit = None
    signal_timeout: Annotated[
        float,
        _option(
            "SECONDS",
            "Drop the trial after this long without samples. Raise it for long chunks.",
            AMPLIFIER_PANEL,
        ),
    ] = 0.5
    record: Annotated[
        Path | None,
        _option(
            "FILE.xdf",
            "A new file for the signal, cues and frames. By default MODEL-{date}.xdf.",
            _OUTPUTS_PANEL,
        ),
    ] = None
    bind: Annotated[
        str | None,
        _option("ENDPOINT", "Publish the frames. By default nothing is.", _OUTPUTS_PANEL),
    ] = None
    keys: Annotated[
        Path | None,
        _option("FOLDER", "Encrypt what --bind publishes, as for 'serve'.", _OUTPUTS_PANEL),
    ] = None
    beginner: Annotated[
        bool,
        Option(
            "--beginner",
            help="Let the feedback move only the right way. No frame or score changes.",
            rich_help_panel=PANEL,
        ),
    ] = False


@dataclass(frozen=True)
class TrainDecodingOptions(DecodingOptions):
    """Overrides the decoding options that differ in `train`.

    `--pause` is taken by the protocol here, so the engine's pause is `--command-pause`.
    """

    drop_channels: Annotated[
        str | None, Option(metavar="A,B", help="Leave these channels out of the model.")
    ] = None
    false_per_minute: Annotated[
        float | None,
        _option(
            "X",
            "The budget of false commands a minute. By default the earlier model's, or 1.",
            decoding_options.PANEL,
        ),
    ] = None
    pause: ClassVar[Any] = property(lambda self: self.command_pause)  # type: ignore[misc]
    command_pause: Annotated[
        float | None,
        _option(
            "SECONDS", "The wait after a command ends; --pause elsewhere.", decoding_options.PANEL
        ),
    ] = None

    @property
    def left_out(self) -> tuple[str, ...]:
        """The --drop-channels. Training leaves them out of the model instead of filling them in."""
        return tuple(name_list(self.drop_channels) or ())

    def check_for(self, n_channels: int) -> None:
        """Check the decoding options on a dummy model, so that a mistake is reported at once."""
        self.check_agreement()
        names = tuple(map(str, range(n_channels)))
        stand_in = replace(
            blank_model(names, (), 250.0, names),
            classes=("a", "b"),
            above_chance=True,
            band_covariances=np.empty(0),
        )
        self._engine_only().for_engine(stand_in)

    def engine_settings(self, model: Model) -> EngineSettings:
        """The engine's settings for one of the sitting's models. Never raises.

        If the options do not suit this model, --release and --tolerate-bad are ignored for it.
        """
        # Suppress the "not above chance" warning: early models seldom are above chance, and the
        # running score already shows it.
        quiet, options = replace(model, above_chance=True), self._engine_only()
        if self.false_per_minute and model.scores.get("false_per_minute_budget"):
            # A --start model may have been fitted for a different budget.
            quiet = replace(quiet, commands=model.commands_within(self.false_per_minute))
        try:
            return options.for_engine(quiet)
        except UserError:
            return replace(options, release=None, tolerate_bad=0).for_engine(quiet)

    def _engine_only(self) -> DecodingOptions:
        return replace(self, drop_channels=None, false_per_minute=None)
