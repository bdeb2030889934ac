"""What the page may choose about the console's own daemon."""

from dataclasses import dataclass
from typing import Any

from online_bci.commands.settings import CommandSettings
from online_bci.console.curve import curve_of
from online_bci.engine.filling import columns_to_drop
from online_bci.engine.model import Model
from online_bci.errors import UserError


@dataclass(frozen=True)
class Decoding:
    """Each field is the `serve` option of the same name. None uses the model's own value."""

    false_per_minute: float | None = None
    threshold: float | None = None
    intent: float | None = None
    drop_channels: tuple[str, ...] = ()

    def commands_of(self, model: Model) -> CommandSettings:
        """The command settings that `serve` would use. Raises for options that it would refuse."""
        columns_to_drop(model, self.drop_channels, 0)
        if self.false_per_minute is None:
            return model.commands.overridden(
                len(model.classes), threshold=self.threshold, intent=self.intent
            )
        if self.threshold is not None or self.intent is not None:
            raise UserError(
                "a budget of false commands sets the threshold, and needs commands held back"
            )
        return model.commands_within(self.false_per_minute)

    def flags(self) -> dict[str, object]:
        return vars(self) | {"drop_channels": ",".join(self.drop_channels)}


def choices_for(model: Model) -> dict[str, Any]:
    """What the page needs to know of a model before it is started."""
    detector = None
    if model.intent and model.commands.intent:
        detector = "intent" if model.scores.get("false_per_minute_budget") else "pause"
    return {
        "curve": curve_of(model, model.commands),
        "threshold": model.commands.threshold,
        "detector": detector,  # "pause" is the older detector of format-1 models
        "above_chance": model.above_chance,
        "fit_for": model.scores.get("fit_for"),
    }
