"""Compare the pipeline in pipeline.py with auto and fbcsp, over several people.

A person's files have sub-NAME at the start of their names, as in BIDS. The first half of them, by
name, calibrates each decoder, and the second half scores it.
"""

import argparse
import re
import sys
from collections import defaultdict
from pathlib import Path

from matplotlib.figure import Figure
from pipeline import make

import online_bci

DECODERS = {"mine": make(), "auto": "auto", "fbcsp": "fbcsp"}


def files_by_person(paths):
    def numbers_in_order(path):  # run-2 comes before run-10
        return re.sub(r"\d+", lambda digits: digits[0].zfill(9), path.name)

    people = defaultdict(list)
    for path in sorted(paths, key=numbers_in_order):
        people[path.name.partition("_")[0]].append(path)
    if alone := [files[0].name for files in people.values() if len(files) < 2]:
        sys.exit(f"{alone[0]}: each person needs two files or more, named as in sub-01_run-1.edf")
    return people


def compare(people, events):
    for person, files in people.items():
        half = (len(files) + 1) // 2
        for name, decoder in DECODERS.items():
            model = online_bci.calibrate(files[:half], decoder=decoder, events=events)
            scores = online_bci.evaluate(model, files[half:])
            confounds = " ".join(scores["confound_kinds"])  # such as eyes: no score of the brain
            doubt = f", but do not rely on it: {confounds}" if confounds else ""
            print(f"{person:10} {name:6} kappa {scores['kappa']:.2f}{doubt}")
            yield {
                "person": person,
                "decoder": name,
                **{key: scores[key] for key in ("n_trials", "accuracy", "kappa", "version")},
                **{key: scores["commands"][key] for key in ("hit_rate", "false_per_minute")},
                "confounds": confounds,
                "verdict": scores["verdict"],
            }


def plot(rows, path):
    axes = Figure(figsize=(6, 3.6), layout="constrained").subplots()
    for person in dict.fromkeys(row["person"] for row in rows):
        kappas = [row["kappa"] for row in rows if row["person"] == person]
        axes.plot(list(DECODERS), kappas, "o-", label=person.replace("$", r"\$"))
    axes.set_ylabel("kappa on later files")
    axes.figure.legend(loc="outside right upper")
    axes.figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, help="recordings, or a pattern like *.edf")
    parser.add_argument("--events", help="as for online-bci calibrate")
    parser.add_argument("-o", "--output", default="comparison", help="writes OUTPUT.csv and .png")
    args = parser.parse_args()
    # Windows' shells leave patterns as they are.
    paths = [each for path in args.files for each in [*path.parent.glob(path.name)] or [path]]
    try:
        rows = list(compare(files_by_person(paths), args.events))
        online_bci.write_table(f"{args.output}.csv", rows)
    except online_bci.UserError as error:
        sys.exit(str(error))
    plot(rows, f"{args.output}.png")


if __name__ == "__main__":
    main()
