"""Each hemisphere's independent sources, sorted by their likeness to a motor rhythm."""

import re
from collections.abc import Sequence

import numpy as np

from online_bci.arrays import Floats
from online_bci.decoders.ica import fast_ica, sobi
from online_bci.decoders.protocol import Ica

MAX_A_SIDE = 14  # the eight lateral and six midline electrodes of the usual 22

# How far each row of the 10–10 system lies from the central one.
_ROWS = {"C": 0, "T": 0, "FC": 1, "FT": 1, "CP": 1, "TP": 1, "F": 2, "P": 2}
_ROWS |= {"AF": 3, "PO": 3, "FP": 4, "O": 4, "I": 5, "N": 5}
_ELECTRODE = re.compile(f"({'|'.join(_ROWS)})(Z|10|[1-9])")
_SPECTRUM_HZ = (1.0, 40.0)
_RHYTHMS = ((10.5, 2.0, 1.0), (20.0, 4.0, 0.5))  # mu and beta: centre and SD in Hz, and height


def hemispheres(names: Sequence[str]) -> list[list[int]]:
    """The channels of the left and the right side. The midline belongs to both.

    Of named electrodes, a side takes those nearest to the hand area. Channels whose place is
    unknown are all taken: the first half on the left.
    """
    placed: tuple[list[tuple[int, int]], ...] = ([], [])
    unknown = []
    for channel, name in enumerate(names):
        if not (match := _ELECTRODE.fullmatch(name.upper())):
            unknown.append(channel)
            continue
        number = 0 if match[2] == "Z" else int(match[2])
        column = (number + 1) // 2  # 0 on the midline, 2 at C3 and C4
        # Electrodes between the hand area and the midline rank before more lateral ones.
        distance = _ROWS[match[1]] ** 2 + (2 * (column - 2) ** 2 if column > 2 else 2 - column)
        for side in (0, 1) if number == 0 else (1 - number % 2,):
            placed[side].append((distance, channel))
    half = (len(unknown) + 1) // 2
    return [
        sorted([channel for _, channel in sorted(side)[:MAX_A_SIDE]] + others)
        for side, others in zip(placed, (unknown[:half], unknown[half:]), strict=True)
    ]


def sorted_unmixing(epochs: Floats, channels: list[int], rate_hz: float, ica: Ica) -> Floats:
    """All channels × the sources of `channels`, from windows × samples × all channels."""
    if not channels:
        return np.zeros((epochs.shape[2], 0))
    side = epochs[:, :, channels]
    unmixing = fast_ica(side) if ica == "fastica" else sobi(side, rate_hz)
    order = np.argsort(-motor_likeness(side @ unmixing, rate_hz), kind="stable")[:MAX_A_SIDE]
    full = np.zeros((epochs.shape[2], len(order)))
    full[channels] = unmixing[:, order]
    return full


def motor_likeness(sources: Floats, rate_hz: float) -> Floats:
    """The correlation of each source's mean amplitude spectrum with a mu and beta template."""
    n_samples = sources.shape[1]
    hz = np.fft.rfftfreq(n_samples, 1 / rate_hz)
    inside = (hz >= _SPECTRUM_HZ[0]) & (hz <= _SPECTRUM_HZ[1])
    spectra = np.abs(np.fft.rfft(sources.mT * np.hanning(n_samples))).mean(axis=0)
    template = np.sum([top * np.exp(-0.5 * ((hz - at) / sd) ** 2) for at, sd, top in _RHYTHMS], 0)
    likeness: Floats = np.corrcoef(template[inside], spectra[:, inside])[0, 1:]
    return likeness
