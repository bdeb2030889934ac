"""How often calibration flags simulated muscle and eye artifacts that are added to real EEG."""

import argparse
import logging
import os
import sys
from collections import defaultdict
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from accuracy import artifacts, cohorts

from online_bci import calibrate
from online_bci.decoders.riemann.discriminant import electrode_distances_m

# Each kind's waves, the electrodes near which it may arise, and its sizes in microvolts.
KINDS = {
    "muscle": (
        [partial(artifacts.jaw, low_hz=low_hz) for low_hz in (15, 20, 30)],
        ["T7", "T8", "FT9", "FT10", "Iz"],
        (4, 12, 40),
    ),
    "eyes": ([artifacts.blinks, artifacts.glance], ["Fpz", "AF7", "AF8"], (20, 60, 180)),
}
FALL_OFF_M = 0.03  # an artifact has half its size this far from its source
LIFT = 0.15


def gains_uv(channels, source: str, size_uv: float) -> dict[str, float]:
    """The artifact's size on each channel; `size_uv` on the one nearest its source."""
    distances_m = electrode_distances_m(channels, [source])[:, 0]
    gains = np.nan_to_num(1 / (1 + (distances_m / FALL_OFF_M) ** 2))
    return dict(zip(channels, size_uv * gains / gains.max(), strict=True))


def cases(person: cohorts.Person, rng: np.random.Generator):
    """Each case's row and kind, and whether it was flagged. Models at chance are left out."""
    clean = person.read(person.calibration)
    fit = partial(calibrate, decoder="auto", channels=person.channels)
    plain = fit(clean)
    shuffled = [artifacts.shuffled(each, seed) for seed, each in enumerate(clean)]
    setups = {
        "shuffled labels, artifact follows the cue": (shuffled, shuffled),
        "imagery, artifact follows the cue": (clean, clean),
        "imagery, artifact ignores the cue": (clean, shuffled),
    }
    for (row, (recordings, cued_by)), kind in product(setups.items(), KINDS):
        waves, sources, sizes_uv = KINDS[kind]
        for size_uv in sizes_uv:
            wave, label = rng.choice(waves), rng.choice(plain.classes)
            gains = gains_uv(plain.channels, rng.choice(sources), size_uv)
            pairs = zip(recordings, cued_by, strict=True)
            model = fit([artifacts.adding(each, wave, label, gains, cues) for each, cues in pairs])
            note = ""
            if recordings is cued_by is clean:
                lifted = model.scores["cv_kappa"] - plain.scores["cv_kappa"] >= LIFT
                note = f", kappa lifted by {'at least' if lifted else 'under'} {LIFT}"
            if model.above_chance:
                yield row + note, kind, bool(model.scores["confounds"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, default=os.environ.get("ONLINE_BCI_DATA"), help="or ONLINE_BCI_DATA")
    add("--cohorts", nargs="+", choices=cohorts.COHORTS, default=["grasp", "four-class"])
    args = parser.parse_args()
    if not args.data:
        parser.error("name the folder of recordings with --data or ONLINE_BCI_DATA")
    logging.basicConfig(level=logging.ERROR)
    people = [person for name in args.cohorts for person in cohorts.COHORTS[name](args.data)]
    if not people:
        sys.exit(f"{args.data}: has no files of these cohorts; see docs/accuracy.md")
    flags, rng = defaultdict(list), np.random.default_rng(0)
    for person in people:
        print(person.name, file=sys.stderr)
        for row, kind, flagged in cases(person, rng):
            flags[row, kind].append(flagged)
    print(f"Flagged, of the `auto` models above chance ({len(people)} people)")
    for (row, kind), found in sorted(flags.items()):
        print(f"  {row:66} {kind:7}{sum(found):3} of {len(found)}")


if __name__ == "__main__":
    main()
