"""The estimator of format-3/estimator.bci. It uses only NumPy, so no library's update moves it."""

import numpy as np


class Nearest:
    def fit(self, epochs, labels):
        self.classes_ = np.unique(labels)
        powers = np.log(epochs.var(axis=2))
        self.means_ = np.stack([powers[labels == each].mean(axis=0) for each in self.classes_])
        return self

    def decision_function(self, epochs):
        return -((np.log(epochs.var(axis=2))[:, None] - self.means_) ** 2).sum(axis=2)
