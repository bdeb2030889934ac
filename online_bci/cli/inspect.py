"""`online-bci inspect`."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from itertools import groupby
from pathlib import Path
from typing import Annotated, Any, get_args

from typer import Argument

from online_bci.calibration.history import Row, sittings_of, trend_of
from online_bci.cli.options import Json, ReadingOptions, Trust, with_groups
from online_bci.cli.output import print_facts, print_json, print_table, say
from online_bci.cli.summaries import print_model
from online_bci.engine.model import Model
from online_bci.engine.model_file import load_model, look_at_model
from online_bci.engine.stored_estimator import versions_in_words
from online_bci.errors import printable
from online_bci.recordings.channels import list_names
from online_bci.recordings.recording import RESERVED, Column, Recording, Role

_MOST_HEADINGS = 8
_TOLD_BY = {
    "heading": "its heading",
    "layout": "a known board's layout",
    "values": "its values",
    "given": "your option",
}


@with_groups
def inspect(
    path: Annotated[Path, Argument(metavar="FILE_OR_MODEL", help="A recording or a .bci model.")],
    json: Json = False,
    trust: Trust = False,
    *,
    reading: ReadingOptions,
) -> None:
    """Show what a recording holds, as calibration would see it; or what a model learned."""
    if path.suffix.lower() == ".bci" or _is_zip(path):
        model = look_at_model(path)
        if trust:  # only for its warnings and errors: does it still run as it did?
            load_model(path, memory=False, trust=True)
        if json:
            print_json(_model_facts(model))
        else:
            _print_model(model)
        return
    from online_bci.recordings.read import read_recordings

    recording = read_recordings([path], **reading.keywords())[0]
    if json:
        print_json(_recording_facts(recording))
    else:
        _print_recording(recording)


def _is_zip(path: Path) -> bool:
    """Whether it may be a model under another name."""
    if path.suffix.lower() in (".npz", ".xlsx", ".ods"):
        return False
    try:
        with path.open("rb") as file:
            return file.read(4) == b"PK\3\4"
    except OSError:
        return False


def _model_facts(model: Model) -> dict[str, Any]:
    own = model.estimator
    return {
        "model_id": model.id,
        "version": model.scores.get("version"),
        "settings": model.scores.get("settings"),
        "estimator": own and {"types": own.types, "versions": own.versions},
        "person": model.person,
        "date": model.date,
        "sittings": sittings_of(model),
        "trend": trend_of(model).direction,
    }


def _print_model(model: Model) -> None:
    print_facts(
        {
            "Person": model.person or "not named; 'recalibrate --person NAME' names them",
            "Date": model.date or "unknown",
            "model_id": model.id,
        }
    )
    say("")
    if own := model.estimator:
        say("It holds a user's own estimator, which can run any code, so using it takes --trust.")
        print_facts({"Types": ", ".join(own.types), "Saved with": versions_in_words(own.versions)})
        say("")
    print_model(model)
    say("")
    headings = ["date", "sitting", "trials", "right", "95% interval", "chance", "hits", "false/min"]
    print_table(headings, map(_sitting_cells, sittings_of(model)))
    say("")
    say("* Cross-validated. Other sittings count trials as decoded before they were learned from.")
    say(str(trend_of(model)))


def _sitting_cells(row: Row) -> list[object]:
    def shown(key: str, form: str = ".0%") -> str:
        return "" if row[key] is None else format(row[key], form)

    trials = f"{row['trials']}" + f" ({row['scored']} scored)" * (row["scored"] != row["trials"])
    return [
        row["date"] or "unknown",
        row["kind"] + "*" * row["cross_validated"],
        trials,
        shown("accuracy"),
        " to ".join(f"{end:.0%}" for end in row["interval"] or ()),
        shown("chance"),
        shown("hit_rate"),
        shown("false_per_minute", ".1f"),
    ]


def _recording_facts(recording: Recording) -> dict[str, Any]:
    cues = Counter(cue.label for cue in recording.cues)
    return {
        "name": recording.name,
        "date": recording.date,
        "simulated": recording.simulated,
        "duration_s": recording.duration_s,
        "rate_hz": recording.rate_hz,
        "runs": len(recording.run_starts) + 1,
        "eeg": recording.eeg,
        "eog": recording.eog,
        "marked_bad": recording.marked_bad,
        "cues": {label: count for label, count in cues.items() if label},
        "why_no_cues": None if cues else recording.why_no_cues or None,
        "unlabelled_cues": cues[None],
        "rejected_cues": sum(cue.rejected for cue in recording.cues),
        "blocks": Counter(block.kind for block in recording.blocks),
        "codes": dict(recording.codes),
        "columns": [asdict(column) for column in recording.columns],
    }


def _print_recording(recording: Recording) -> None:
    minutes, seconds = divmod(round(recording.duration_s), 60)
    cues = Counter(cue.label or "unlabelled" for cue in recording.cues)
    others = [name for name in recording.source_channels if name not in recording.channels]
    facts = {
        "Recording": recording.name + " (simulated, not a person)" * recording.simulated,
        "Date": recording.date,
        "Length": f"{minutes} min {seconds} s at {recording.rate_hz:g} Hz",
        "Runs": len(recording.run_starts) + 1,
        "EEG": f"{len(recording.eeg)} channels: {', '.join(recording.eeg)}",
        "EOG": ", ".join(recording.eog) or "none",
        "Not decoded": ", ".join(others),
        "Marked bad": ", ".join(recording.marked_bad),
        "Cues": _counted(cues.most_common()) or _no_cues(recording),
        "Marked rejected": sum(cue.rejected for cue in recording.cues),
        "Blocks": _counted(Counter(block.kind for block in recording.blocks).items()),
        "Event codes": _counted(recording.codes[:40]) + ", ..." * (len(recording.codes) > 40),
    }
    print_facts({heading: value for heading, value in facts.items() if value})
    if recording.columns:
        say("")
        print_table(["column", "heading", "taken for", "by"], _column_rows(recording.columns))
        say("")
        say(f"To correct a column: --columns COLUMN=ROLE, with {', '.join(get_args(Role))}.")


def _column_rows(columns: Iterable[Column]) -> Iterator[list[str]]:
    """Neighbours that were taken alike share a row."""
    for (role, told_by), group in groupby(columns, lambda each: (each.role, each.told_by)):
        alike = list(group)
        first, last = alike[0].number, alike[-1].number
        headings = list_names([each.heading for each in alike if each.heading], _MOST_HEADINGS)
        yield [f"{first}" + f"-{last}" * (last > first), headings, role, _TOLD_BY[told_by]]


def _no_cues(recording: Recording) -> str:
    if recording.why_no_cues:
        return f"none: {printable(recording.why_no_cues)}"
    if any(code not in RESERVED for code, _ in recording.codes):
        return "none known; name the codes with --events"
    if recording.blocks:
        return "none"
    return (
        "none; give a table of onsets and classes with --labels, or the whole file's class "
        "with --events FILE=class"
    )


def _counted(counts: Iterable[tuple[str, int]]) -> str:
    return ", ".join(f"{name} ({count})" for name, count in counts)
