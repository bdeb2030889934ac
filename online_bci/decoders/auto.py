"""`--decoder auto`: `riemann`, blended with CSP on the same bands and windows."""

import numpy as np

from online_bci.decoders import released_auto
from online_bci.decoders.protocol import Decoder, DecoderSettings, Parameters
from online_bci.decoders.riemann import method as riemann
from online_bci.decoders.riemann.adaptive import fit_adaptive
from online_bci.decoders.training import Training
from online_bci.dsp.window import Layout

THREAD_SAFE = True
# Shares chosen for each person by cross-validation did no better, at three times the cost.
_CSP_SHARE = 0.25


def fit(training: Training, settings: DecoderSettings) -> Parameters:
    return fit_adaptive(training, _CSP_SHARE) | {"csp_share": np.array(_CSP_SHARE)}


def load(parameters: Parameters, layout: Layout) -> Decoder:
    if "shares" in parameters:
        return released_auto.Blend(parameters, layout)
    return riemann.load(parameters, layout)


def describe(parameters: Parameters, layout: Layout) -> dict[str, str]:
    if "shares" in parameters:
        return released_auto.describe(parameters, layout)
    share = float(parameters["csp_share"])
    blend = f"riemann {1 - share:.0%}, band-csp {share:.0%}"
    return {"Blend": blend} | riemann.describe(parameters, layout)
