"""Whether models that were scored on the same trials differ by more than chance."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from scipy.stats import binom

from online_bci.arrays import Bools

_LEVEL = 0.05  # of calling any of the models different where none is
_KEPT = (
    *("model_id", "decoder", "n_trials", "accuracy", "kappa", "whole_trial_kappa", "above_chance"),
    *("commands", "gives_commands", "held_back_share", "warnings", "fitted_on_these", "fit_for"),
)


class Tried(NamedTuple):
    scores: dict[str, Any]
    right: Bools  # for each trial, whether `accuracy` counts it as right
    knows_own_trials: bool = True  # a shared model does not


def paired_p_value(only_first: int, only_other: int) -> float:
    """McNemar's exact test, two-sided, from the trials that only one of two models got right."""
    return min(2 * float(binom.cdf(min(only_first, only_other), only_first + only_other, 0.5)), 1.0)


def compared(first: Tried, others: Sequence[Tried]) -> list[dict[str, Any]]:
    """For each of `others`, its main scores and the test of its accuracy against the first's.

    `differs` is None where the test would be unfair.
    """
    rows = []
    for other in others:
        only_first = int((first.right & ~other.right).sum())
        only_other = int((other.right & ~first.right).sum())
        # Bonferroni's correction: one of many like models would else seem better by luck.
        p_value = min(paired_p_value(only_first, only_other) * len(others), 1.0)
        flattered = [
            each.scores["model_id"] for each in (first, other) if each.scores["fitted_on_these"]
        ]
        row = {key: other.scores[key] for key in _KEPT} | {
            "only_first_right": only_first,
            "only_this_right": only_other,
            "p_value": p_value,
            "differs": None if flattered else p_value < _LEVEL,
        }
        verdict = _in_words(first.scores["model_id"], row, flattered)
        better = first if only_first > only_other else other
        if row["differs"] and not better.knows_own_trials:
            row["differs"] = None
            verdict += (
                " But it is a shared model, which cannot tell whether it learned from these "
                "trials. If it did, this shows nothing."
            )
        rows.append(row | {"verdict": verdict})
    return rows


def _in_words(first: str, row: dict[str, Any], flattered: Sequence[str]) -> str:
    other, counts = row["model_id"], (row["only_first_right"], row["only_this_right"])
    if flattered:
        return (
            f"{first} and {other} cannot be compared here, as {' and '.join(flattered)} learned "
            "from these trials; use a recording that is new to both."
        )
    test = (
        f"of {row['n_trials']} trials, {counts[0]} were right only with {first}, and {counts[1]} "
        f"only with {other} (p = {row['p_value']:.2g})"
    )
    if not row["differs"]:
        return f"{first} and {other} differ by no more than chance: {test}."
    better, worse = (first, other) if counts[0] > counts[1] else (other, first)
    return f"{better} is better than {worse} here, by more than chance: {test}."
