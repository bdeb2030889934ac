"""A base for decoders that read only the engine's window, and a check of stored arrays' shapes."""

import math
from typing import Any

from numpy.typing import NDArray

from online_bci.arrays import Floats
from online_bci.decoders.protocol import Parameters
from online_bci.dsp.window import Layout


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
