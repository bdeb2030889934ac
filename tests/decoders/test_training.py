"""The fast paths through a tape, compared with playing it hop by hop as the engine does."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from online_bci.decoders.fbcsp import FoldedDecoder
from online_bci.decoders.protocol import DecoderSettings
from online_bci.decoders.registry import method_named
from online_bci.decoders.riemann.adaptive import AdaptiveDecoder
from online_bci.decoders.riemann.classifiers import FoldedClassifier
from online_bci.decoders.training import Tape, Training
from online_bci.dsp.design import butterworth_bank
from online_bci.dsp.window import BandWindow, Layout, Window

BANK = butterworth_bank([(7.0, 11.0), (18.0, 28.0)], 100.0, 2)


def noise_training(seed=0, refit_eog=False):
    """Twelve trials of 6 s on 4 EEG channels and an EOG channel, with two breaks."""
    rng, n_hops = np.random.default_rng(seed), 720
    age = np.concatenate([np.arange(length) for length in (180, 360, 180)])
    correction = np.vstack([np.eye(4), rng.standard_normal(4)])
    layout = Layout(100.0, ("C3", "Cz", "C4", "Pz"), ("a", "b"), correction, refit_eog)
    tape = Tape(10 * rng.standard_normal((n_hops, 10, 5)), age, age >= layout.window_hops)
    starts, order = np.arange(0, n_hops, 60), np.arange(12)
    spans = np.column_stack([starts, starts + 60])
    return Training(layout, tape, starts * 10, order % 2, np.full(12, 4.0), spans, order // 4)


@given(st.integers(0, 2**32 - 1), st.integers(1, 80), st.booleans())
def test_covariances_are_those_of_the_live_filters(seed, count, refit_eog):
    training = noise_training(seed, refit_eog)
    hops = np.unique(np.random.default_rng(seed).choice(training.owned_hops(), count))
    bands = BandWindow(BANK, training.layout)
    played = [bands.covariances(window.correction()) for window in training.play(hops, bands)]
    training.covariances(BANK, hops[::2])  # half of them then come from the cache
    np.testing.assert_allclose(training.covariances(BANK, hops), played, atol=1e-4)


def hop_by_hop(decoder):
    return SimpleNamespace(restart=decoder.restart, feed=decoder.feed, scores=decoder.scores)


def in_full(parameters, layout):
    return AdaptiveDecoder(FoldedClassifier(parameters), parameters, layout)


@pytest.mark.parametrize(("name", "load"), [("fbcsp", FoldedDecoder), ("auto", in_full)])
def test_scores_of_pieces_are_the_live_scores(name, load):
    training = noise_training()
    parameters, hops = method_named(name).fit(training, DecoderSettings()), training.owned_hops(3)
    quick, live = (load(parameters, training.layout) for _ in range(2))
    np.testing.assert_allclose(
        training.decode(quick, hops), training.decode(hop_by_hop(live), hops), atol=1e-3
    )


def test_scoring_ahead_counts_the_newest_hop_and_a_loud_one_in_full():
    training, method = noise_training(), method_named("auto")
    parameters, hops = method.fit(training, DecoderSettings()), training.owned_hops()

    def both(hops):
        decoders = (load(parameters, training.layout) for load in (method.load, in_full))
        return [training.decode(hop_by_hop(each), hops, adapt=False) for each in decoders]

    ahead, full = both(hops)
    assert np.abs(ahead - full).mean() < 0.2 * np.abs(np.diff(full, axis=0)).mean()
    before, _ = both(hops[:1])
    training.tape.hops[hops[0], -1] += 5
    assert np.abs(both(hops[:1])[0] - before).min() > 1e-6
    training.tape.hops[hops[0]] *= 100
    np.testing.assert_allclose(*both(hops[:1]))


@pytest.mark.parametrize("refit_eog", [False, True])
def test_preparing_for_a_hop_changes_no_score(refit_eog):
    training, method = noise_training(refit_eog=refit_eog), method_named("auto")
    parameters, rng = method.fit(training, DecoderSettings()), np.random.default_rng(0)
    lazy, eager = (method.load(parameters, training.layout) for _ in range(2))
    window = Window(training.layout)
    for count, hop in enumerate(training.tape.hops[:120]):
        for listener in (window, lazy, eager):
            listener.feed(hop)
        if count == 50:
            lazy.restart()
            eager.restart()
        for _ in range(rng.integers(3)):
            eager.prepare()
        if count >= 20 and rng.random() < 0.7:
            np.testing.assert_array_equal(eager.scores(window, 0.1), lazy.scores(window, 0.1))


@pytest.mark.parametrize("name", ["riemann", "auto"])
def test_equal_weights_change_nothing_and_heavy_trials_decide(name):
    training, method = noise_training(), method_named(name)
    late = training.folds > 0
    # Each class has a loud channel, and the first four trials have them the other way round.
    for (start, stop), loud in zip(training.spans, training.labels ^ late, strict=True):
        training.tape.hops[start:stop, :, 2 * loud] *= 3
    hops, trials = training.windows()

    def scores(weights):
        parameters = method.fit(replace(training, weights=weights), DecoderSettings())
        return training.decode(method.load(parameters, training.layout), hops, adapt=False)

    np.testing.assert_allclose(scores(np.full(12, 7.0)), scores(None), atol=1e-6)
    for heavy in late, ~late:
        right = scores(np.where(heavy, 1.0, 0.02)).argmax(axis=1) == training.labels[trials]
        np.testing.assert_array_equal(right, heavy[trials])
