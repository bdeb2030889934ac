"""Estimators as users write them, sound and faulty. A daemon imports them as tests.estimators."""

import os
import threading
import time
from importlib import import_module
from pathlib import Path

import numpy as np
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

FAULT_FILE = "ONLINE_BCI_TEST_FAULT"  # the variable names a file, which names a fault


def tangent_space():
    return make_pipeline(Covariances("oas"), TangentSpace(), LogisticRegression())


def with_a_missing_module():
    return import_module("no_such_steps")


def log_power(epochs):
    return np.log(epochs.var(axis=2))


def _fault():
    path = Path(os.environ.get(FAULT_FILE, ""))
    return path.read_text("utf-8") if path.is_file() else ""


class Power(ClassifierMixin, BaseEstimator):
    """It takes `call_s` for a call, and has the fault that it is given or that the file names."""

    def __init__(self, fault="", call_s=0.0):
        self.fault, self.call_s = fault, call_s

    def fit(self, epochs, labels):
        self.inner_ = LogisticRegression().fit(log_power(epochs), labels)
        self.classes_ = self.inner_.classes_
        return self

    def predict_proba(self, epochs):
        time.sleep(self.call_s)
        while _fault() == "hangs":
            time.sleep(0.01)
        given = self.inner_.predict_proba(log_power(epochs))
        match self.fault or _fault():
            case "raises":
                raise RuntimeError("out of \x1b[2Jorder")
            case "exits":
                raise SystemExit
            case "nan":
                return given * np.nan
            case "one column":
                return given[:, 0]
            case "logarithms":
                return np.log(given)
            case "never returns":
                threading.Event().wait()
        return given
