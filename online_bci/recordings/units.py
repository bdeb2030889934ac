"""Units of voltage, as files and amplifiers spell them."""

import re

_PREFIXES = {
    "": 1e6,
    "m": 1e3,
    "milli": 1e3,
    "u": 1.0,
    "μ": 1.0,  # casefold() turns the micro sign into this Greek mu
    "âμ": 1.0,  # its UTF-8 bytes read as Latin-1
    "mu": 1.0,
    "mc": 1.0,
    "micro": 1.0,
    "mikro": 1.0,
    "n": 1e-3,
    "nano": 1e-3,
}
# MNE-LSL gives the power of ten of a volt, as a number or by its name in the FIF format.
_POWERS = {"0": 1e6, "-3": 1e3, "-6": 1.0, "-9": 1e-3}


def microvolts_per(unit: str) -> float | None:
    """The microvolts in one `unit`, or None if it is no unit of voltage."""
    text = unit.strip().casefold()
    if power := re.fullmatch(r"(-?[0-9])(?:\.0*)?(?: \(fiff_unitm_\w+\))?", text):
        return _POWERS.get(power[1])
    volts = re.fullmatch(r"(.*?)v(?:olts?)?", re.sub(r"[\s_()\[\]-]", "", text))
    return _PREFIXES.get(volts[1]) if volts else None
