"""The Calibrate step: listing the codes of recordings and fitting a model, in a child process."""

import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any, cast

from online_bci.calibration.calibrate import calibrate
from online_bci.calibration.sources import recordings_of
from online_bci.calibration.trials import classes_in
from online_bci.console.folder import Folder
from online_bci.console.remembered import Remembered
from online_bci.console.use import curve_of
from online_bci.console.wording import shown_scores, whose
from online_bci.decoders.registry import DECODERS
from online_bci.engine.commands import USUAL_BUDGET, check_budget
from online_bci.engine.model_output import ModelOutput
from online_bci.errors import UserError
from online_bci.files import check_output
from online_bci.processes import Child, Message, starter, uninterrupted, work
from online_bci.recordings.cues.codes import is_class, is_cue, is_number, usual_meaning
from online_bci.recordings.read import read_recording
from online_bci.recordings.recording import Recording

log = logging.getLogger("online_bci.console")  # in the child, `__name__` is "__main__"

_MOST_WARNINGS = 20
_MOST_CODES = 40  # some programs give every trial a code of its own


class Job:
    """Runs this module on a task, so that the page and the decoder run on, and merges its news.

    The job has succeeded once some news had a `result`.
    """

    def __init__(self, title: str, task: Message, folder: Path, **state: Any) -> None:
        self._title = title
        self._state: dict[str, Any] = state | {"log": []}
        self._child = Child(__name__, on_message=self._take, folder=folder)
        self._child.send("task", **task)

    @property
    def busy(self) -> bool:
        return not self._child.ended

    def view(self) -> dict[str, Any]:
        busy = self.busy  # read first: once it is False, the state is final
        view = self._state | {"busy": busy}
        if busy or "result" in view:
            return view
        lost = "ended without a result, perhaps for lack of memory; see the terminal."
        return view | {"error": self._child.error or f"{self._title} {lost}"}

    def close(self) -> None:
        self._child.close(grace_s=1.0)

    def _take(self, message: Message) -> None:
        if message["type"] == "news":
            self._state = self._state | message["news"]
        elif message["type"] == "log" and (
            message["level"] == "warning" or "result" in self._state
        ):
            lines = [*self._state["log"], message["text"]][:_MOST_WARNINGS]
            self._state = self._state | {"log": lines}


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
        title = f"{PurePosixPath(_stem(names[-1])).name}-{decoder}"
        people = set(map(folder.person_of, names))
        person = people.pop() if len(people) == 1 else ""
        task = {
            "recordings": names,
            "decoder": decoder,
            "events": (events if isinstance(events, str) else dict(events)) or None,
            "false_per_minute": false_per_minute,
            "model": folder.name(folder.new_model(title, person)),
            "person": person,
        }
        super().__init__("Calibration", task, folder.root, step="Starting", done=0.0)


class CodesJob(Job):
    def __init__(self, folder: Folder, recordings: Sequence[str]) -> None:
        task = {"recordings": _checked(folder, recordings)}
        super().__init__("Reading", task, folder.root, **task)


def _checked(folder: Folder, recordings: Sequence[str]) -> list[str]:
    """In the order of their names, with numbers by size. The order decides the folds."""
    if not recordings:
        raise UserError("no recording is chosen; tick at least one")

    def place(name: str) -> tuple[list[tuple[bool, float, str]], str]:
        return [_in_order(part) for part in re.findall(r"[0-9]+|[^\W0-9]+", _stem(name))], name

    return sorted({folder.name(folder.recording(name)) for name in recordings}, key=place)


def _stem(name: str) -> str:
    return str(PurePosixPath(name.removesuffix(".gz")).with_suffix(""))


def remembered_codes(remembered: Remembered, recordings: Sequence[str]) -> str | dict[str, str]:
    """What the user has given for the codes of any of these recordings, which must agree."""
    given = {name: remembered["codes"][name] for name in recordings if name in remembered["codes"]}
    merged: Any = next(iter(given.values()), "")
    for name, events in given.items():
        tables = isinstance(events, dict) and isinstance(merged, dict)
        if events != merged and not (tables and events | merged == merged | events):
            raise UserError(
                f"{name}: its codes were given other classes than those of another ticked "
                "recording; choose classes for their codes again"
            )
        merged = merged | events if tables else events
    return cast(str | dict[str, str], merged)


def _tell(**news: Any) -> None:
    starter().send("news", news=news)


def _fit(task: dict[str, Any]) -> None:
    path = Path(task["model"])
    check_output(path, (".bci",), ())
    _tell(step="Reading", done=0.02)
    try:
        recordings = recordings_of(task["recordings"], task["events"])
        classes_in(recordings)
    except UserError:
        with suppress(UserError):  # then a file is at fault, and not its codes
            _tell(has_codes=any(read_recording(name).codes for name in task["recordings"]))
        raise
    _tell(has_codes=bool(task["events"]))
    model = calibrate(
        recordings,
        decoder=task["decoder"],
        false_per_minute=task["false_per_minute"],
        person=task["person"],
        progress=lambda step, done: _tell(step=step, done=0.9 * done),
    )
    # Claimed only now: the name is a new one, and a cancelled job would leave its claim behind.
    with uninterrupted, ModelOutput(path) as output:
        output.save(model)
    result = {
        "model": task["model"],
        "whose": whose(model),
        "scores": shown_scores(model.scores),
        "learned": model.describe(),
        "curve": curve_of(model, model.commands),
    }
    _tell(result=result, step="Drawing the report", done=0.9)
    from online_bci.report.page import write_report  # slow, so after the result is sent

    report = path.with_suffix(".html")
    try:
        write_report(report, model, recordings, model.scores)
        _tell(report=report.as_posix())
    except UserError as error:  # the model is saved, and is what matters
        log.warning("%s", error)


def codes_in(recordings: Iterable[Recording]) -> dict[str, Any]:
    """The commonest codes that could be cues, each with its count and its class if known."""
    counts, labels = Counter[str](), Counter[str]()
    for recording in recordings:
        counts.update(dict(recording.codes))
        labels.update(cue.label for cue in recording.cues if cue.label)
    found = []
    for code, count in counts.most_common():
        meaning = code if code in labels else usual_meaning(code)
        if meaning is None or is_cue(meaning):  # the others mark runs, blocks and trials' ends
            found.append((code, count, meaning if is_class(meaning) else None))
    shown = sorted(found[:_MOST_CODES], key=lambda row: _in_order(row[0]))
    return {
        "codes": [dict(zip(("code", "count", "known"), row, strict=True)) for row in shown],
        "cues": list(labels.items()),  # a code's class may depend on the file, as PhysioNet's does
        "left_off": len(found) - len(shown),
    }


def _in_order(code: str) -> tuple[bool, float, str]:
    return not is_number(code), float(code) if is_number(code) else 0.0, code


def _fit_or_list(messages: Iterator[Message]) -> None:
    task = next(messages)
    if "model" in task:
        _fit(task)
    else:
        _tell(result=codes_in(map(read_recording, task["recordings"])))


if __name__ == "__main__":
    work(_fit_or_list, "calibration")
