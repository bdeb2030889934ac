"""The report's sections on the signal, and on what the decoder found in it."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from online_bci.decoders.fbcsp.method import Component, components
from online_bci.decoders.registry import DECODERS
from online_bci.engine.model import Model
from online_bci.report import figures
from online_bci.report.markup import facts, section, shaded, table, tag, wrap
from online_bci.report.positions import scalp_positions
from online_bci.report.signals import Signals

_MOST_CONTRASTS = 12  # pair-wise decoding of many classes has hundreds
_FEWEST_PLACES = 3
_STRONGEST = 4


def learned_sections(model: Model, signals: Signals) -> list[str]:
    if DECODERS[model.decoder].module.startswith("fbcsp."):
        found = components(model.parameters, model.layout)
        bands = _bands(model, found)
        whose = "The patterns of the CSP features that the decoder uses."
    else:
        found = signals.csp_components()
        caption = f"What the {model.decoder} decoder chose, in its own terms."
        bands = section("Bands and features", caption, facts(model.describe()))
        whose = (
            f"For display only: these are not part of the {model.decoder} model, but were fitted "
            f"on this report's recordings, at {_band_name(signals.band_hz)} Hz."
        )
    return [bands, _patterns(model, found, whose), _power(signals), _eyes(model, signals)]


def _band_name(band_hz: Sequence[float]) -> str:
    return f"{band_hz[0]:g}–{band_hz[1]:g}"


def _bands(model: Model, found: Sequence[Component]) -> str:
    bands = [_band_name(band_hz) for band_hz in model.parameters["bands_hz"].tolist()]
    counts = Counter((each.contrast, _band_name(each.band_hz)) for each in found)
    most = max(counts.values())
    rows = [
        (name, [shaded(counts[name, band] or "", counts[name, band] / most) for band in bands])
        for name in dict.fromkeys(each.contrast for each in found)
    ]
    return section(
        "Bands chosen",
        "How many features the decoder takes from each band. Imagined movement usually shows in "
        "mu (8–12 Hz) and beta (16–28 Hz). A model that rests on the lowest or the highest bands "
        "alone may be reading the eyes or the muscles.",
        table("Hz", bands, rows),
    )


def _patterns(model: Model, found: Sequence[Component], whose: str) -> str:
    if not found:
        return section("CSP patterns", "Too few trials have good signal to fit patterns on.")
    places = scalp_positions(model.eeg)
    mapped = len(places) >= max(_FEWEST_PLACES, len(model.eeg) / 2)
    columns = [model.eeg.index(name) for name in places]
    contrasts = list(dict.fromkeys(each.contrast for each in found))
    html = []
    for contrast in contrasts[:_MOST_CONTRASTS]:
        items = []
        for each in (each for each in found if each.contrast == contrast):
            order = np.argsort(-np.abs(each.pattern))
            pattern = each.pattern / each.pattern[order[0]]  # its sign and size mean nothing
            band = f"{_band_name(each.band_hz)} Hz"
            strongest = ", ".join(f"{model.eeg[i]} ({pattern[i]:+.2f})" for i in order[:_STRONGEST])
            if mapped:
                xy = np.array(list(places.values()))
                picture = figures.scalp_map(pattern[columns], xy, f"Strongest at {strongest}")
                items.append(wrap("figure", picture, tag("figcaption", band)))
            else:
                items.append(tag("dt", band) + tag("dd", strongest))
        html += [
            tag("h3", contrast),
            wrap("div", *items, kind="maps") if mapped else wrap("dl", *items),
        ]
    if mapped:
        reading = (
            "Each head is seen from above, nose up; darker colour shows where the rhythm comes "
            "from. Expect the hands on the opposite side (C3, C4) and the feet in the middle (Cz)."
        )
        if unplaced := [name for name in model.eeg if name not in places]:
            reading += f" Left off the maps, for want of a position: {', '.join(unplaced)}."
    else:
        reading = (
            "Too few channels have known positions for scalp maps, so each pattern's strongest "
            "channels are listed. Channels with 10-20 names, such as C3, get maps."
        )
    if len(contrasts) > _MOST_CONTRASTS:
        reading += f" The first {_MOST_CONTRASTS} of {len(contrasts)} contrasts are shown."
    return section("CSP patterns", f"{whose} {reading}", *html)


def _power(signals: Signals) -> str:
    title, maps = "ERD/ERS maps", signals.power_maps()
    if maps is None:
        return section(title, "No trial has good signal from 2 s before its cue to its end.")
    return section(
        title,
        "How power changes from the 2 s before the cue. Blue is a drop (ERD) and red a rise (ERS). "
        "Imagining a hand should bring a blue band near 10 Hz, and often near 20 Hz, on the other "
        "side of the head. Rows that look alike are classes that are hard to tell apart.",
        figures.power_maps(maps),
    )


def _eyes(model: Model, signals: Signals) -> str:
    title, example = "EOG before and after", signals.eye_example()
    if not model.eog:
        return section(title, "EOG regression is off: this model uses no EOG channel.")
    if example is None:
        return section(title, "No stretch of good signal is long enough to show.")
    weights = "fixed weights" if model.eog_mode == "fixed" else "weights refitted on each window"
    return section(
        title,
        f"A stretch with much eye movement, on the channel that regression with {weights} changes "
        f"most: {example.eeg_name} goes from {example.before.std():.1f} to "
        f"{example.after.std():.1f} µV RMS. The eyes' swings should go, and the fast rhythms stay.",
        figures.eye_example(example),
    )
