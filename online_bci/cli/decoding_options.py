"""The options of the engine, which every command that decodes shares."""

import logging
from dataclasses import dataclass
from typing import Annotated

from typer import Option

from online_bci.cli.options import name_list
from online_bci.engine.filling import columns_to_drop
from online_bci.engine.model import Model
from online_bci.engine.pipeline import EngineSettings
from online_bci.errors import UserError
from online_bci.recordings.channels import canonical_name

log = logging.getLogger(__name__)

PANEL = "Commands (defaults are chosen at calibration)"


def _option(help: str, *names: str, metavar: str | None = None) -> object:
    return Option(*names, help=help, metavar=metavar, rich_help_panel=PANEL)


@dataclass(frozen=True)
class DecodingOptions:
    no_adapt: Annotated[
        bool, Option("--no-adapt", help="Do not let the decoder adapt to drift (riemann and auto).")
    ] = False
    drop_channels: Annotated[
        str | None, Option(metavar="A,B", help="Fill these channels in from the others.")
    ] = None
    tolerate_bad: Annotated[
        int,
        Option(metavar="N", help="Fill in up to N channels while they are flat, railed or wild."),
    ] = 0
    false_per_minute: Annotated[
        float | None,
        _option("Move along the model's curve to this many false commands a minute.", metavar="X"),
    ] = None
    threshold: Annotated[float | None, _option("Evidence, 0 to 1, at which a command starts.")] = (
        None
    )
    release: Annotated[float | None, _option("Evidence under which a command ends.")] = None
    smoothing: Annotated[
        float | None, _option("How long evidence accumulates.", metavar="SECONDS")
    ] = None
    pause: Annotated[float | None, _option("The wait after a command ends.", metavar="SECONDS")] = (
        None
    )
    intent: Annotated[
        float | None,
        _option(
            "How far from idle time the signal is at an evidence of a half, in standard "
            "deviations. 0 switches off the intent detector and its guard against closed eyes.",
            metavar="DISTANCE",
        ),
    ] = None
    force_commands: Annotated[
        bool,
        _option("Give commands even though the model is not above chance.", "--force-commands"),
    ] = False

    def check_agreement(self) -> None:
        if self.false_per_minute is not None and (self.threshold, self.intent) != (None, None):
            raise UserError("--false-per-minute sets the threshold; drop --threshold and --intent")

    def for_engine(self, model: Model, called: str = "the model") -> EngineSettings:
        """The settings for this model. Warns if it is not above chance."""
        spelt = {canonical_name(name): name for name in model.channels}
        dropped = [spelt.get(canonical_name(n), n) for n in name_list(self.drop_channels) or ()]
        columns_to_drop(model, dropped, self.tolerate_bad)
        self.check_agreement()
        usual = model.commands
        if self.false_per_minute is not None:
            usual = model.commands_within(self.false_per_minute)
            _warn_if_off_the_curve(self.false_per_minute, model)
        commands = usual.overridden(
            len(model.classes),
            threshold=self.threshold,
            release=self.release,
            smoothing_s=self.smoothing,
            pause_s=self.pause,
            intent=self.intent,
        )
        if not model.above_chance:
            outcome = "commands are forced" if self.force_commands else "it gives no commands"
            log.warning("%s is not above chance: %s (see --force-commands)", called, outcome)
        return EngineSettings(
            not self.no_adapt, commands, self.force_commands, dropped, self.tolerate_bad
        )


def _warn_if_off_the_curve(budget: float, model: Model) -> None:
    rates = model.scores["curve"]["expected_false_per_minute"]
    if (nearest := min(max(budget, min(rates)), max(rates))) != budget:
        log.warning("the model's curve ends at %.2g false commands a minute; using that", nearest)
