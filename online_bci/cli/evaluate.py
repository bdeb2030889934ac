"""`online-bci evaluate`."""

import logging
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from online_bci.calibration import sharing
from online_bci.calibration.provenance import with_settings
from online_bci.calibration.verdict import command_facts, comparison_cells
from online_bci.cli import options
from online_bci.cli.decoding_options import DecodingOptions
from online_bci.cli.options import ReadingOptions, with_groups
from online_bci.cli.output import print_facts, print_json, print_table, progress_bar, say
from online_bci.cli.settings import with_settings_file
from online_bci.cli.summaries import print_scores, print_verdict
from online_bci.engine.model_file import load_model
from online_bci.errors import UserError
from online_bci.files import check_output
from online_bci.spreadsheet import check_table, write_table

log = logging.getLogger(__name__)


@with_settings_file
@with_groups
def evaluate(
    model_path: options.ModelPath,
    files: options.Files,
    idle: Annotated[
        bool, Option("--idle", help="The person does nothing in these files: score false commands.")
    ] = False,
    against: Annotated[
        list[Path] | None,
        Option(
            metavar="OTHER.bci",
            help="Score this model too, and test whether they differ. May be repeated.",
        ),
    ] = None,
    trials: Annotated[
        Path | None,
        Option(metavar="TRIALS.csv", help="Also write a table with a row for each trial."),
    ] = None,
    report: options.Report = None,
    json: options.Json = False,
    anonymous: Annotated[
        bool,
        Option("--anonymous", help="Leave the EEG and all names out of the scores and the report."),
    ] = False,
    trust: options.Trust = False,
    *,
    reading: ReadingOptions,
    decoding: DecodingOptions,
) -> None:
    """Run the live engine over recordings, and score its decisions and commands."""
    paths = [model_path, *(against or ())]
    models = [load_model(path, trust=trust) for path in paths]
    names = map(str, paths) if against else ["the model"]
    model, settings = models[0], list(map(decoding.for_engine, models, names))
    inputs = [*paths, *files, *reading.files]
    if report:
        check_output(report, options.REPORT_SUFFIXES, inputs)
    if trials:
        from online_bci.calibration.tables import FIRST_HEADINGS

        if idle:
            raise UserError("--idle scores no trials; drop --trials, and see 'runs' in --json")
        check_table(trials, FIRST_HEADINGS, [*inputs, report] if report else inputs)
    with progress_bar() as progress:
        from online_bci.calibration.evaluate import Entrant, channels_for, score_models
        from online_bci.calibration.sources import recordings_of

        entrants = list(map(Entrant, models, settings))
        recordings = recordings_of(
            files,
            usual_events=model.events,
            needed_channels=channels_for(entrants, idle=idle),
            require_cues=not idle,
            **reading.keywords(),
        )
        scores = score_models(entrants, recordings, idle=idle, tell=progress)
        scores = with_settings(scores, "evaluate", vars(reading) | vars(decoding))
        if anonymous:
            model, recordings = sharing.anonymous(model), []
            scores = sharing.anonymous_scores(scores)
        if trials:
            write_table(trials, scores["trials"])
            log.info("Saved %s%s", trials, ", with the first model's trials" * bool(against))
        if report:
            from online_bci.report.page import write_report

            progress("Drawing the report", 0.97)
            write_report(report, model, recordings, scores)
            log.info("Saved %s", report)
    if json:
        print_json(scores)
        return
    print_verdict(scores)
    say("")
    say(f"model_id {model.id}, {model.whose}")
    if idle:
        print_facts(command_facts(scores))
    else:
        print_scores(scores)
        say("")
        _print_time_course(scores["kappa_over_time"])
        if len(scores["runs"]) > 1:
            say("")
            _print_runs(scores["runs"])
    say("")
    total = sum(scores["frames"].values())
    say("Frames: " + ", ".join(f"{n / total:.1%} {s}" for s, n in scores["frames"].items()))
    if against:
        say("")
        _print_comparison(
            [""] * len(paths) if anonymous else list(map(str, paths)), [scores, *scores["against"]]
        )
        for other in scores["against"]:
            say(other["verdict"])


def _print_comparison(paths: list[str], found: list[dict[str, Any]]) -> None:
    rows = (
        [f"{each['model_id']} {path}", *comparison_cells(each).values()]
        for path, each in zip(paths, found, strict=True)
    )
    print_table(["model", *comparison_cells(found[0])], rows)


def _print_runs(runs: list[dict[str, Any]]) -> None:
    forms = {"accuracy": ".0%", "kappa": ".2f", "hit_rate": ".0%", "false_per_minute": ".1f"}
    rows = (
        [run["run"], run["file"], run["n_trials"]]
        + ["" if run[key] is None else format(run[key], form) for key, form in forms.items()]
        for run in runs
    )
    print_table(["run", "file", "trials", "accuracy", "kappa", "hits", "false a minute"], rows)


def _print_time_course(course: dict[str, Any]) -> None:
    by_time = dict(zip(course["time_s"], course["kappa"], strict=True))
    step_s = max(0.5, round(max(by_time) / 8))
    marks_s = [step_s * index for index in range(int(max(by_time) / step_s) + 1)]
    nearest = [min((abs(time_s - mark_s), time_s) for time_s in by_time)[1] for mark_s in marks_s]
    print_table(
        ["s after cue", *(f"{mark_s:g}" for mark_s in marks_s)],
        [["kappa", *(f"{by_time[time_s]:.2f}" for time_s in nearest)]],
    )
