"""Letting a refitted `riemann` or `auto` decoder take over in the middle of a sitting."""

import numpy as np

from online_bci.arrays import Floats, Ints
from online_bci.decoders.protocol import Parameters
from online_bci.decoders.riemann.drift import Drift
from online_bci.decoders.riemann.examples import on_channels
from online_bci.decoders.riemann.folded import FoldedClassifier
from online_bci.decoders.training import SCORED_ENDS_S, Training

_RECENT_S = 150.0  # adaptation has all but forgotten what came earlier
_HALF_LIFE_TRIALS = 10.0
# A few trials estimate the lean (class bias) roughly, so only this share is removed.
_LEAN_SHARE = 0.5


class Handover:
    """Follows one sitting, in which the trials' classes become known after they are decoded.

    Each method takes the sitting's trials so far, and none of an earlier day.
    """

    def __init__(self) -> None:
        self._scores: list[Floats] = []
        self._labels: list[int] = []

    def note(self, parameters: Parameters, sitting: Training) -> None:
        """Score the newest trial with the decoder that was running, and was not fitted on it."""
        own, _ = sitting.subset(np.array([-1])).windows(SCORED_ENDS_S)
        if len(own := own[sitting.tape.ok[own]]):
            hops = np.union1d(_recent_windows(sitting), own)
            _, scores = _replayed(parameters, sitting, hops)
            self._scores.append(scores[np.isin(hops, own)].mean(axis=0))
            self._labels.append(int(sitting.labels[-1]))

    def continued(self, parameters: Parameters, sitting: Training) -> Parameters:
        """`parameters` plus the drift as if they had run all along, and the noted class bias."""
        drift, _ = _replayed(parameters, sitting, _recent_windows(sitting))
        lean = np.zeros(len(sitting.layout.classes))
        if self._scores:
            weights = 0.5 ** (np.arange(len(self._scores))[::-1] / _HALF_LIFE_TRIALS)
            by_class = np.eye(len(lean))[:, self._labels] * weights
            # The classes count alike, and one that has few recent trials is drawn towards 0.
            means = by_class @ self._scores / (by_class.sum(axis=1, keepdims=True) + 1)
            lean = _LEAN_SHARE * means.mean(axis=0)
        return parameters | {"shift": drift.shift, "lean": lean}


def _recent_windows(sitting: Training) -> Ints:
    hop_s = sitting.layout.hop_s
    hops = sitting.owned_hops(round(1 / hop_s))
    recent: Ints = hops[hops > sitting.spans[-1, 1] - _RECENT_S / hop_s]
    return recent


def _replayed(parameters: Parameters, sitting: Training, hops: Ints) -> tuple[Drift, Floats]:
    """Adaptation from a fresh start over these windows, and their scores."""
    drift = Drift({k: v for k, v in parameters.items() if k not in ("shift", "lean")})
    covariances = on_channels(sitting, parameters["channels"]).covariances(parameters["bank"], hops)
    raw = list(FoldedClassifier(parameters)(covariances)) if len(hops) else []
    return drift, np.array(list(map(drift, raw, sitting.learning_s(hops).tolist())))
