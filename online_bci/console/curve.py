"""A model's curve of hits against false commands, as the page draws it."""

from typing import Any

import numpy as np

from online_bci.commands.settings import CommandSettings
from online_bci.engine.model import Model

_BUDGETS = (0.1, 0.2, 0.3, 0.5, 0.7, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0, 7.0, 10.0)


def curve_of(model: Model, commands: CommandSettings) -> dict[str, Any] | None:
    """None if the model has no curve, gives no commands, or runs without its intent detector.

    `line` has every point, `stops` the slider's positions, and `now` the point for `commands`.
    """
    own = model.scores.get("false_per_minute_budget")
    if not (own and model.above_chance and commands.intent):
        return None
    curve = model.scores["curve"]
    thresholds, rates = curve["threshold"], curve["expected_false_per_minute"]

    def point(threshold: float) -> dict[str, float]:
        # Interpolate the log of the rate, to match the inverse lookup in `threshold_within`.
        rate = np.exp(np.interp(threshold, thresholds, np.log(rates)))
        shares = {
            key: float(np.interp(threshold, thresholds, [share or 0.0 for share in curve[key]]))
            for key in ("hit_rate", "wrong_rate")
        }
        return {"threshold": threshold, "false_per_minute": float(rate), **shares}

    budgets = {own, *(budget for budget in _BUDGETS if min(rates) <= budget <= max(rates))}
    stops = [
        point(model.commands_within(budget).threshold) | {"budget": budget}
        for budget in sorted(budgets)
    ]
    on_curve = thresholds[0] <= commands.threshold <= thresholds[-1]
    return {
        "line": [point(threshold) for threshold in thresholds],
        "stops": stops,
        "own_budget": own,
        "now": point(commands.threshold) if on_curve else None,
    }
