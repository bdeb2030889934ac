"""Accuracy on real recordings, beside rival pipelines. docs/accuracy.md has the method."""

import argparse
import json
import logging
import os
import sys
from pathlib import Path

from accuracy import cohorts, days, measure, paper, tables
from accuracy.baselines import BASELINES

from online_bci import UserError
from online_bci.decoders.registry import DECODERS


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, default=os.environ.get("ONLINE_BCI_DATA"), help="or ONLINE_BCI_DATA")
    add("--cohorts", nargs="+", choices=cohorts.COHORTS, help=f"default: {' '.join(cohorts.USUAL)}")
    add("--official", type=Path, help="a folder of the official 2a or 2b GDF files and true labels")
    add("--people", nargs="+", help="only these, such as sub-02 S001 B04")
    add(
        "--decoders",
        nargs="+",
        default=["sklearn-lda", "mne-csp-lda", "pyriemann", "fbcsp", "riemann", "auto"],
        help=f"of {', '.join([*BASELINES, *DECODERS])}. Options follow as in fbcsp:multiclass=pw. "
        "A rival runs in a plain script, or with :engine after its name through calibrate",
    )
    add(
        "--protocol",
        choices=("later", "10x10"),
        default="later",
        help="test on later runs, or cross-validate the calibration runs as the FBCSP paper does",
    )
    add("--next-day", action="store_true", help="recalibrate on each pair of days, and on rest")
    add("--search-sessions", action="store_true", help="choose 2b's sessions by 10x10 folds")
    add("--repeats", type=int, default=10, help="of the ten folds")
    add("--no-adapt", action="store_true", help="on later runs, switch off adaptation to drift")
    add("--false-per-minute", type=float, default=1.0, help="the budget of false commands")
    add("--drop-channels", nargs="+", default=[], help="on later runs, fill these channels in")
    add("--json", type=Path, help="also write every figure to this file")
    args = parser.parse_args()
    args.cohorts = args.cohorts or ([] if args.official else list(cohorts.USUAL))
    if args.cohorts and not args.data:
        parser.error("name the folder of recordings with --data or ONLINE_BCI_DATA")
    if args.repeats < 1:
        parser.error("--repeats must be at least 1")
    for spec in args.decoders:
        if not measure.is_rival(spec) and measure.parse_decoder(spec)[0] not in DECODERS:
            parser.error(f"no decoder is called {spec}; use {', '.join([*BASELINES, *DECODERS])}")
    if args.protocol == "10x10" or args.search_sessions:
        args.decoders = [spec for spec in args.decoders if not measure.is_rival(spec)]
        if not args.decoders:
            parser.error("the rivals run only on later runs, with no search")
    return args


def people_by_cohort(args: argparse.Namespace) -> dict[str, list[cohorts.Person]]:
    found = {name: list(cohorts.COHORTS[name](args.data)) for name in args.cohorts}
    if missing := [name for name, people in found.items() if not people]:
        raise UserError(f"{args.data}: has no files of {', '.join(missing)}; see docs/accuracy.md")
    if args.official:
        official = {name: list(find(args.official)) for name, find in cohorts.OFFICIAL.items()}
        if not any(official.values()):
            raise UserError(f"{args.official}: has no file named like A01T.gdf or B0101T.gdf")
        found |= official
    chosen = {
        name: [person for person in people if not args.people or person.name in args.people]
        for name, people in found.items()
    }
    if not any(chosen.values()):
        raise UserError(f"no person in these cohorts is called {' or '.join(args.people)}")
    return {name: people for name, people in chosen.items() if people}


def measured(spec: str, person: cohorts.Person, args: argparse.Namespace) -> dict:
    print(f"{person.name}: {spec}", file=sys.stderr)
    if args.search_sessions and person.sessions:
        person = measure.with_best_sessions(spec, person, args.repeats)
        print(f"{person.name}, {spec}: chose {' '.join(path.stem for path in person.calibration)}")
    if args.protocol == "10x10":
        return measure.ten_fold(spec, person, args.repeats)
    return measure.on_later_runs(
        spec,
        person,
        args.false_per_minute,
        adapt=not args.no_adapt,
        drop_channels=args.drop_channels,
    )


def main() -> None:
    args, results = parse_arguments(), {}
    logging.basicConfig(level=logging.ERROR)
    if args.next_day:
        specs = [spec for spec in args.decoders if not measure.is_rival(spec)]
        results = {spec: days.measure(spec, args.data, args.people) for spec in specs}
        if args.json:
            args.json.write_text(json.dumps(results, indent=1), encoding="utf-8")
        return
    for cohort, people in people_by_cohort(args).items():
        results[cohort] = {
            spec: {person.name: measured(spec, person, args) for person in people}
            for spec in args.decoders
        }
        table = paper.TABLES.get((cohort, args.protocol), {})
        if args.protocol == "10x10":
            title = f"{cohort}: maximum kappa over {args.repeats} x 10 folds"
            tables.print_beside_paper(title, results[cohort], table)
        else:
            tables.print_cohort(cohort, results[cohort])
            if table:
                tables.print_beside_paper(f"{cohort}: maximum kappa", results[cohort], table)
        if args.json:
            args.json.write_text(json.dumps(results, indent=1), encoding="utf-8")
    if args.protocol == "later":
        main = {name: results[name] for name in cohorts.MAIN if name in results}
        tables.print_summary(main or results)


if __name__ == "__main__":
    try:
        main()
    except UserError as error:
        sys.exit(str(error))
