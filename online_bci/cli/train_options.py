"""The options that only `train` has, and the job that its live and --from modes both run."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import numpy as np
from typer import Option

from online_bci.cli import decoding_options, protocol_options, stream_options
from online_bci.cli.decoding_options import DecodingOptions
from online_bci.cli.options import name_list
from online_bci.engine.model import Model
from online_bci.engine.untrained import blank_model
from online_bci.errors import UserError

if TYPE_CHECKING:
    from online_bci.learning.learner import LearnerSettings

_OUTPUTS_PANEL = "Outputs"


def _option(metavar: str, help: str, panel: str) -> object:
    return Option(metavar=metavar, help=help, rich_help_panel=panel)


@dataclass(frozen=True)
class LiveOptions:
    stream: stream_options.StreamName = None
    host: stream_options.Host = None
    source_id: stream_options.SourceId = None
    unit: stream_options.Unit = None
    signal_timeout: Annotated[
        float,
        _option(
            "SECONDS",
            "Drop the trial after this long without samples. Raise it for long chunks.",
            stream_options.PANEL,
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
    targets: Annotated[
        int, _option("N", "Targets in the closing free run; 0 for none.", protocol_options.PANEL)
    ] = 10
    beginner: Annotated[
        bool,
        Option(
            "--beginner",
            help="Let the feedback move only the right way. No frame or score changes.",
            rich_help_panel=protocol_options.PANEL,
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
            "The budget of false commands a minute. By default the --start model's, or 1.",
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


@dataclass(frozen=True)
class TrainingJob:
    output: Path
    start: Model | None
    learner: "LearnerSettings"
    eog: tuple[str, ...]
    decoding: DecodingOptions

    @property
    def left_out(self) -> tuple[str, ...]:
        """The --drop-channels. Training leaves them out of the model instead of filling them in."""
        return tuple(name_list(self.decoding.drop_channels) or ())

    def check_options(self, n_channels: int) -> None:
        """Check the decoding options on a dummy model, so that a mistake is reported at once."""
        self.decoding.check_agreement()
        names = tuple(map(str, range(n_channels)))
        stand_in = replace(
            blank_model(names, (), 250.0, names),
            classes=("a", "b"),
            above_chance=True,
            band_covariances=np.empty(0),
        )
        self._engine_only_options().for_engine(stand_in)

    def engine_options(self, model: Model) -> dict[str, Any]:
        """The engine's keywords for one of the sitting's models. Never raises.

        If the options do not suit this model, --release and --tolerate-bad are ignored for it.
        """
        # Suppress the "not above chance" warning: early models seldom are above chance, and the
        # running score already shows it.
        quiet, options = replace(model, above_chance=True), self._engine_only_options()
        if self.decoding.false_per_minute and model.scores.get("false_per_minute_budget"):
            # A --start model may have been fitted for a different budget.
            quiet = replace(quiet, commands=model.commands_within(self.decoding.false_per_minute))
        try:
            return options.for_engine(quiet)
        except UserError:
            return replace(options, release=None, tolerate_bad=0).for_engine(quiet)

    def _engine_only_options(self) -> DecodingOptions:
        return replace(self.decoding, drop_channels=None, false_per_minute=None)
