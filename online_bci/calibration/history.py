"""The record of a model's sittings, and whether it shows a trend. This loads no SciPy."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, Literal, TypeAlias, get_args

from online_bci.engine.model import Model

Kind: TypeAlias = Literal["calibration", "training", "recalibration"]
Row: TypeAlias = dict[str, Any]

COMMAND_FIGURES = ("hit_rate", "wrong_rate", "false_per_minute")
_INTERVAL_Z = NormalDist().inv_cdf(0.975)
# Two-sided. It is strict, because the question is asked again after every sitting.
_TREND_Z = NormalDist().inv_cdf(1 - 0.01 / 2)
_FEWEST_SITTINGS = 3  # any two days differ, for many reasons


def command_figures(found: Mapping[str, Any]) -> Row:
    """What a sitting keeps of the figures of `outcomes.summarise`."""
    return {key: found.get(key) for key in COMMAND_FIGURES} | {"idle_s": found.get("rest_s")}


def history_of(model: Model) -> tuple[Row, ...]:
    """`model.history`. An earlier release noted no calibration there, so its scores stand in."""
    scores = model.scores
    if model.history or "n_trials" not in scores:
        return model.history
    entry = {
        "date": model.date,
        "kind": "calibration",
        "trials": scores["n_trials"],
        "scored": scores["n_trials"],
        "accuracy": scores["accuracy"],
        "kappa": scores["kappa"],
        "chance": _chance_behind(scores["accuracy"], scores["kappa"], len(model.classes)),
        "classes": list(model.classes),
        "replayed": True,
    }
    return (entry | command_figures(scores["commands"]),)


def _chance_behind(accuracy: float, kappa: float, n_classes: int) -> float:
    by_luck = (accuracy - kappa) / (1 - kappa) if kappa < 1 else 0.0
    return max(by_luck, 1 / n_classes)


def sittings_of(model: Model) -> list[Row]:
    """A row for each sitting: calibration's days, and then the others by date.

    Calibration's figures are cross-validated. The others are of trials as they were decoded before
    they were learned from. A figure that was not measured is None.
    """
    rows = [*map(_row, history_of(model))]
    return sorted(rows, key=lambda row: (not row["cross_validated"], row["date"] or ""))


def _row(entry: Row) -> Row:
    """Loading a model checks few of these fields, so whatever is out of range becomes None."""
    kind = entry["kind"] if entry.get("kind") in get_args(Kind) else "training"
    scored = int(_number(entry["scored"]) or 0)
    accuracy = _number(entry["accuracy"], 1) if scored else None
    classes = _names(entry["classes"])
    return {
        "date": None if entry["date"] is None else str(entry["date"]),
        "kind": kind,
        "cross_validated": kind == "calibration",
        "trials": int(_number(entry["trials"]) or 0),
        "scored": scored,
        "accuracy": accuracy,
        "interval": None if accuracy is None else list(interval_of(accuracy, scored)),
        "chance": _number(entry.get("chance"), 1),
        "hit_rate": _number(entry.get("hit_rate"), 1),
        "wrong_rate": _number(entry.get("wrong_rate"), 1),
        "false_per_minute": _number(entry.get("false_per_minute")),
        "idle_s": _number(entry.get("idle_s")),
        "classes": classes,
        "cued": _names(entry.get("cued")) or classes,
        "replayed": bool(entry.get("replayed")),
    }


def _number(value: object, most: float = 1e12) -> float | None:
    return float(value) if isinstance(value, int | float) and 0 <= value <= most else None


def _names(value: object) -> list[str]:
    return [*map(str, value)] if isinstance(value, list) else []


def interval_of(accuracy: float, n_trials: int) -> tuple[float, float]:
    """Wilson's 95 % interval, which stays honest for few trials and near 0 or 1."""
    pull = _INTERVAL_Z**2 / n_trials
    half = math.sqrt(pull * accuracy * (1 - accuracy) + pull**2 / 4)
    low, high = ((accuracy + pull / 2 + side * half) / (1 + pull) for side in (-1, 1))
    return min(max(low, 0.0), accuracy), max(min(high, 1.0), accuracy)


@dataclass(frozen=True)
class Trend:
    direction: Literal["improving", "declining"] | None
    n_sittings: int  # that could be compared
    n_trials: int

    def __str__(self) -> str:
        if self.n_sittings < _FEWEST_SITTINGS:
            return (
                f"It is too early to tell a trend: that takes {_FEWEST_SITTINGS} sittings of one "
                "kind with the same classes, after the calibration."
            )
        among = f"{self.n_sittings} comparable sittings, with {self.n_trials} trials"
        if self.direction:
            return f"Accuracy is {self.direction} over {among}, by more than luck would explain."
        return f"No trend shows over {among}: they differ as luck and good or bad days would."


def trend_of(model: Model) -> Trend:
    """Whether accuracy rises or falls from sitting to sitting, by the Cochran-Armitage test.

    Only sittings with the newest one's classes count. Each is compared with those of its own kind,
    since a short recalibration is decoded by an older model than a long training is.
    """
    rows = [row for row in sittings_of(model) if row["scored"] and not row["cross_validated"]]
    kinds: dict[str, list[Row]] = defaultdict(list)
    for row in rows:
        alike = all({*row[key]} == {*rows[-1][key]} for key in ("classes", "cued"))
        if alike and None not in (row["accuracy"], row["chance"]):
            kinds[row["kind"]].append(row)
    groups = [group for group in kinds.values() if len(group) >= _FEWEST_SITTINGS]
    compared = [row for group in groups for row in group]
    z = _slope_z(groups) if groups else 0.0
    return Trend(
        "improving" if z > _TREND_Z else "declining" if z < -_TREND_Z else None,
        len(compared),
        sum(row["scored"] for row in compared),
    )


def _slope_z(groups: Sequence[Sequence[Row]]) -> float:
    """The common slope of accuracy above chance, in standard errors.

    Where sittings scatter about that line by more than their trials explain, the error grows with
    the scatter, so one lucky day is no trend.
    """
    points = []  # weight, place and lead, the last two counted from their group's mean
    for group in groups:
        counts = [row["scored"] for row in group]
        leads = [row["accuracy"] - row["chance"] for row in group]
        accuracy, lead, place = (
            sum(n * value for n, value in zip(counts, values, strict=True)) / sum(counts)
            for values in ([row["accuracy"] for row in group], leads, range(len(group)))
        )
        variance = max(accuracy * (1 - accuracy), 1 / sum(counts))
        points += [(n / variance, i - place, leads[i] - lead) for i, n in enumerate(counts)]
    spread = sum(weight * x * x for weight, x, _ in points)
    slope = sum(weight * x * y for weight, x, y in points) / spread
    misfit = sum(weight * (y - slope * x) ** 2 for weight, x, y in points)
    scatter = max(misfit / (len(points) - len(groups) - 1), 1.0)
    return float(slope * math.sqrt(spread / scatter))
