"""A model's sittings, for the plot of progress over days."""

from typing import Any

from online_bci.engine.model import Model


def progress_of(model: Model) -> list[dict[str, Any]]:
    """The model's sittings that have a score, oldest first."""
    return [
        {
            "date": str(sitting["date"]),
            "scored": str(sitting["scored"]),
            "accuracy": sitting["accuracy"],
            "chance": _share(sitting.get("chance")),
            "replayed": bool(sitting.get("replayed")),
        }
        for sitting in model.history
        if sitting["scored"]
    ]


def _share(value: object) -> float | None:
    """`value` if it is a fraction from 0 to 1. Loading a model does not validate this field."""
    return value if isinstance(value, float) and 0 <= value <= 1 else None
