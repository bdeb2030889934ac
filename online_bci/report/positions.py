"""Where named electrodes lie on a head seen from above."""

from collections.abc import Iterable
from functools import cache

import numpy as np


def scalp_positions(names: Iterable[str]) -> dict[str, tuple[float, float]]:
    """10-05 positions of the known `names`: +x is right, +y the nose, the head's radius 1."""
    known = _ten_five()
    return {name: known[name.casefold()] for name in names if name.casefold() in known}


@cache
def _ten_five() -> dict[str, tuple[float, float]]:
    from mne.channels import get_builtin_montages, make_standard_montage

    system = "spherical_1005" if "spherical_1005" in get_builtin_montages() else "standard_1005"
    places = make_standard_montage(system).get_positions()["ch_pos"]
    centre = np.mean([places[name] for name in ("T9", "T10")], axis=0)
    x, y, z = (np.array(list(places.values())) - centre).T
    radius, angle = np.arctan2(np.hypot(x, y), z) / (np.pi / 2), np.arctan2(y, x)
    flat = zip((radius * np.cos(angle)).tolist(), (radius * np.sin(angle)).tolist(), strict=True)
    return dict(zip(map(str.casefold, places), flat, strict=True))
