"""Who is measured: each person's files for calibrating and for testing."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from accuracy import paper

from online_bci import UserError, read_recording
from online_bci.recordings.channels import GRAZ_2A_EEG
from online_bci.recordings.recording import Recording

MAIN = ("grasp", "four-class", "graz-2b")  # the mean kappa is over these
USUAL = (*MAIN, "left-right", "days", "feedback", "rest")
_GRASP_EVENTS = "OVTK_GDF_Right=right_hand,OVTK_GDF_Tongue=rest"


@dataclass(frozen=True)
class Person:
    name: str
    calibration: tuple[Path, ...]
    test: tuple[Path, ...]
    events: str | None = None
    channels: tuple[str, ...] | None = None
    labels_under: Path | None = None  # where to look for NAME.mat, if a file hides its cues
    sessions: tuple[Path, ...] = ()  # those that a search for the best calibration may choose among
    rest: tuple[Path, ...] = ()  # doing nothing, with open eyes and with closed ones

    def read(self, paths: tuple[Path, ...]) -> list[Recording]:
        return [
            read_recording(path, events=self.events, labels=self._labels(path), require_cues=True)
            for path in paths
        ]

    def _labels(self, path: Path) -> Path | None:
        if self.labels_under is None or path.stem.endswith("T"):
            return None
        return _one(self.labels_under, f"{path.stem}.mat")


def _one(folder: Path, pattern: str) -> Path:
    found = sorted(folder.rglob(pattern))
    if not found:
        raise UserError(f"{folder}: has no {pattern}; docs/accuracy.md lists the files needed")
    return found[0]


def _names(folder: Path, pattern: str, length: int) -> list[str]:
    return sorted({path.name[:length] for path in folder.rglob(pattern)})


def _grasp(calibration: tuple[int, ...], test: tuple[int, ...]) -> Callable:
    def people(data: Path) -> Iterator[Person]:
        for name in _names(data / "grasp", "sub-*_eeg.edf", 6):
            files = (
                tuple(_one(data / "grasp", f"{name}_*_run-{run}_eeg.edf") for run in runs)
                for runs in (calibration, test)
            )
            yield Person(name, *files, events=_GRASP_EVENTS)

    return people


def _physionet(
    calibration: tuple[int, ...],
    test: tuple[int, ...],
    channels: tuple[str, ...] | None,
    folder: str = "physionet",
) -> Callable:
    def people(data: Path) -> Iterator[Person]:
        for name in _names(data / folder, "S???R??.edf", 4):
            files = (
                tuple(_one(data / folder, f"{name}R{run:02}.edf") for run in runs)
                for runs in (calibration, test)
            )
            rest = tuple(sorted((data / "rest").glob(f"{name}R0[12].edf")))
            yield Person(name, *files, channels=channels, rest=rest)

    return people


def _rest(data: Path) -> Iterator[Person]:
    """Each person with true rest, calibrated once on either pair of classes."""
    for task, runs in {"hands": (4, 8, 12), "feet": (6, 10, 14)}.items():
        for person in _physionet(runs[:2], runs[2:], None)(data):
            if person.rest:
                yield replace(person, name=f"{person.name}-{task}")


def _split(folder: str, patterns: dict[str, tuple[str, str]]) -> Callable:
    """People by the names of their calibration's files, and of their test's."""

    def people(data: Path) -> Iterator[Person]:
        for name, both in patterns.items():
            files = [tuple(sorted((data / folder).glob(pattern))) for pattern in both]
            if all(files):
                yield Person(name, *files)

    return people


def _graz_2b(folder: Path, suffix: str, sessions: Callable) -> Iterator[Person]:
    for name in _names(folder, f"B0[1-9]0[1-3]T{suffix}", 3):
        training = tuple(_one(folder, f"{name}0{n}T{suffix}") for n in (1, 2, 3))
        yield Person(
            name,
            tuple(training[n - 1] for n in sessions(int(name[1:]))),
            tuple(_one(folder, f"{name}0{n}E{suffix}") for n in (4, 5)),
            labels_under=folder if suffix == ".gdf" else None,
            sessions=training,
        )


def _graz_2a(folder: Path) -> Iterator[Person]:
    for name in _names(folder, "A0[1-9]T.gdf", 3):
        files = ((_one(folder, f"{name}{session}.gdf"),) for session in "TE")
        yield Person(name, *files, labels_under=folder)


# Each takes the data folder.
COHORTS: dict[str, Callable[[Path], Iterator[Person]]] = {
    "grasp": _grasp((1, 2), (3, 4)),
    "four-class": _physionet((4, 6, 8, 10), (12, 14), GRAZ_2A_EEG),
    "graz-2b": lambda data: _graz_2b(data / "graz-2b", ".edf", lambda _: (1, 2, 3)),
    "graz-2b-paper": lambda data: _graz_2b(data / "graz-2b", ".edf", paper.sessions_2b),
    "grasp-one-run": _grasp((1,), (2, 3, 4)),
    "left-right-64": _physionet((4, 8), (12,), None),
    "left-right": _physionet((4, 8), (12,), GRAZ_2A_EEG, "left-right"),
    "rest": _rest,
    "days": _split(
        "days",
        {
            "A": ("A_day080_*", "A_day1*"),
            "B": ("B_day000_run0*", "B_day000_run1*"),
            "C": ("C_day000_*", "C_day0[04][69]_*"),
        },
    ),
    "feedback": _split("feedback", {"D": ("D_*_cued_*", "D_*_feedback_*")}),
}
# Each takes a folder of the competition's own GDF files and true labels.
OFFICIAL: dict[str, Callable[[Path], Iterator[Person]]] = {
    "official-2a": _graz_2a,
    "official-2b": lambda folder: _graz_2b(folder, ".gdf", paper.sessions_2b),
}
