import numpy as np
import pytest
from scipy.special import expit
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import RandomForestClassifier
from sklearn.neighbors import KNeighborsClassifier

from online_bci.decoders.csp_swlda import KINDS, NEIGHBOURS, TREES

LABELS = np.arange(80) % 2
FEATURES = np.random.default_rng(0).normal(size=(80, 5)) + 0.7 * LABELS[:, None]
UNSEEN = np.random.default_rng(1).normal(size=(50, 5))


@pytest.mark.parametrize(
    ("kind", "reference", "n_votes"),
    [
        ("lda", LinearDiscriminantAnalysis("eigen"), None),
        ("knn", KNeighborsClassifier(NEIGHBOURS), NEIGHBOURS),
        ("forest", RandomForestClassifier(TREES, random_state=0), TREES),
    ],
)
def test_equals_scikit_learn(kind, reference, n_votes):
    log_odds = KINDS[kind].load(KINDS[kind].fit(FEATURES, LABELS), 5)
    expected = reference.fit(FEATURES, LABELS).predict_proba(UNSEEN)[:, 1]
    if n_votes:
        expected = (expected * n_votes + 0.5) / (n_votes + 1)
    assert expit([log_odds(row) for row in UNSEEN]) == pytest.approx(expected)


def test_a_forest_that_leads_in_circles_still_ends():
    parameters = KINDS["forest"].fit(FEATURES, LABELS)
    parameters["children"] = np.roll(np.indices(parameters["children"].shape)[0], 1, axis=0)
    assert np.isfinite(KINDS["forest"].load(parameters, 5)(UNSEEN[0]))


@pytest.mark.parametrize("name", ["children", "feature", "share"])
@pytest.mark.parametrize("value", [-1, 10**6])
def test_a_forest_that_leads_nowhere_is_refused_at_loading(name, value):
    parameters = KINDS["forest"].fit(FEATURES[:10], LABELS[:10])
    parameters[name][-1] = value
    with pytest.raises(ValueError, match="malformed"):
        KINDS["forest"].load(parameters, 5)
