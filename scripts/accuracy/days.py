"""Recalibration: on each pair of consecutive days, and on half a minute of true rest."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from accuracy import cohorts
from accuracy.measure import parse_decoder

from online_bci import Model, Recording, calibrate, evaluate, read_recording
from online_bci.recordings.channels import GRAZ_2A_EEG
from online_bci.recordings.recording import Block
from online_bci.training.learner import LearnerSettings
from online_bci.training.recorded_source import RecordedSource
from online_bci.training.segments import AFTER_TRIAL_S
from online_bci.training.sitting import SittingSettings

TRIALS_A_CLASS = 6
REST_S = 30.0


def pairs_of_days(data: Path) -> Iterator[tuple[str, list[Path], list[Path]]]:
    """Files are named PERSON_dayNNN_runNN."""
    people = defaultdict(lambda: defaultdict(list))
    for path in sorted([*data.glob("days/*_day*"), *data.glob("more-days/*_day*")]):
        person, day, _ = path.name.split("_", 2)
        people[person][int(day.removeprefix("day"))].append(path)
    for person, own in sorted(people.items()):
        for first, second in pairwise(own):
            yield f"{person} {first}-{second}", own[first], own[second]


def part(recording: Recording, start: int, stop: int) -> Recording:
    cues = [replace(c, sample=c.sample - start) for c in recording.cues if start <= c.sample < stop]
    signal = recording.signal[start:stop]
    return replace(recording, signal=signal, cues=tuple(cues), blocks=(), run_starts=(), path=None)


def split(day: list[Recording]) -> tuple[list[Recording], list[Recording]]:
    """The day up to the trial at which each class has had TRIALS_A_CLASS, and the rest of it."""
    classes, counts = {cue.label for each in day for cue in each.cues if cue.label}, Counter()
    for index, recording in enumerate(day):
        for cue in recording.cues:
            counts[cue.label] += 1
            if all(counts[name] >= TRIALS_A_CLASS for name in classes):
                end = cue.sample + round((cue.duration_s + AFTER_TRIAL_S) * recording.rate_hz)
                later = [part(recording, end, len(recording.signal)), *day[index + 1 :]]
                return [*day[:index], part(recording, 0, end)], [r for r in later if r.cues]
    raise ValueError(f"{day[0].name}: has too few trials")


def recalibrate(model: Model, recordings: list[Recording]) -> tuple[Model, float]:
    """The new model, and the seconds from the last trial to it."""
    settings = SittingSettings(LearnerSettings(recalibration=True))
    source = RecordedSource(recordings, settings, model)
    for recording in recordings:
        for _ in source.frames(recording):
            last_frame = time.perf_counter()
    return source.conclude(), time.perf_counter() - last_frame


def on_next_day(model: Model, day: list[Recording], name: str, options: dict) -> dict:
    first, later = split(day)
    renewed, seconds = recalibrate(model, first)
    frozen, scores = evaluate(model, later), evaluate(renewed, later)
    whole_day = calibrate(day, decoder=name, **options)
    return {
        "frozen hits": frozen["commands"]["hit_rate"],
        "frozen held back": frozen["held_back_share"],
        "hits": scores["commands"]["hit_rate"],
        "wrong": scores["commands"]["wrong_rate"],
        "false a minute": scores["commands"]["false_per_minute"],
        "held back": scores["held_back_share"],
        "whole day's hits": whole_day.scores["commands"]["hit_rate"] * whole_day.above_chance,
        "last fit, s": seconds,
    }


def at_true_rest(person: cohorts.Person, name: str, options: dict) -> dict:
    """Commands are forced, so that a model at chance cannot pass by its silence."""
    model = calibrate(
        person.read(person.calibration), decoder=name, channels=GRAZ_2A_EEG, **options
    )
    open_eyes, closed_eyes = map(read_recording, person.rest)
    middle = round(REST_S * open_eyes.rate_hz)
    learned = replace(part(open_eyes, 0, middle), blocks=(Block("baseline", 0, middle),))
    later, test = part(open_eyes, middle, 2 * middle), person.read(person.test)
    found = {}
    for when, each in (("before", model), ("after", recalibrate(model, [learned])[0])):
        for what, rest in (("held at rest", later), ("held, closed eyes", closed_eyes)):
            scores = evaluate(each, rest, idle=True, force_commands=True)
            found[f"{what} {when}"] = scores["commands"]["held_share"]
        found[f"hits {when}"] = evaluate(each, test, force_commands=True)["commands"]["hit_rate"]
    return found


def measure(spec: str, data: Path, people: list[str] | None) -> dict:
    name, options = parse_decoder(spec)
    days, rest = {}, {}
    for pair, first, second in pairs_of_days(data):
        if not people or pair.split()[0] in people:
            model = calibrate(first, decoder=name, **options)
            days[pair] = on_next_day(model, [*map(read_recording, second)], name, options)
    print_rows(f"{spec}: recalibrated on {TRIALS_A_CLASS} trials a class of the next day", days)
    for person in cohorts.COHORTS["rest"](data):
        if not people or person.name.split("-")[0] in people:
            rest[person.name] = at_true_rest(person, name, options)
    print_rows(f"{spec}: before and after learning {REST_S:g} s of true rest", rest)
    return {"next-day": days, "true-rest": rest}


def print_rows(title: str, rows: dict[str, dict]) -> None:
    if not rows:
        return
    keys = list(next(iter(rows.values())))
    mean = {key: np.mean([row[key] for row in rows.values()]) for key in keys}
    print(f"\n{title}\n\n| | {' | '.join(keys)} |\n{'| --- ' * (len(keys) + 1)}|")
    for name, row in (rows | {"mean": mean}).items():
        print(f"| {name} | {' | '.join(f'{row[key]:.3f}' for key in keys)} |", flush=True)
