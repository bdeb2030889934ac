"""The jobs of the Calibrate step: listing the codes of recordings, and fitting a model."""

from collections.abc import Mapping, Sequence
from pathlib import PurePosixPath

from online_bci.commands.settings import USUAL_BUDGET, check_budget
from online_bci.console.folder import Folder
from online_bci.console.job import Job
from online_bci.decoders.registry import DECODERS
from online_bci.errors import UserError


class CalibrationJob(Job):
    def __init__(
        self,
        folder: Folder,
        recordings: Sequence[str],
        decoder: str,
        events: str | Mapping[str, str],
        false_per_minute: float = USUAL_BUDGET,
    ) -> None:
        """`events` is a string as for `--events`, or a mapping from event code to class."""
        names = _checked(folder, recordings)
        if decoder not in DECODERS:
            raise UserError(f"no decoder is called '{decoder}'; use {', '.join(DECODERS)}")
        check_budget(false_per_minute)
        if isinstance(events, str):
            folder.path(events := events.strip())  # the codes may be given as a file
        title = f"{PurePosixPath(names[0].removesuffix('.gz')).stem}-{decoder}"
        people = set(map(folder.person_of, names))
        task = {
            "recordings": names,
            "decoder": decoder,
            "events": (events if isinstance(events, str) else dict(events)) or None,
            "false_per_minute": false_per_minute,
            "model": folder.name(folder.new_model(title, people.pop() if len(people) == 1 else "")),
        }
        module = "online_bci.console.calibration_worker"
        super().__init__("Calibration", module, task, folder, step="Starting", done=0.0)


class CodesJob(Job):
    def __init__(self, folder: Folder, recordings: Sequence[str]) -> None:
        task = {"recordings": _checked(folder, recordings)}
        super().__init__("Reading", "online_bci.console.codes_worker", task, folder, **task)


def _checked(folder: Folder, recordings: Sequence[str]) -> list[str]:
    if not recordings:
        raise UserError("no recording is chosen; tick at least one")
    return [folder.name(folder.recording(name)) for name in recordings]
