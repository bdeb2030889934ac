"""Stepwise discriminant analysis of two classes by Wilks' lambda, with SPSS's default limits."""

import numpy as np

from online_bci.arrays import Floats, Ints

F_TO_ENTER = 3.84
F_TO_REMOVE = 2.71
_TOLERANCE = 1e-3  # a feature with less unexplained variance is collinear with those chosen
_TRIALS_A_FEATURE = 5  # caps the features: of over a hundred candidates, many pass by chance


def select_stepwise(features: Floats, labels: Ints) -> Ints:
    """The chosen columns of trials × features, in order of entry; at least one.

    For two classes, Wilks' lambda is the share of the labels' variance that a regression on the
    features leaves unexplained. Sweeping the correlation matrix gives it for every next step.
    """
    n_trials, n_features = features.shape
    columns = np.column_stack([features, labels])
    table = (scaled := (columns - columns.mean(axis=0)) / spread(columns)).T @ scaled / n_trials
    chosen: list[int] = []
    for _ in range(2 * n_features):
        wilks, tolerance = max(table[-1, -1], 1e-12), np.abs(table.diagonal()[:-1])
        change = table[:-1, -1] ** 2 / np.maximum(tolerance, 1e-12)
        freedom = n_trials - len(chosen) - 1
        if len(chosen) > 1:
            weakest = chosen[change[chosen].argmin()]
            if change[weakest] * freedom < F_TO_REMOVE * wilks:
                chosen.remove(weakest)
                _sweep(table, weakest)
                continue
        change[chosen] = change[tolerance < _TOLERANCE] = 0.0
        best = int(change.argmax())
        significant = change[best] * (freedom - 1) > F_TO_ENTER * max(wilks - change[best], 1e-12)
        if not significant or len(chosen) >= n_trials // _TRIALS_A_FEATURE:
            return np.array(chosen or [best])
        chosen.append(best)
        _sweep(table, best)
    return np.array(chosen)


def spread(columns: Floats) -> Floats:
    """Each column's standard deviation, or 1 where it varies by no more than rounding."""
    deviation = columns.std(axis=0)
    return np.where(deviation > 1e-9 * np.abs(columns).max(axis=0), deviation, 1.0)


def _sweep(table: Floats, index: int) -> None:
    """Take a feature into the regression, or out again: this exchange is its own inverse."""
    pivot = table[index, index]
    row, column = table[index] / pivot, table[:, index].copy()
    table -= np.outer(column, row)
    table[index], table[:, index], table[index, index] = row, -column / pivot, 1 / pivot
