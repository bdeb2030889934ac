"""Decoding with a user's own scikit-learn estimator. `calibration/own_estimator.py` fits it.

The estimator gets epochs × channels × samples in microvolts: the engine's window, behind a causal
band-pass and the EOG regression. Its classes are the numbers 0, 1, ... of the layout's classes.
"""

import sys
from collections.abc import Callable, Iterable
from contextlib import redirect_stdout
from typing import Any, TypeAlias

import numpy as np

from online_bci.arrays import Floats
from online_bci.decoders.protocol import DecoderError, Parameters, shaped
from online_bci.decoders.training import Piece
from online_bci.dsp.filters import BlockFilter
from online_bci.dsp.window import BandWindow, Layout, Window
from online_bci.errors import printable

Estimator: TypeAlias = Any  # it has `fit`, and `predict_proba` or `decision_function`
# Runs one call of the estimator. The daemon's gives up on a call that hangs.
Runner: TypeAlias = Callable[[Callable[[], Floats]], Floats]

LONGEST_LIVE_CALL_S = 0.2  # subscribers take a pause of 0.25 s for a loss of signal
TOO_SLOW = (
    f"the estimator took over {LONGEST_LIVE_CALL_S:g} s for an epoch, so live commands will keep "
    "breaking off"
)

_LEAST_PROBABILITY = 1e-12  # forests and neighbours give exact zeros
_ROUNDING = 1e-3  # of a score in single precision, with room to spare
_LONGEST_CAUSE = 300  # characters


def aside(call: Callable[[], Floats]) -> Floats:
    """Run `call` with what it prints sent to the error stream, since the output may be JSON."""
    with redirect_stdout(sys.stderr):
        return call()


class EstimatorDecoder:
    """Raises DecoderError where the estimator raises, or gives anything but a number a class."""

    def __init__(
        self, estimator: Estimator, parameters: Parameters, layout: Layout, run: Runner = aside
    ) -> None:
        self.every = int(shaped(parameters, "stride"))
        self._estimator, self._layout, self._run = estimator, layout, run
        self._bank = shaped(parameters, "bank", 1, range(1, 17), 6)
        self._dtype = np.float32 if parameters["single_precision"] else np.float64
        self._band = BandWindow(self._bank, layout)

    def restart(self) -> None:
        self._band.restart()

    def feed(self, hop: Floats) -> None:
        self._band.feed(hop)

    def scores(self, window: Window, learn_s: float) -> Floats:
        epochs = window.correction().T @ self._band.samples().mT
        scores: Floats = self.scores_of_epochs(epochs)[0]
        return scores

    def scores_of_pieces(self, pieces: Iterable[Piece], learn_s: Floats) -> Floats:
        """Many epochs in a call, unless that changes their scores: live, each comes alone."""
        bank, rows = BlockFilter(self._bank), [np.empty((0, len(self._layout.classes)))]
        together: bool | None = None
        for piece in pieces:
            epochs = piece.epochs(bank, self._layout.correction)
            if together is None and len(epochs) > 1:
                ends = [0, -1]
                in_company, alone = self.scores_of_epochs(epochs)[ends], self._singly(epochs[ends])
                together = np.allclose(in_company, alone, rtol=_ROUNDING, atol=_ROUNDING)
            rows.append(self.scores_of_epochs(epochs) if together else self._singly(epochs))
        return np.concatenate(rows)

    def scores_of_epochs(self, epochs: Floats) -> Floats:
        """Epochs × classes, on the scale of log-probabilities."""
        own = np.array(epochs, self._dtype, order="C")  # the estimator may write to it
        return self._run(lambda: _scores(self._estimator, own, len(self._layout.classes)))

    def _singly(self, epochs: Floats) -> Floats:
        return np.concatenate([self.scores_of_epochs(epoch[None]) for epoch in epochs])


def _scores(estimator: Estimator, epochs: Any, n_classes: int) -> Floats:
    name = "predict_proba" if hasattr(estimator, "predict_proba") else "decision_function"
    try:
        given = np.asarray(getattr(estimator, name)(epochs), dtype=np.float64)
        classes = np.asarray(getattr(estimator, "classes_", range(n_classes))).tolist()
    except (Exception, SystemExit) as error:  # foreign code can fail in any way
        raise DecoderError(f"the estimator's {name} raised {cause_of(error)}") from error
    if name == "decision_function" and n_classes == 2 and given.size == len(epochs):
        given = given.reshape(-1, 1) * [-0.5, 0.5]
    if given.shape != (len(epochs), n_classes):
        raise DecoderError(
            f"the estimator's {name} gave the shape {given.shape}, where epochs × classes, "
            f"{(len(epochs), n_classes)}, is expected"
        )
    if not np.isfinite(given).all():
        raise DecoderError(f"the estimator's {name} gave NaN or infinity")
    if not isinstance(classes, list) or set(classes) != set(range(n_classes)):
        raise DecoderError(
            f"the estimator's classes_ are {printable(str(classes))[:_LONGEST_CAUSE]}, where the "
            f"labels that it was fitted on, 0 to {n_classes - 1}, are expected"
        )
    if name == "predict_proba":
        if given.min() < -_ROUNDING:
            raise DecoderError(
                "the estimator's predict_proba gave negative numbers, where probabilities are "
                "expected; other scores come from decision_function"
            )
        given = np.log(np.maximum(given, _LEAST_PROBABILITY))
    scores: Floats = given[:, np.argsort(classes)]
    return scores


def cause_of(error: BaseException) -> str:
    """A foreign error in one short line. A search's error has its cause at the end."""
    words = printable(" ".join(str(error).split())).rstrip(".")
    if len(words) > _LONGEST_CAUSE:
        words = f"{words[: _LONGEST_CAUSE // 3]} ... {words[-2 * _LONGEST_CAUSE // 3 :]}"
    return type(error).__name__ + f": {words}" * bool(words)


def describe(parameters: Parameters, layout: Layout) -> dict[str, str]:
    low_hz, high_hz = shaped(parameters, "band_hz", 2).tolist()
    stride = int(parameters["stride"])
    pace = "on every hop" if stride == 1 else f"only every {stride} hops"
    refits = "refit it" if parameters["quick"] else "renew all but the estimator"
    return {
        "Band": f"{low_hz:g} to {high_hz:g} Hz",
        "Stride": f"the estimator runs {pace} ({1e3 * stride * layout.hop_s:.0f} ms)",
        "Sittings": f"train and recalibrate {refits}",
    }
