import numpy as np
import pytest
from sklearn.svm import SVC

from online_bci.decoders.svm import Svm, fit_svm


@pytest.mark.parametrize("n_classes", [2, 3, 5])
def test_equals_scikit_learn(n_classes):
    rng = np.random.default_rng(0)
    labels = rng.integers(n_classes, size=90)
    features, unseen = rng.normal(size=(90, 6)) + np.eye(6)[labels], rng.normal(size=(30, 6))
    parameters = fit_svm(features, labels)
    svm = Svm(parameters, 6, n_classes * (n_classes - 1) // 2)
    reference = SVC(
        gamma=float(parameters["gamma"]), class_weight="balanced", decision_function_shape="ovo"
    )
    expected = reference.fit(features, labels).decision_function(unseen)
    expected = expected[:, None] if n_classes == 2 else -expected
    assert np.array([svm(row) for row in unseen]) == pytest.approx(expected)
    assert svm(2 * np.eye(6)[1])[0] > 0 > svm(2 * np.eye(6)[0])[0]
