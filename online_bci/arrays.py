"""Array types. A signal is float64 microvolts, samples × channels."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]


def all_true(flags: Bools) -> bool:
    """`flags.all()`, several times faster on a small array."""
    return 0 not in flags.tobytes()
