"""How well `Chooser` picks an item, when held-out real trials answer its cues."""

import argparse
import logging
import os
import pickle
import random
import sys
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, cycle, groupby, pairwise
from pathlib import Path
from statistics import fmean

from accuracy.cohorts import COHORTS, Person

from online_bci import calibrate, read_recording
from online_bci.calibration.evaluate import frames_of
from online_bci.calibration.scores import bits_per_trial
from online_bci.controllers.choice import (
    HEARD_FROM_S,
    PATIENCE_S,
    WAKE,
    ChoiceSettings,
    Chooser,
    estimate_choice,
)
from online_bci.frame import REST, Frame

SCAN_S = 4.0  # for which the scanning switch offers each item
TRIAL_S = 4.0  # where a file does not say
LINGER_S = 0.5  # a trial's frames run on for this long after its end


def next_days(data: Path) -> Iterator[Person]:
    """Each day's model, frozen, on the person's next day."""
    paths = sorted([*data.glob("days/*.fif*"), *data.glob("more-days/*.fif*")])
    days = [(day, tuple(own)) for day, own in groupby(paths, lambda path: path.name[:8])]
    for (first, calibration), (second, test) in pairwise(days):
        if first[0] == second[0]:
            yield Person(f"{first}-{second[5:]}", calibration, test)


def swapped(data: Path) -> Iterator[Person]:
    for person in COHORTS["grasp"](data):
        yield Person(person.name, person.test, person.calibration, person.events)


PEOPLE = {
    "grasp": COHORTS["grasp"],
    "grasp-swapped": swapped,
    "frozen": next_days,
    "rest": COHORTS["rest"],
    "four-class": COHORTS["four-class"],
}


def decoded(person: Person, cache: Path | None) -> dict:
    """The frames of the person's test runs with their cues, and those of true rest."""
    if cache and cache.exists():
        return pickle.loads(cache.read_bytes())
    model = calibrate(person.read(person.calibration), decoder="auto", channels=person.channels)
    runs = [
        (
            list(frames_of(model, run)),
            [(cue.sample / run.rate_hz, cue.label, cue.duration_s) for cue in run.cues],
        )
        for run in person.read(person.test)
    ]
    rest = [list(frames_of(model, read_recording(path))) for path in person.rest]
    found = {"classes": model.classes, "runs": runs, "rest": rest}
    if cache:
        cache.parent.mkdir(parents=True, exist_ok=True)
        cache.write_bytes(pickle.dumps(found))
    return found


@dataclass
class Answers:
    """A person as stretches of frames: trials from their cue on, and doing nothing."""

    trials: dict[str, list[list[Frame]]]
    idle: list[list[Frame]]  # true rest with open eyes if there is any, else the rest trials
    hop_s: float

    @classmethod
    def of(cls, found: dict) -> "Answers":
        trials = {name: [] for name in found["classes"]}
        for frames, cues in found["runs"]:
            times = [frame.time for frame in frames]
            for at_s, label, length_s in cues:
                end_s = at_s + (length_s or TRIAL_S) + LINGER_S
                own = frames[bisect_right(times, at_s) : bisect_right(times, end_s)]
                if label in trials and own:
                    trials[label].append(own)
        hop_s, idle = times[1] - times[0], trials.get(REST, [])
        if found["rest"]:  # it starts anywhere, so that a minute does not come round in step
            frames = [frame for frame in found["rest"][0] if frame.status != "warming_up"]
            length = round(TRIAL_S / hop_s)
            idle = [frames[start : start + length] for start in range(0, len(frames) - length, 16)]
        return cls(trials, idle, hop_s)


class Stage:
    """Splices a person's stretches into one run. A stretch comes again only after all others."""

    def __init__(self, answers: Answers, seed: int) -> None:
        self.time, self._hop_s, rng = 0.0, answers.hop_s, random.Random(seed)
        pools = answers.trials | {"idle": answers.idle}
        pools["any"] = list(chain(*answers.trials.values()))
        self._pools = {name: self._shuffled(pool, rng) for name, pool in pools.items()}
        filler = answers.idle or pools["any"]
        self._filler = cycle(rng.choice(filler))

    @staticmethod
    def _shuffled(pool: list, rng: random.Random) -> Iterator[list[Frame]]:
        while pool:
            yield from rng.sample(pool, len(pool))

    def play(self, name: str | None) -> Iterator[Frame]:
        """Frames without end: a stretch of this kind, if one is named, then idle ones."""
        for frame in chain(next(self._pools[name]) if name else (), self._filler):
            self.time += self._hop_s
            keys = (*frame[2:6], self.time, *frame[7:])
            yield Frame(frame.v, "spliced", *keys, reason=frame.reason)


def choices(stage: Stage, chooser: Chooser, answer, until_s: float) -> Iterator[str]:
    """What is chosen while `answer(prompt)` names the stretch that meets each cue."""
    state = chooser.state
    while stage.time < until_s:
        cued = state.cued
        for frame in stage.play(answer(state.prompt) if cued else None):
            state = chooser.step(frame)
            if state.chosen:
                yield state.chosen
            if state.cued != cued or stage.time >= until_s:
                break


def scanned(stage: Stage, items: list[str], answer, until_s: float) -> Iterator[str]:
    """The same for a scanning switch: a command that starts picks the item on offer."""
    while stage.time < until_s:
        for item in items:
            end_s, held = stage.time + SCAN_S, True
            for frame in stage.play(answer(item)):
                if (pressed := frame.command and not held) or stage.time >= end_s:
                    break
                held = bool(frame.command)
            if pressed:
                yield item
                break


def tries(answers: Answers, n_items: int, n_tries: int, first_choice) -> dict[str, float]:
    """`first_choice(stage, items, wanted)` makes a try. One that fails counts as `PATIENCE_S`."""
    items = [f"item {number}" for number in range(n_items)]
    right, wrong, spent_s = [], 0, 0.0
    for seed in range(n_tries):
        stage, wanted = Stage(answers, seed), items[seed % n_items]
        got = first_choice(stage, items, wanted)
        right += [stage.time] * (got == wanted)
        wrong += got not in (wanted, None)
        spent_s += stage.time
    made = len(right) + wrong
    bits = made * bits_per_trial(len(right) / made, n_items) if made else 0.0
    return {
        "right %": 100 * len(right) / n_tries,
        "wrong %": 100 * wrong / n_tries,
        "mean s": (sum(right) + PATIENCE_S * (n_tries - len(right))) / n_tries,
        "bits/min": 60 * bits / spent_s,
    }


def estimated(answers: Answers, n_items: int, settings: ChoiceSettings) -> dict[str, float]:
    span = slice(round(HEARD_FROM_S / answers.hop_s), round(settings.imagine_s / answers.hop_s))
    unheard = [float("nan")] * len(answers.trials)

    def row(frame: Frame) -> list[float]:
        heard = frame.status == "ok" and frame.reason in (None, "not_above_chance")
        return list(frame.probabilities.values()) if heard else unheard

    trials = [
        (name, [row(frame) for frame in trial[span]])
        for name, own in answers.trials.items()
        for trial in own
    ]
    seconds, success = estimate_choice(list(answers.trials), trials, n_items, settings) or (0, 0)
    return {"right %": 100 * success, "mean s": success * seconds + (1 - success) * PATIENCE_S}


def measure(answers: Answers, args: argparse.Namespace) -> dict[str, dict[str, float]]:
    settings, eight = ChoiceSettings(caution=args.caution), list("abcdefgh")
    movement = next(iter(answers.trials))

    def following(asleep: bool = False, kind: str | None = None):
        def first_choice(stage, items, wanted):
            def answer(prompt):
                return kind or prompt.get(wanted) or prompt[WAKE]

            chooser = Chooser(items, asleep, settings=settings)
            return next(choices(stage, chooser, answer, PATIENCE_S), None)

        return first_choice

    def scanning(stage, items, wanted):
        made = scanned(
            stage, items, lambda item: movement if item == wanted else "idle", PATIENCE_S
        )
        return next(made, None)

    def false_an_hour(made) -> dict[str, float]:
        stages = (Stage(answers, seed) for seed in range(args.hours))
        return {"false/h": fmean(len(list(made(stage))) for stage in stages)}

    def idling(asleep: bool):
        return false_an_hour(
            lambda stage: choices(
                stage, Chooser(eight, asleep, settings=settings), lambda _: "idle", 3600
            )
        )

    rows = {}
    if all(answers.trials.values()):  # a later day may lack a class
        for name, n_items in (("one of eight", 8), ("yes or no", 2)):
            rows[name] = tries(answers, n_items, args.tries, following())
            rows[f"{name}, estimated"] = estimated(answers, n_items, settings)
            if answers.idle:
                rows[f"{name}, scanning"] = tries(answers, n_items, args.tries, scanning)
        if REST not in answers.trials and answers.idle:
            rows["wake, then one of eight"] = tries(answers, 8, args.tries, following(True))
        ignoring = tries(answers, 8, args.tries, following(kind="any"))
        rows["trials that ignore the cues"] = {"chose %": ignoring["right %"] + ignoring["wrong %"]}
    if answers.idle:
        rows["idle, awake"] = idling(False)
        if REST not in answers.trials:
            rows["idle, asleep"] = idling(True)
        rows["idle, scanning"] = false_an_hour(lambda s: scanned(s, eight, lambda _: "idle", 3600))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, default=os.environ.get("ONLINE_BCI_DATA"), help="or ONLINE_BCI_DATA")
    add("--cohorts", nargs="+", choices=PEOPLE, default=["grasp", "frozen", "rest"])
    add("--tries", type=int, default=32, help="for each person and row")
    add("--hours", type=int, default=2, help="of doing nothing, each with a new chooser")
    add("--caution", type=float, default=1.0)
    add("--cache", type=Path, help="a folder of your own, to keep the frames in as pickles")
    args = parser.parse_args()
    if not args.data:
        sys.exit("Give --data, or set ONLINE_BCI_DATA")
    logging.disable(logging.WARNING)
    for cohort in args.cohorts:
        table: dict[tuple[str, str], dict[str, float]] = {}
        for person in PEOPLE[cohort](args.data):
            cache = args.cache and args.cache / f"{cohort}__{person.name}.pkl"
            for row, values in measure(Answers.of(decoded(person, cache)), args).items():
                for column, value in values.items():
                    table.setdefault((row, column), {})[person.name] = value
        print(f"\n{cohort} (real recordings, spliced): the mean, then each person")
        for (row, column), values in table.items():
            each = " ".join(f"{value:.3g}" for value in values.values())
            print(f"{row:28} {column:9} {fmean(values.values()):7.2f}   {each}", flush=True)


if __name__ == "__main__":
    main()
