"""A pipeline of one's own, for --decoder pipeline.py:make. Copy this file and edit it."""

from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline


def make():
    return make_pipeline(Covariances("oas"), TangentSpace(), LogisticRegression(max_iter=1000))
