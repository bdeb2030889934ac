"""A decoder that a user wrote by the released manual goes on fitting, saving and decoding."""

import sys
import types

import numpy as np

from online_bci import Engine, calibrate, evaluate, load_model, save_model
from online_bci.decoders.registry import DECODERS, Entry


def fit(training, settings):
    hops, trials = training.windows()
    features, labels = np.log(training.epochs(hops).var(axis=1)), training.labels[trials]
    return {"means": np.stack([features[labels == k].mean(axis=0) for k in np.unique(labels)])}


class Nearest:
    every = 1

    def __init__(self, parameters, layout):
        self.means = parameters["means"]

    def restart(self):
        pass

    def feed(self, hop):
        assert len(hop) == 10

    def scores(self, window, learn_s):
        return -((np.log(window.eeg().var(axis=0)) - self.means) ** 2).sum(axis=1)


class FixedRule(Nearest):
    def __init__(self, parameters, layout):
        self.means = np.arange(len(layout.classes))[:, None] + np.zeros(len(layout.eeg))


def register(monkeypatch, fit, load):
    module = types.ModuleType("online_bci.decoders.users")
    module.fit, module.load = fit, load
    module.describe = lambda parameters, layout: {"Channels": str(len(layout.eeg))}
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setitem(DECODERS, "users", Entry("users"))


def test_a_decoder_that_learns_nothing_decodes(sessions, monkeypatch, tmp_path):
    register(monkeypatch, lambda training, settings: {}, FixedRule)
    save_model(calibrate(sessions[1], decoder="users"), tmp_path / "m.bci")
    frame = Engine(load_model(tmp_path / "m.bci")).push(sessions[0].signal[:1000])[-1]
    assert frame.status == "ok"
    assert frame.label in frame.probabilities


def test_a_decoder_with_only_the_released_protocol_works(sessions, monkeypatch, tmp_path):
    register(monkeypatch, fit, Nearest)
    save_model(calibrate(sessions[0], decoder="users"), tmp_path / "m.bci")
    model = load_model(tmp_path / "m.bci")
    assert model.describe() == {"Channels": "22"}
    assert evaluate(model, sessions[1])["max_kappa"] > 0.25  # measured: 0.33

    # So weak a decoder scores near luck, so see that its scores are what decides.
    given, scores = [], Nearest.scores
    monkeypatch.setattr(Nearest, "scores", lambda *args: given.append(scores(*args)) or given[-1])
    labels = [frame.label for frame in Engine(model).push(sessions[1].signal[-20_000:])[49:]]
    assert labels == [model.classes[each.argmax()] for each in given]
    assert len(set(labels)) > 1
