"""Fitting a user's own estimator, as a `Method` like ours. docs/estimators.md is its manual.

It is fitted on one epoch a trial. So a search or an early stop inside it, which splits epochs as
it likes, cannot put one trial on both sides.
"""

import logging
import math
import re
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.signal import butter

from online_bci.arrays import Floats, Ints
from online_bci.decoders.estimator import (
    LONGEST_LIVE_CALL_S,
    Estimator,
    EstimatorDecoder,
    cause_of,
    describe,
)
from online_bci.decoders.protocol import DecoderSettings, Method, Parameters
from online_bci.decoders.registry import DECODERS, ESTIMATOR, method_named
from online_bci.decoders.training import Training
from online_bci.dsp.design import HUM_HZ, LOW_PASS_HZ
from online_bci.dsp.window import Layout
from online_bci.engine.model import Model
from online_bci.errors import UserError, printable

log = logging.getLogger(__name__)

USUAL_BAND_HZ = (8.0, 30.0)
_ORDER = 4  # of the Butterworth filter
_BUSY_SHARE = 0.5  # of the time, at most, so that a busier machine still keeps up
_MOST_STRIDE = 250  # hops
_TIMED_CALLS = 5
_QUICK_FIT_S = 2.0  # a sitting has a pause of about this long between two trials
_LONGEST_REPR = 600  # characters


class Fitted(dict[str, NDArray[Any]]):
    """The `Parameters` of one fit, with the fitted object beside them."""

    def __init__(self, parameters: Parameters, estimator: Estimator) -> None:
        super().__init__(parameters)
        self.estimator = estimator


class EstimatorMethod:
    """Fits clones of `estimator`. The first fit measures the stride, unless that is given."""

    def __init__(
        self,
        estimator: Estimator,
        band_hz: tuple[float, float],
        stride: int | None = None,
        *,
        known_quick: bool = False,
    ) -> None:
        self._estimator, self._band_hz, self._stride = estimator, band_hz, stride
        self._network = any(map(_is_network, _parts(estimator)))
        # A clone of a fitted network, or a copy of an object with no parameters to clone from,
        # knows the trials that it is about to be scored on.
        self._starts_afresh = hasattr(estimator, "get_params") and not self._network
        self._quickest_fit_s = 0.0 if known_quick else math.inf
        self._call_s = 0.0  # for one epoch

    def fit(self, training: Training, settings: DecoderSettings) -> Fitted:
        layout = training.layout
        bank = _band_pass(self._band_hz, layout.rate_hz)
        hops, trials = training.windows()
        epochs = training.band_epochs(bank, hops)
        estimator = self._fitted_on(epochs, training.labels[trials], len(layout.classes))
        parameters: Parameters = {
            "bank": bank,
            "band_hz": np.array(self._band_hz),
            "stride": np.array(1),
            "single_precision": np.array(self._network),
            "quick": np.array(self.quick),
        }
        decoder = EstimatorDecoder(estimator, parameters, layout)
        # These give the model an id of its own.
        parameters["outputs"] = decoder.scores_of_epochs(epochs[:_TIMED_CALLS])
        self._call_s = self._call_s or _time_of_a_call_s(decoder, epochs)
        self._stride = self._stride or _stride_for(self._call_s, layout)
        parameters["too_slow"] = np.array(self._call_s > LONGEST_LIVE_CALL_S)
        return Fitted(parameters | {"stride": np.array(self._stride)}, estimator)

    def load(self, parameters: Parameters, layout: Layout) -> EstimatorDecoder:
        assert isinstance(parameters, Fitted)
        return EstimatorDecoder(parameters.estimator, parameters, layout)

    def describe(self, parameters: Parameters, layout: Layout) -> dict[str, str]:
        return describe(parameters, layout)

    @property
    def quick(self) -> bool:
        """Whether a sitting can refit it. A first fit also pays for imports, so all fits count."""
        return self._starts_afresh and self._quickest_fit_s <= _QUICK_FIT_S

    def _fitted_on(self, epochs: Floats, labels: Ints, n_classes: int) -> Estimator:
        from sklearn.base import clone  # slow to load, and our own decoders need none of it

        given = np.array(epochs, np.float32 if self._network else np.float64, order="C")
        try:
            with _hushed():
                estimator, started = clone(self._estimator, safe=False), time.perf_counter()
                estimator.fit(given, labels.astype(np.int64))
        except (Exception, SystemExit) as error:  # foreign code can fail in any way
            raise UserError(
                f"the estimator cannot be fitted ({cause_of(error)}); it must be one that "
                "scikit-learn can clone, and take epochs × channels × samples, here "
                f"{epochs.shape}, with whole numbers as labels"
            ) from error
        self._quickest_fit_s = min(self._quickest_fit_s, time.perf_counter() - started)
        pairwise = any(
            getattr(part, "decision_function_shape", None) == "ovo" for part in _parts(estimator)
        )
        if pairwise and n_classes > 2 and not hasattr(estimator, "predict_proba"):
            raise UserError(
                "the estimator scores pairs of classes, where one score a class is expected; "
                "use decision_function_shape='ovr'"
            )
        return estimator


def method_of(model: Model) -> Method:
    """The method that fits `model`'s decoder anew, if that `is_quick`."""
    if model.decoder != ESTIMATOR:
        return method_named(model.decoder)
    low_hz, high_hz = model.parameters["band_hz"].tolist()
    stride = int(model.parameters["stride"])
    return EstimatorMethod(model.estimator, (low_hz, high_hz), stride, known_quick=True)


def is_quick(model: Model) -> bool:
    """Whether its decoder fits in the pause between two trials."""
    if model.decoder == ESTIMATOR:
        return bool(model.parameters["quick"])
    return DECODERS[model.decoder].quick


def keeps_estimator(model: Model) -> bool:
    """Whether a sitting renews all but the user's estimator."""
    return model.decoder == ESTIMATOR and not is_quick(model)


def settings_of(model: Model) -> DecoderSettings:
    return DecoderSettings() if model.decoder == ESTIMATOR else DecoderSettings(**model.settings)


def as_fields(parameters: Parameters) -> dict[str, Any]:
    """What a `Method` has fitted, as fields of `Model`."""
    estimator = parameters.estimator if isinstance(parameters, Fitted) else None
    return {"parameters": dict(parameters), "estimator": estimator}


def in_words(estimator: Estimator) -> str:
    """Its steps and settings, on one line."""
    words = re.sub(r" at 0x[0-9a-fA-F]+", "", " ".join(repr(estimator).split()))
    return printable(words)[:_LONGEST_REPR]


def checked_options(
    estimator: Estimator | None, band: Sequence[float] | None, stride: int | None
) -> tuple[tuple[float, float], int | None]:
    """The band's edges in Hz, and the stride. With no `estimator`, neither may be given."""
    if estimator is None and (band is not None or stride is not None):
        raise UserError(
            f"--{'stride' if band is None else 'band'} is only for your own estimator, as in "
            "--decoder MODULE:FACTORY; our decoders choose their own bands and stride"
        )
    try:
        low_hz, high_hz = map(float, USUAL_BAND_HZ if band is None else band)
    except (TypeError, ValueError):
        low_hz = high_hz = math.nan
    if isinstance(band, str) or not 0 <= low_hz < high_hz < math.inf:
        raise UserError(
            "the band is two frequencies in Hz, the lower first, as in --band 8,30 or band=(8, 30)"
        )
    if not (
        stride is None or (isinstance(stride, int | np.integer) and 1 <= stride <= _MOST_STRIDE)
    ):
        raise UserError(f"the stride is a whole number of hops, from 1 to {_MOST_STRIDE}")
    return (low_hz, high_hz), stride


def check_band_fits(band_hz: tuple[float, float], rate_hz: float) -> None:
    low_hz, high_hz = band_hz
    if high_hz >= rate_hz / 2:
        raise UserError(
            f"the band must end below {rate_hz / 2:g} Hz, half of the {rate_hz:g} Hz that the "
            f"model runs at, and not at {high_hz:g} Hz"
        )
    if high_hz > LOW_PASS_HZ and rate_hz / 2 > HUM_HZ:
        cause = f"the filter against mains hum passes nothing much above {LOW_PASS_HZ:g} Hz"
        if low_hz >= LOW_PASS_HZ:
            raise UserError(f"the band must start lower: {cause}")
        log.warning("The band ends sooner than at %g Hz: %s", high_hz, cause)


def _band_pass(band_hz: tuple[float, float], rate_hz: float) -> Floats:
    edges, kind = (band_hz, "bandpass") if band_hz[0] else (band_hz[1], "lowpass")
    bank: Floats = butter(_ORDER, edges, kind, fs=rate_hz, output="sos")[None]
    return bank


def _time_of_a_call_s(decoder: EstimatorDecoder, epochs: Floats) -> float:
    times_s = []
    for epoch in epochs[:_TIMED_CALLS]:
        started = time.perf_counter()
        decoder.scores_of_epochs(epoch[None])
        times_s.append(time.perf_counter() - started)
    return min(times_s)  # other programs only ever add to it


def _stride_for(call_s: float, layout: Layout) -> int:
    stride = max(1, math.ceil(call_s / (_BUSY_SHARE * layout.hop_s)))
    if stride > 1:
        log.warning(
            "The estimator takes %.0f ms for an epoch, too slow for a hop of %.0f ms, so it runs "
            "only every %d hops; --stride sets that",
            1e3 * call_s,
            1e3 * layout.hop_s,
            stride,
        )
    return stride


def _parts(estimator: Estimator) -> list[object]:
    """It, and the estimators and settings in it."""
    try:
        return [estimator, *estimator.get_params(deep=True).values()]
    except Exception:  # it has none, or cloning will tell what is wrong with them
        return [estimator]


def _is_network(part: object) -> bool:
    """Whether it is skorch's, as braindecode's are. PyTorch computes in single precision."""
    return any(kind.__module__.startswith("skorch.") for kind in type(part).__mro__)


@contextmanager
def _hushed() -> Iterator[None]:
    """What a fit prints goes to the error stream, less MNE's commentary on every fold."""
    with ExitStack() as stack:
        stack.enter_context(redirect_stdout(sys.stderr))
        if mne := sys.modules.get("mne"):
            stack.enter_context(mne.use_log_level("warning"))
        yield
