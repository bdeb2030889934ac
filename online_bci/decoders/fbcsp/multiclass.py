"""Many classes from two-class contrasts (Ang et al. 2012, equations 23 to 25).

A contrast is a row with +1 for the classes on one side, −1 for the other and 0 for the rest.
"""

from itertools import combinations

import numpy as np

from online_bci.arrays import Floats, Ints
from online_bci.decoders.protocol import Multiclass

_LEAD = 0.01  # by which the rule's winner is put ahead, where the soft scores favour another


def contrasts_for(rule: Multiclass, order: Ints) -> Ints:
    """Contrasts × classes. `order` lists the classes as divide-and-conquer splits them off."""
    unit = np.eye(len(order), dtype=np.int64)
    if len(order) == 2 or rule == "pw":
        return np.array([a - b for a, b in combinations(unit, 2)])
    if rule == "ovr":
        return 2 * unit - 1
    return np.array(
        [unit[order[i]] - unit[order[i + 1 :]].sum(axis=0) for i in range(len(order) - 1)]
    )


def class_scores(rule: Multiclass, contrasts: Ints, log_odds: Floats) -> Floats:
    """A score a class from each contrast's log odds. The highest is the paper's decision."""
    if len(contrasts) == 1:
        halves: Floats = log_odds[0] * contrasts[0] / 2
        return halves
    if rule == "ovr":
        return log_odds
    signed = log_odds[:, None] * contrasts
    scores: Floats = -(np.logaddexp(0, -signed) * (contrasts != 0)).sum(axis=0)
    # A draw in the vote goes to the earlier class; the tree's path is the one that never lost.
    winner = (
        (signed > 0).sum(axis=0).argmax() if rule == "pw" else (signed < 0).sum(axis=0).argmin()
    )
    scores[winner] = max(scores[winner], np.delete(scores, winner).max() + _LEAD)
    return scores
