"""`--decoder auto`: a blend of decoders, weighted by how each does on held-out trials.

The comparison runs inside `fit`, on only the trials that it is given. Calibration's own
cross-validation repeats all of it in every fold, so the choice cannot inflate the reported score.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from online_bci.arrays import Floats
from online_bci.decoders.fbcsp import method as fbcsp
from online_bci.decoders.protocol import Decoder, DecoderSettings, Parameters, part, prefixed
from online_bci.decoders.riemann import band_csp
from online_bci.decoders.riemann import method as riemann
from online_bci.decoders.riemann.adaptive import AdaptiveDecoder, fit_adaptive
from online_bci.decoders.training import Training
from online_bci.dsp.window import Layout, Window


@dataclass(frozen=True)
class Candidate:
    fit: Callable[[Training, DecoderSettings], Parameters]
    load: Callable[[Parameters, Layout], Decoder]
    prior: float  # its share of the blend when the trials favour none


CANDIDATES = {
    "riemann": Candidate(riemann.fit, riemann.load, 0.7),
    "band-csp": Candidate(
        lambda training, _: fit_adaptive(band_csp, training),
        partial(AdaptiveDecoder, band_csp),
        0.27,
    ),
    "fbcsp": Candidate(fbcsp.fit, fbcsp.load, 0.03),
}
_FOLDS = 3
_ENDS_S = (2.5, 3.25, 4.0)
_VARIANCE = 0.15  # of the difference between two candidates' accuracies on one trial
_LEAST_SHARE = 0.1  # a candidate with less is not worth its cost


def fit(training: Training, settings: DecoderSettings) -> Parameters:
    accuracies, scales, n_trials = _compare(training, settings)
    shares = blend_shares(accuracies, n_trials)
    parameters: Parameters = {
        "accuracies": accuracies,
        "n_trials": np.array(n_trials),
        "shares": shares,
        "scales": scales,
    }
    for (name, candidate), share in zip(CANDIDATES.items(), shares, strict=True):
        if share:
            parameters |= prefixed(candidate.fit(training, settings), f"{name}.")
    return parameters


def blend_shares(accuracies: Floats, n_trials: int) -> Floats:
    """Each prior times the likelihood that its candidate trails the best by luck alone."""
    priors = np.array([candidate.prior for candidate in CANDIDATES.values()])
    behind = accuracies.max() - accuracies
    shares: Floats = priors * np.exp(-n_trials * behind**2 / (2 * _VARIANCE))
    shares[shares < _LEAST_SHARE * shares.sum()] = 0.0
    return shares / float(shares.sum())


def _compare(training: Training, settings: DecoderSettings) -> tuple[Floats, Floats, int]:
    """Each candidate's held-out accuracy and the usual size of its scores; the trials scored."""
    _, order = np.unique(training.folds, return_inverse=True)
    # Folds are neighbours in time, so joining them keeps runs whole and blocks contiguous.
    training = replace(training, folds=order * min(_FOLDS, order.max() + 1) // (order.max() + 1))
    scores, labels, n_trials = [], [], 0
    for held in training.inner_folds():
        hops, trials = training.subset(held).windows(_ENDS_S)
        fitted_on = training.subset(~held)
        decoders = [
            candidate.load(candidate.fit(fitted_on, settings), training.layout)
            for candidate in CANDIDATES.values()
        ]
        scores.append([training.decode(decoder, hops) for decoder in decoders])
        labels.append(training.labels[held][trials])
        n_trials += int(held.sum())
    if not n_trials:
        return np.zeros(len(CANDIDATES)), np.ones(len(CANDIDATES)), 0
    every = np.concatenate(scores, axis=1)
    accuracies = (every.argmax(axis=2) == np.concatenate(labels)).mean(axis=1)
    return accuracies, np.maximum(every.std(axis=2).mean(axis=1), 1e-9), n_trials


class Blend:
    def __init__(self, parameters: Parameters, layout: Layout) -> None:
        used = parameters["shares"] > 0
        self._decoders = [
            candidate.load(part(parameters, f"{name}."), layout)
            for (name, candidate), is_used in zip(CANDIDATES.items(), used, strict=True)
            if is_used
        ]
        self._weights = (parameters["shares"] / parameters["scales"])[used]
        self.every = max(decoder.every for decoder in self._decoders)

    def restart(self) -> None:
        for decoder in self._decoders:
            decoder.restart()

    def feed(self, hop: Floats) -> None:
        for decoder in self._decoders:
            decoder.feed(hop)

    def scores(self, window: Window, learn_s: float) -> Floats:
        blend: Floats = self._weights.dot([d.scores(window, learn_s) for d in self._decoders])
        return blend


def load(parameters: Parameters, layout: Layout) -> Decoder:
    return Blend(parameters, layout)


def describe(parameters: Parameters, layout: Layout) -> dict[str, str]:
    lines, n_trials = {}, int(parameters["n_trials"])
    rows = zip(CANDIDATES, parameters["accuracies"], parameters["shares"], strict=True)
    for name, accuracy, share in rows:
        score = (
            f"{accuracy:.0%} right on {n_trials} held-out trials" if n_trials else "not compared"
        )
        use = f"{share:.0%} of the blend" if share else "left out"
        lines[f"Candidate {name}"] = f"{score}; {use}"
    if own := part(parameters, "riemann."):
        lines |= riemann.describe(own, layout)
    return lines
