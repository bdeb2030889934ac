"""`online-bci inspect`."""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

from typer import Argument

from online_bci.cli.options import ReadingOptions, with_groups
from online_bci.cli.output import print_facts
from online_bci.cli.summaries import print_model
from online_bci.engine.model_file import load_model
from online_bci.recordings.recording import RESERVED, Recording


@with_groups
def inspect(
    path: Annotated[Path, Argument(metavar="FILE_OR_MODEL", help="A recording or a .bci model.")],
    *,
    reading: ReadingOptions,
) -> None:
    """Show what a recording holds, as calibration would see it; or what a model learned."""
    if path.suffix.lower() == ".bci" or _is_zip(path):
        print_model(load_model(path))
        return
    from online_bci.recordings.read import read_recordings

    _print_recording(read_recordings([path], **reading.keywords())[0])


def _is_zip(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(4) == b"PK\3\4"
    except OSError:
        return False


def _print_recording(recording: Recording) -> None:
    minutes, seconds = divmod(round(recording.duration_s), 60)
    cues = Counter(cue.label or "unlabelled" for cue in recording.cues)
    others = [name for name in recording.source_channels if name not in recording.channels]
    facts = {
        "Recording": recording.name + " (simulated, not a person)" * recording.simulated,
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


def _no_cues(recording: Recording) -> str:
    if any(code not in RESERVED for code, _ in recording.codes):
        return "none known; name the codes with --events"
    return "none" if recording.blocks else "none; give a table of onsets and classes with --labels"


def _counted(counts: Iterable[tuple[str, int]]) -> str:
    return ", ".join(f"{name} ({count})" for name, count in counts)
