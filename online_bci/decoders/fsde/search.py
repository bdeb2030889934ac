"""Steps S3b to S7: the best filter for each source, and the best set of sources."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

from online_bci.arrays import Bools, Floats, Ints

_LOW_PASS_ORDER = 5
_NOTCH_WIDTH_HZ = 1.0


class Choice(NamedTuple):
    source: int
    passed: Bools  # for each band, whether the source's filter lets it through
    merit: tuple[float, float]  # the source's accuracy alone, and its tie-break


class Validator:
    """Cross-validates a radial kernel machine on the squared distances between trials.

    The search tries hundreds of candidates. A least-squares machine gives every fold's
    predictions from one inverse, where LIBSVM would need a fit for each.
    """

    def __init__(self, labels: Ints, folds: Sequence[Bools]) -> None:
        self._labels = labels
        # If no inner fold can be held out, use leave-one-out.
        self._folds = [np.flatnonzero(held) for held in folds] or list(np.indices(labels.shape).T)
        members = np.eye(labels.max() + 1)[labels]
        self._targets = members - members.mean(axis=0)

    def merit(self, distances: Floats) -> tuple[float, float]:
        """Held-out accuracy, and the negative mean squared error to break ties."""
        kernel = np.exp(distances * (-2 / (distances.mean() or 1.0)))
        inverse = linalg.inv(kernel + np.eye(len(kernel)), check_finite=False)
        weights = inverse @ self._targets
        errors = np.concatenate(
            [np.linalg.solve(inverse[np.ix_(held, held)], weights[held]) for held in self._folds]
        )
        tested = np.concatenate(self._folds)
        right = (self._targets[tested] - errors).argmax(axis=1) == self._labels[tested]
        return float(right.mean()), -float((errors**2).mean())


def choose(
    epochs: Floats, significant: Bools, centres_hz: Ints, rate_hz: float, validator: Validator
) -> list[Choice]:
    """Rank the sources and keep the best top n. `epochs` is sources × trials × samples."""
    ranking = []
    for source, (trials, bands) in enumerate(zip(epochs, significant, strict=True)):
        tried = [
            Choice(source, passed, validator.merit(_distances(filtered)))
            for passed, filtered in candidates(trials, bands, centres_hz, rate_hz)
        ]
        ranking.append(max(tried, key=lambda choice: choice.merit))
    ranking.sort(key=lambda choice: choice.merit, reverse=True)
    together, merits = np.zeros((epochs.shape[1],) * 2), []
    for choice in ranking:
        together += _distances(keep(epochs[choice.source], choice.passed, centres_hz, rate_hz))
        merits.append(validator.merit(together))
    return ranking[: merits.index(max(merits)) + 1]


def candidates(
    trials: Floats, significant: Bools, centres_hz: Ints, rate_hz: float
) -> Iterator[tuple[Bools, Floats]]:
    """Candidate sets of bands, each with `trials` as `keep` would filter them.

    The first set is all bands. The others are the significant bands up to each one in turn.
    """
    everything = np.ones_like(significant)
    yield everything, keep(trials, everything, centres_hz, rate_hz)
    done = 0
    for top in np.flatnonzero(significant).tolist():
        # Each candidate has the last one's notches, so only the new ones are applied.
        trials, done = _notched(trials, centres_hz[done:top], rate_hz), top + 1
        passed = significant & (centres_hz <= centres_hz[top])
        yield passed, signal.sosfilt(_low_pass(int(centres_hz[top]), rate_hz), trials)


def keep(trials: Floats, passed: Bools, centres_hz: Ints, rate_hz: float) -> Floats:
    """Filter each row from zero state: low-pass above the top band, notch in each gap below."""
    top_hz = int(centres_hz[passed][-1])
    notched = _notched(trials, centres_hz[~passed & (centres_hz < top_hz)], rate_hz)
    filtered: Floats = signal.sosfilt(_low_pass(top_hz, rate_hz), notched)
    return filtered


@cache
def _low_pass(top_hz: int, rate_hz: float) -> Floats:
    sections: Floats = signal.butter(_LOW_PASS_ORDER, top_hz + 1, fs=rate_hz, output="sos")
    return sections


def _notched(trials: Floats, stops_hz: Ints, rate_hz: float) -> Floats:
    sections = [np.hstack(signal.iirnotch(hz, hz / _NOTCH_WIDTH_HZ, rate_hz)) for hz in stops_hz]
    return signal.sosfilt(sections, trials) if sections else trials


def _distances(trials: Floats) -> Floats:
    products = trials @ trials.T
    squares = products.diagonal()
    return squares[:, None] + squares - 2 * products
