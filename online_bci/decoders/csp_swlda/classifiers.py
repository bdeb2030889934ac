"""The paper's four two-class classifiers: fitted by scikit-learn, run on plain arrays."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from online_bci.arrays import Floats, Ints
from online_bci.decoders.protocol import Classifier, Parameters
from online_bci.decoders.svm import Svm, fit_svm
from online_bci.decoders.windowed import shaped

NEIGHBOURS = 5
TREES = 100
MAX_DEPTH = 32

LogOdds: TypeAlias = Callable[[Floats], float]  # of class 1, for one vector of features


class Kind(NamedTuple):
    title: str
    fit: Callable[[Floats, Ints], Parameters]
    load: Callable[[Parameters, int], LogOdds]  # is also told the number of features


def _fit_lda(features: Floats, labels: Ints) -> Parameters:
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

    lda = LinearDiscriminantAnalysis("lsqr", priors=[0.5, 0.5]).fit(features, labels)
    return {"weights": lda.coef_[0], "offset": np.array(lda.intercept_[0])}


def _load_lda(parameters: Parameters, n_features: int) -> LogOdds:
    weights, offset = shaped(parameters, "weights", n_features), shaped(parameters, "offset")
    return lambda features: float(weights @ features + offset)


def _load_svm(parameters: Parameters, n_features: int) -> LogOdds:
    svm = Svm(parameters, n_features)
    return lambda features: float(svm(features)[0])


def _fit_knn(features: Floats, labels: Ints) -> Parameters:
    return {"trials": features, "labels": labels}


def _load_knn(parameters: Parameters, n_features: int) -> LogOdds:
    trials = shaped(parameters, "trials", None, n_features)
    is_second = shaped(parameters, "labels", len(trials)) == 1
    # An odd number, and few enough for the smaller class to be able to win.
    count = min(NEIGHBOURS, 2 * int(min(is_second.sum(), (~is_second).sum())) - 1)

    def log_odds(features: Floats) -> float:
        nearest = np.argsort(((trials - features) ** 2).sum(axis=1), kind="stable")[:count]
        return _odds_of_votes(is_second[nearest].sum(), count)

    return log_odds


def _fit_forest(features: Floats, labels: Ints) -> Parameters:
    """All trees' nodes in one table, in which a leaf is its own child."""
    from sklearn.ensemble import RandomForestClassifier

    forest = RandomForestClassifier(TREES, max_depth=MAX_DEPTH, random_state=0)
    trees = [estimator.tree_ for estimator in forest.fit(features, labels).estimators_]
    roots = np.cumsum([0] + [tree.node_count for tree in trees[:-1]])
    children = []
    for root, tree in zip(roots, trees, strict=True):
        both = np.column_stack([tree.children_left, tree.children_right])
        children.append(root + np.where(both < 0, np.arange(len(both))[:, None], both))
    return {
        "roots": roots,
        "children": np.concatenate(children),
        "feature": np.concatenate([tree.feature for tree in trees]).clip(0),
        "threshold": np.concatenate([tree.threshold for tree in trees]),
        "share": np.concatenate([tree.value[:, 0, 1] for tree in trees]),
    }


def _load_forest(parameters: Parameters, n_features: int) -> LogOdds:
    roots, children = shaped(parameters, "roots", TREES), shaped(parameters, "children", None, 2)
    feature, threshold, share = (
        shaped(parameters, name, len(children)) for name in ("feature", "threshold", "share")
    )
    # Loading a model tests only one path through each tree, so check every node here.
    for values, top in ((children, len(children) - 1), (feature, n_features - 1), (share, 1)):
        if values.min() < 0 or values.max() > top:
            raise ValueError("a forest is malformed")

    def log_odds(features: Floats) -> float:
        rounded, nodes = features.astype(np.float32), roots  # scikit-learn splits at this precision
        for _ in range(MAX_DEPTH):
            onward = children[nodes, (rounded[feature[nodes]] > threshold[nodes]).astype(np.intp)]
            if (onward == nodes).all():
                break
            nodes = onward
        return _odds_of_votes(share[nodes].sum(), TREES)

    return log_odds


def _odds_of_votes(votes: float, total: int) -> float:
    """Half a vote more for each side keeps a unanimous result finite."""
    return math.log((votes + 0.5) / (total - votes + 0.5))


KINDS: dict[Classifier, Kind] = {
    "lda": Kind("linear discriminant", _fit_lda, _load_lda),
    "svm": Kind("support vector machine", fit_svm, _load_svm),
    "knn": Kind("nearest neighbours", _fit_knn, _load_knn),
    "forest": Kind("random forest", _fit_forest, _load_forest),
}
