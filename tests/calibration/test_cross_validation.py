"""The folds: what they see, and the scale of their scores."""

import threading
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from online_bci.calibration.cross_validation import fit_and_validate, fold_of_hops
from online_bci.calibration.preparation import prepare
from online_bci.calibration.sources import no_progress
from online_bci.decoders.protocol import DecoderSettings
from online_bci.decoders.registry import method_named
from online_bci.recordings.simulator import simulate_session


@pytest.fixture(scope="module")
def prepared():
    classes = ("left_hand", "right_hand")
    small = {"trials_per_class": 12, "rate_hz": 100.0, "n_eeg": 5, "block_s": 0}
    return prepare([simulate_session(classes=classes, **small)])


def validated(method, prepared, **changes):
    tape = replace(prepared.training.tape, cache={})
    training = replace(prepared.training, tape=tape, **changes)
    fit_eog = prepared.eog_fitter.correction
    return fit_and_validate(method, DecoderSettings(), training, fit_eog, no_progress)


class Constant:
    every = 1

    def __init__(self, parameters, layout):
        self._scores = parameters["scores"]

    def restart(self):
        pass

    def feed(self, hop):
        pass

    def scores(self, window, learn_s):
        return self._scores


def test_a_users_decoder_is_fitted_on_the_other_folds_and_in_the_callers_thread(prepared):
    fitted, whole = [], prepared.training

    def fit(training, settings):
        assert threading.current_thread() is threading.main_thread()
        fitted.append(training)
        seen = np.isin(np.unique(whole.folds), training.folds)
        return {"scores": seen.astype(float)[:2] + np.array([0, 1e-3])}

    _, scores = validated(SimpleNamespace(fit=fit, load=Constant), prepared)
    final, *folds = fitted
    assert len(final.cues) == len(whole.cues)
    for fold, training in zip(np.unique(whole.folds), folds, strict=True):
        assert fold not in fold_of_hops(whole)[training.owned_hops()]
        assert not np.array_equal(training.layout.correction, whole.layout.correction)
    for fold in 0, 1:  # each is scored by the decoder that has not seen it
        own = scores[whole.subset(whole.folds == fold).owned_hops()]
        assert (own.argmin(axis=1) == fold).all()


def test_the_folds_scores_come_on_the_final_decoders_scale(prepared):
    def fit(training, settings):
        return {"scores": np.array([1.0, -1.0]) * (24 / len(training.cues)) ** 8}

    _, scores = validated(SimpleNamespace(fit=fit, load=Constant), prepared)
    np.testing.assert_allclose(scores[prepared.training.owned_hops(), 0], 1.0)


@pytest.mark.parametrize("name", ["fbcsp", "auto"])
def test_threads_give_the_same_scores_each_time_and_as_one_thread(name, prepared, monkeypatch):
    method = method_named(name)
    first = validated(method, prepared)
    np.testing.assert_equal(validated(method, prepared), first)
    monkeypatch.setattr(method, "THREAD_SAFE", False)
    np.testing.assert_allclose(validated(method, prepared)[1], first[1], atol=1e-4)


@pytest.mark.parametrize("name", ["fbcsp", "auto"])
def test_a_folds_own_labels_change_none_of_its_decisions(name, prepared):
    training, method = prepared.training, method_named(name)
    held = training.folds == 1
    flipped = np.where(held, 1 - training.labels, training.labels)
    before, after = (validated(method, prepared, labels=y)[1] for y in (training.labels, flipped))
    hops = training.subset(held).owned_hops()
    # Only the scale may differ: the final decoder sets one factor on all of a fold's scores.
    before, after = (each[hops] / each[hops].std() for each in (before, after))
    np.testing.assert_allclose(before, after, equal_nan=False)
