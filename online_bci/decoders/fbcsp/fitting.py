"""FBCSP's fitting half: from band covariances to CSP filters and NBPW tables."""

from collections.abc import Iterable
from typing import get_args

import numpy as np

from online_bci.arrays import Bools, Floats, Ints
from online_bci.decoders.csp import csp_filters, whitener
from online_bci.decoders.fbcsp import parzen
from online_bci.decoders.fbcsp.inference import Classifier, shares
from online_bci.decoders.fbcsp.multiclass import contrasts_for
from online_bci.decoders.protocol import Multiclass, Parameters, Selector


def fit_fbcsp(
    covariances: Floats,
    labels: Ints,
    multiclass: Multiclass = "ovr",
    selector: Selector | None = "mibif",
    held_out: Iterable[Bools] = (),
) -> Parameters:
    """Fit on trials × bands × channels × channels and labels 0, 1, ...; see `Classifier`.

    With no `selector` every feature is kept. `held_out` are the folds by which
    divide-and-conquer ranks the classes.
    """
    order = np.arange(labels.max() + 1)
    if multiclass == "dc" and len(order) > 2:
        order = _easiest_first(covariances, labels, selector, held_out)
    contrasts = contrasts_for(multiclass, order)
    rank = min(whitener(band).shape[1] for band in covariances.mean(axis=0))
    # A single component's share of the variance is always 1, so add a constant to the denominator.
    floor = float(rank < 2)
    fitted = [
        _fit_contrast(covariances, sides[labels], 2 if rank >= 4 else 1, floor, selector)
        for sides in contrasts
    ]
    return {name: np.concatenate([part[name] for part in fitted]) for name in fitted[0]} | {
        "contrast": np.repeat(np.arange(len(fitted)), [len(part["band"]) for part in fitted]),
        "contrasts": contrasts,
        "rule": np.array(get_args(Multiclass).index(multiclass)),
        "floor": np.array(floor),
    }


def _fit_contrast(
    covariances: Floats, sides: Ints, n_pairs: int, floor: float, selector: Selector | None
) -> Parameters:
    # Each trial weighs the same whatever its power, so that one artifact cannot steer the filters.
    power = np.einsum("tbii->tb", covariances)
    weights = np.median(power, axis=0) / power
    first, second = (
        np.einsum("tb,tbij->bij", weights * (sides == side)[:, None], covariances)
        / (sides == side).sum()
        for side in (1, -1)
    )
    filters = np.stack([csp_filters(a, b, n_pairs) for a, b in zip(first, second, strict=True)])
    labels = sides[sides != 0] > 0
    features = np.log(shares(filters, covariances, floor))[sides != 0]
    chosen = _choose(features, labels, selector)
    tables = np.array([parzen.tabulate(column, labels) for column in features[:, chosen].T])
    used = np.flatnonzero(chosen.any(axis=1))
    return {
        "band": used,
        "filters": filters[used],
        "patterns": ((first + second) @ filters)[used],
        "chosen": chosen[used],
        "knots": tables[:, 0],
        "log_ratios": tables[:, 1],
        "log_prior_odds": np.array([parzen.log_prior_odds(labels)]),
    }


def _choose(features: Floats, labels: Bools, selector: Selector | None) -> Bools:
    """Bands × components: the features selected, each with its CSP partner."""
    columns = features.reshape(len(features), -1)
    chosen = np.full(columns.shape[1], selector is None)
    if selector == "mibif":
        chosen[parzen.select_mibif(columns, labels)] = True
    elif selector == "mirsr":
        from online_bci.decoders.fbcsp.mirsr import select_mirsr

        chosen[select_mirsr(columns, labels.astype(np.int64))] = True
    by_band: Bools = chosen.reshape(features.shape[1:])
    return by_band | by_band[:, ::-1]


def _easiest_first(
    covariances: Floats, labels: Ints, selector: Selector | None, held_out: Iterable[Bools]
) -> Ints:
    """The classes ranked by how well each is told from all the others on held-out trials."""
    classes = np.arange(labels.max() + 1)
    correct = np.zeros(len(classes))
    for held in held_out:
        classifier = Classifier(fit_fbcsp(covariances[~held], labels[~held], "ovr", selector))
        for trial, label in zip(covariances[held], labels[held], strict=True):
            correct += (classifier.scores(trial) > 0) == (classes == label)
    return np.argsort(-correct, kind="stable")
