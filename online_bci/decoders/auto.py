"""`--decoder auto`: `riemann`, blended with CSP on the same bands and windows.

The two share their filters, covariances and adaptation, so the blend costs little more than
`riemann`. With `fbcsp` as a third candidate, none of 27 real recordings' models took it up.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from online_bci.arrays import Floats
from online_bci.decoders import fbcsp
from online_bci.decoders.protocol import Decoder, DecoderSettings, Parameters, part
from online_bci.decoders.riemann import adaptive
from online_bci.decoders.riemann.classifiers import csp_scores
from online_bci.decoders.training import Training
from online_bci.dsp.window import Layout, Window

THREAD_SAFE = True
# Shares chosen for each person by cross-validation did no better, at three times the cost.
_CSP_SHARE = 0.25


def fit(training: Training, settings: DecoderSettings) -> Parameters:
    return adaptive.fit_adaptive(training, _CSP_SHARE) | {"csp_share": np.array(_CSP_SHARE)}


def load(parameters: Parameters, layout: Layout) -> Decoder:
    if "shares" in parameters:
        return Blend(parameters, layout)
    return adaptive.load(parameters, layout)


def describe(parameters: Parameters, layout: Layout) -> dict[str, str]:
    if "shares" in parameters:
        return _describe_blend(parameters, layout)
    share = float(parameters["csp_share"])
    blend = f"riemann {1 - share:.0%}, band-csp {share:.0%}"
    return {"Blend": blend} | adaptive.describe(parameters, layout)


def _load_band_csp(parameters: Parameters, layout: Layout) -> Decoder:
    return adaptive.AdaptiveDecoder(partial(csp_scores, parameters), parameters, layout)


_CANDIDATES: dict[str, Callable[[Parameters, Layout], Decoder]] = {
    "riemann": adaptive.load,
    "band-csp": _load_band_csp,
    "fbcsp": fbcsp.load,
}


class Blend:
    """Runs the `auto` models of version 0.1.0, which blend up to three whole decoders."""

    def __init__(self, parameters: Parameters, layout: Layout) -> None:
        used = parameters["shares"] > 0
        self._decoders = [
            load(part(parameters, f"{name}."), layout)
            for (name, load), is_used in zip(_CANDIDATES.items(), used, strict=True)
            if is_used
        ]
        self._weights = (parameters["shares"] / parameters["scales"])[used]
        self.every = max(decoder.every for decoder in self._decoders)

    def restart(self) -> None:
        for decoder in self._decoders:
            decoder.restart()

    def prepare(self) -> None:
        for decoder in self._decoders:
            if prepare := getattr(decoder, "prepare", None):
                prepare()

    def feed(self, hop: Floats) -> None:
        for decoder in self._decoders:
            decoder.feed(hop)

    def scores(self, window: Window, learn_s: float) -> Floats:
        blend: Floats = self._weights.dot([d.scores(window, learn_s) for d in self._decoders])
        return blend


def _describe_blend(parameters: Parameters, layout: Layout) -> dict[str, str]:
    lines, n_trials = {}, int(parameters["n_trials"])
    rows = zip(_CANDIDATES, parameters["accuracies"], parameters["shares"], strict=True)
    for name, accuracy, share in rows:
        score = (
            f"{accuracy:.0%} right on {n_trials} held-out trials" if n_trials else "not compared"
        )
        use = f"{share:.0%} of the blend" if share else "left out"
        lines[f"Candidate {name}"] = f"{score}; {use}"
    if own := part(parameters, "riemann."):
        lines |= adaptive.describe(own, layout)
    return lines
