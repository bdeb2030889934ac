"""`--decoder fbcsp`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from online_bci.arrays import Floats
from online_bci.decoders.fbcsp.fitting import fit_fbcsp
from online_bci.decoders.fbcsp.inference import FoldedDecoder, RefittingDecoder
from online_bci.decoders.protocol import Decoder, DecoderSettings, Multiclass, Parameters, Selector
from online_bci.decoders.training import Training
from online_bci.dsp.window import Layout

THREAD_SAFE = True
BANDS_HZ = tuple((float(low), low + 4.0) for low in range(4, 40, 4))


@dataclass(frozen=True, eq=False)
class Component:
    """A feature in use."""

    contrast: str  # the classes that it tells apart
    band_hz: tuple[float, float]
    pattern: Floats  # how its source shows on each EEG channel


def fit(training: Training, settings: DecoderSettings) -> Parameters:
    return fit_bands(training, BANDS_HZ, settings.multiclass, settings.selector)


def fit_bands(
    training: Training,
    bands_hz: Sequence[tuple[float, float]],
    multiclass: Multiclass,
    selector: Selector | None,
) -> Parameters:
    from online_bci.dsp.design import bands_below_nyquist, chebyshev_bank

    bands_hz = bands_below_nyquist(bands_hz, training.layout.rate_hz)
    bank = chebyshev_bank(bands_hz, training.layout.rate_hz)
    hops, trials = training.windows()
    held_out = (held[trials] for held in training.inner_folds())
    covariances, labels = training.covariances(bank, hops), training.labels[trials]
    fitted = fit_fbcsp(covariances, labels, multiclass, selector, held_out)
    return fitted | {"bank": bank, "bands_hz": np.array(bands_hz)}


def load(parameters: Parameters, layout: Layout) -> Decoder:
    return (RefittingDecoder if layout.refit_eog else FoldedDecoder)(parameters, layout)


def components(parameters: Parameters, layout: Layout) -> list[Component]:
    names = [_contrast_name(sides, layout.classes) for sides in parameters["contrasts"].tolist()]
    return [
        Component(
            names[parameters["contrast"][index]],
            tuple(parameters["bands_hz"][parameters["band"][index]].tolist()),
            parameters["patterns"][index, :, component],
        )
        for index, component in np.argwhere(parameters["chosen"])
    ]


def describe(parameters: Parameters, layout: Layout) -> dict[str, str]:
    bands: dict[str, dict[str, None]] = {}
    for component in components(parameters, layout):
        low, high = component.band_hz
        bands.setdefault(component.contrast, {})[f"{low:g}-{high:g}"] = None
    return {f"Bands, {contrast}": ", ".join(used) + " Hz" for contrast, used in bands.items()}


def _contrast_name(sides: list[int], classes: Sequence[str]) -> str:
    others = [name for name, side in zip(classes, sides, strict=True) if side < 0]
    against = "the others" if 1 < len(others) == len(classes) - 1 else " and ".join(others)
    return f"{classes[sides.index(1)]} against {against}"
