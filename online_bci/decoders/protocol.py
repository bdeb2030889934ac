"""What a decoding method must provide.

A method is a module with `fit`, `load` and `describe`, plus one line in `registry`. The daemon
imports that module, so whatever only fitting needs is imported inside `fit`.
"""

import math
from dataclasses import dataclass
from typing import Any, Literal, Protocol, TypeAlias

from numpy.typing import NDArray

from online_bci.arrays import Floats
from online_bci.decoders.training import Training
from online_bci.dsp.window import Layout, Window
from online_bci.errors import UserError

# All that fitting learns: numeric arrays under names of letters, digits, "_", "." and "-".
Parameters: TypeAlias = dict[str, NDArray[Any]]

Multiclass: TypeAlias = Literal["ovr", "pw", "dc"]
Selector: TypeAlias = Literal["mibif", "mirsr"]
Classifier: TypeAlias = Literal["lda", "svm", "knn", "forest"]
Ica: TypeAlias = Literal["fastica", "sobi"]
Network: TypeAlias = Literal["small", "paper"]


@dataclass(frozen=True)
class DecoderSettings:
    """The methods' options. The registry says which method reads which."""

    multiclass: Multiclass = "ovr"  # one-versus-rest, pair-wise, or divide-and-conquer
    selector: Selector = "mibif"
    classifier: Classifier = "lda"
    ica: Ica = "fastica"
    network: Network = "small"


class DecoderError(UserError):
    """A decoder has no scores for this window, and says why. The next window may do."""

    reason = "decoder_failed"  # for the frame


class Decoder(Protocol):
    """The inference half. The engine and cross-validation both drive it this way.

    Two optional methods shorten the live delay. Each may be called any number of times between two
    hops, or never, and must change no later score:

    - `prepare()` does the work that needs no new samples.
    - `rehearse(hop, window)` runs the arithmetic of `feed` and `scores` to warm the CPU's caches.
      It returns scores, which are thrown away, or None. It should take well under a millisecond.
    """

    every: int  # hops between two calls of `scores`; the last output is held in between

    def restart(self) -> None:
        """The signal was broken off: clear filter states, but keep what adaptation learned."""

    def feed(self, hop: Floats) -> None:
        """Take the next HOP × channels samples, as `Window` gets them. Keep no reference."""

    def scores(self, window: Window, learn_s: float) -> Floats:
        """One finite score a class, on the scale of log-probabilities; the highest decides.

        Called only once a whole window has been fed since the restart. `learn_s` is how many
        seconds of good signal this call stands for: adapt by that much, and not at all on 0.
        """


class Method(Protocol):
    """The module of a decoding method.

    With `THREAD_SAFE = True` in it, calibration fits two folds at a time.
    """

    def fit(self, training: Training, settings: DecoderSettings) -> Parameters:
        """Learn from `training`'s trials and from no other part of its tape."""

    def load(self, parameters: Parameters, layout: Layout) -> Decoder:
        """A fresh decoder, which must leave `parameters` unchanged."""

    def describe(self, parameters: Parameters, layout: Layout) -> dict[str, str]:
        """What was learned, as headings and lines for `calibrate` and `inspect`."""


class WindowDecoder:
    """A decoder with no state of its own, which computes at most once in `period_s`."""

    def __init__(self, layout: Layout, period_s: float) -> None:
        self.every = max(1, math.ceil(period_s / layout.hop_s - 1e-9))

    def restart(self) -> None:
        """There is nothing to clear."""

    def feed(self, hop: Floats) -> None:
        """The engine's window keeps all that is needed."""


def shaped(parameters: Parameters, name: str, *shape: int | range | None) -> NDArray[Any]:
    """The array called `name`, with its shape checked: each axis is a length, a range or None.

    Arrays come from a file, and wrong shapes could broadcast into wrong scores or a huge result.
    """
    array = parameters[name]
    fits = array.ndim == len(shape) and all(
        wanted is None or (length in wanted if isinstance(wanted, range) else length == wanted)
        for length, wanted in zip(array.shape, shape, strict=True)
    )
    if not fits or array.dtype.kind == "c":
        raise ValueError(f"{name} is misshapen")
    return array


def prefixed(parameters: Parameters, prefix: str) -> Parameters:
    """One set of parameters, named so that it can lie among others."""
    return {prefix + name: array for name, array in parameters.items()}


def part(parameters: Parameters, prefix: str) -> Parameters:
    """The inverse of `prefixed`; empty if there is no such set."""
    return {k.removeprefix(prefix): v for k, v in parameters.items() if k.startswith(prefix)}
