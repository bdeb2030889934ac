"""How well `train --from` decodes while it learns, and a refit's time. See docs/accuracy.md."""

import argparse
import logging
import os
import tempfile
import time
from dataclasses import replace
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does
os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
from accuracy.cohorts import COHORTS
from accuracy.days import recalibrate

from online_bci import calibrate, load_model, save_model
from online_bci.calibration.evaluate import frames_of
from online_bci.calibration.memory import unpacked
from online_bci.calibration.scores import kappa
from online_bci.decoders.training import SCORED_ENDS_S
from online_bci.recordings.simulator import simulate_session
from online_bci.training.learner import refit
from online_bci.training.recorded_source import RecordedSource
from online_bci.training.sitting import SittingSettings

PARTS = ("refit", "grasp", "days", "shuffled")


def decisions(recordings, frames_for) -> tuple[np.ndarray, np.ndarray]:
    """Each trial's class, and trials × the labels of the newest frames at the scored times."""
    cued, decided = [], []
    for recording in recordings:
        frames = list(frames_for(recording))
        times = [frame.time for frame in frames]
        for cue in recording.cues:
            if cue.label and not cue.rejected:
                ends_s = cue.sample / recording.rate_hz + np.array(SCORED_ENDS_S) + 1e-9
                cued.append(cue.label)
                newest = np.searchsorted(times, ends_s, "right") - 1
                decided.append([frames[index].label or "" for index in newest])
    return np.array(cued), np.array(decided)


def mean_kappa(cued, decided, trials=slice(None)) -> float:
    return float(np.mean([kappa(cued[trials], column) for column in decided[trials].T]))


def learning(recordings, start=None):
    return decisions(recordings, RecordedSource(recordings, SittingSettings(), start).frames)


def from_nothing(person) -> list[float]:
    found = learning(person.read(person.calibration + person.test))
    return [mean_kappa(*found, trials) for trials in (slice(12, 40), slice(40, 80), slice(80, 160))]


def next_days(person) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "start.bci"
        save_model(calibrate(person.read(person.calibration), decoder="auto"), path)
        start = load_model(path)
    later = person.read(person.test)
    frozen = mean_kappa(*decisions(later, lambda recording: frames_of(start, recording)))
    return [frozen, mean_kappa(*learning(later, start))]


def shuffled(person) -> list[float]:
    name = list(person.name.encode())
    return [shuffled_once(person, seed) for seed in (name, [1, *name])]


def shuffled_once(person, seed) -> float:
    rng, recordings = np.random.default_rng(seed), []
    for recording in person.read(person.calibration):
        labels = rng.permutation([cue.label for cue in recording.cues]).tolist()
        cues = [replace(c, label=label) for c, label in zip(recording.cues, labels, strict=True)]
        recordings.append(replace(recording, cues=tuple(cues)))
    return mean_kappa(*learning(recordings), slice(12, None))


def table(headings, measure, people) -> None:
    print(f"\n| person | {' | '.join(headings)} |\n|{' --- |' * (len(headings) + 1)}")
    rows = []
    for person in people:
        rows.append(measure(person))
        print(f"| {person.name} | {' | '.join(f'{x:.2f}' for x in rows[-1])} |", flush=True)
    print(f"| mean | {' | '.join(f'{x:.3f}' for x in np.mean(rows, axis=0))} |", flush=True)


def time_refit() -> None:
    session = simulate_session(classes=("left_hand", "right_hand"), trials_per_class=50)
    model = calibrate(session, decoder="auto")
    memory, times_s = unpacked(model), []
    for each in (memory, memory, memory, replace(memory, held_out=None)):
        started = time.process_time()
        refit(each, model.classes, model.eog_mode, 1.0)
        times_s.append(time.process_time() - started)
    print(
        f"A refit on {len(memory.cues)} simulated trials of {len(model.eeg)} channels: "
        f"{np.median(times_s[:-1]):.1f} s of CPU time; cross-validated, {times_s[-1]:.1f} s",
        flush=True,
    )


def time_last_fit() -> None:
    classes = ("left_hand", "right_hand")
    morning = simulate_session(classes=classes, trials_per_class=6, runs=1, session=1, day=1)
    for n_trials in (80, 160):
        session = simulate_session(classes=classes, trials_per_class=n_trials // 2)
        model = calibrate(session, decoder="auto")
        took_s = np.median([recalibrate(model, [morning])[1] for _ in range(3)])
        print(f"A recalibration's last fit, for a model of {n_trials} trials: {took_s:.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, default=os.environ.get("ONLINE_BCI_DATA"), help="or ONLINE_BCI_DATA")
    add("--parts", nargs="+", choices=PARTS, default=PARTS)
    args = parser.parse_args()
    if not args.data and set(args.parts) != {"refit"}:
        parser.error("name the folder of recordings with --data or ONLINE_BCI_DATA")
    logging.basicConfig(level=logging.ERROR)
    if "refit" in args.parts:
        time_refit()
        time_last_fit()
    if "grasp" in args.parts:
        table(["trials 13-40", "41-80", "81-160"], from_nothing, COHORTS["grasp"](args.data))
    if "days" in args.parts:
        table(["frozen", "--start"], next_days, COHORTS["days"](args.data))
    if "shuffled" in args.parts:
        table(["shuffled labels", "shuffled anew"], shuffled, COHORTS["grasp"](args.data))


if __name__ == "__main__":
    main()
