"""`--decoder csp`: the paper's baseline, which is FBCSP with one band and no selection."""

from online_bci.decoders.fbcsp import describe, fit_bands, load
from online_bci.decoders.protocol import DecoderSettings, Parameters
from online_bci.decoders.training import Training

__all__ = ["describe", "fit", "load"]

THREAD_SAFE = True
_BAND_HZ = (7.0, 35.0)


def fit(training: Training, settings: DecoderSettings) -> Parameters:
    return fit_bands(training, [_BAND_HZ], settings.multiclass, None)
