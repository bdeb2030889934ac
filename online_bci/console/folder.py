"""The working folder: the only place where the console reads and writes."""

import os
import time
import unicodedata
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import count, islice
from pathlib import Path, PurePosixPath
from typing import Any

from online_bci.engine.model import Model
from online_bci.engine.model_file import look_at_model, read_model
from online_bci.engine.stored_estimator import Unopened
from online_bci.errors import UserError
from online_bci.files import fault_in_name
from online_bci.recordings.related_files import (
    FOLDER_SUFFIXES,
    files_drawn_in,
    header_of,
    is_recording_name,
)

_SKIPPED = ("node_modules", "site-packages", "__pycache__")
_OURS = ("recordings", "models")
_KINDS = ("recordings", "models", "reports", "boards")
_DEPTH = 4
_MOST_ENTRIES = 20_000  # the folder may be a whole home directory
_MOST_LISTED = 500
_LONGEST_NAME, _MOST_NAME_BYTES = 80, 200  # a file system allows 255 bytes, with the ending


class UntrustedModelError(UserError):
    """The page has no way to give trust, so this says who can."""

    advice = (
        "If you trust whoever made the file, end the console and start it again as: online-bci "
        "console --trust. If not, use another model."
    )

    def __init__(self, name: str, estimator: Unopened) -> None:
        self.what = f"The model {name} {estimator.in_words}."
        super().__init__(f"{self.what} {self.advice}")


class Folder:
    """The page refers to files only by paths relative to this folder, with forward slashes.

    Only with `trust`, from the command line, may its models hold a user's own estimator.
    """

    def __init__(self, root: Path, *, trust: bool = False) -> None:
        self.trust = trust
        try:
            root.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise UserError(
                f"{root}: cannot be the working folder ({error.strerror}); choose another"
            ) from error
        self.root = root.resolve()

    def path(self, name: str | Path) -> Path:
        """The absolute path of `name`. Refuses one outside the folder, also through a symlink."""
        # Check the text before resolving: on Windows, resolving \\host\share contacts that host.
        path = Path(os.path.normpath(self.root / name))
        with suppress(OSError, ValueError, RuntimeError):  # RuntimeError: a loop of links
            if path.is_relative_to(self.root) and path.resolve().is_relative_to(self.root):
                return path
        raise UserError(f"{name}: is outside the working folder; copy it into {self.root}")

    def name(self, path: Path) -> str:
        return path.relative_to(self.root).as_posix()

    def model(self, name: str) -> Model:
        """Look at a model that is to be used, and refuse it if it would need trust."""
        model = look_at_model(self.path(name))
        if refusal := self.distrust(name, model):
            raise refusal
        return model

    def distrust(self, name: str, model: Model) -> UntrustedModelError | None:
        if isinstance(model.estimator, Unopened) and not self.trust:
            return UntrustedModelError(name, model.estimator)
        return None

    def recording(self, name: str) -> Path:
        """As `path`, and every other file that reading it may open is checked too."""
        path = self.path(name)
        self.path(header_of(path))  # check the header before reading it for its data files
        for part in files_drawn_in(path):
            self.path(part)
        return path

    def new_recording(self, title: str, person: str = "") -> Path:
        title = title.strip().removesuffix(".xdf") or time.strftime("%Y-%m-%d-%H%M")
        _check_name(title, "a file")
        return self._unused(PurePosixPath("recordings", self.folder_of(person), title), ".xdf")

    @staticmethod
    def folder_of(person: str) -> str:
        """The name of a person's folder; "" for nobody's. Refuses a name that cannot be one."""
        if person := unicodedata.normalize("NFC", person.strip()):
            _check_name(person, "a person's folder")
            # Windows strips a trailing dot, and `listing` does not search folders with the other
            # names.
            if person.lower().endswith((".", *FOLDER_SUFFIXES)) or person in _SKIPPED:
                raise UserError(f"'{person}' cannot name a person's folder; change its ending")
        return person

    def new_model(self, title: str, person: str = "") -> Path:
        """An unused path for a model, whose report's name is unused too."""
        return self._unused(PurePosixPath("models", person, title), ".bci", ".html")

    @staticmethod
    def person_of(name: str) -> str:
        """The person whose folder under recordings/ or models/ holds this file; "" if none."""
        parts = PurePosixPath(name).parts
        return parts[1] if len(parts) > 2 and parts[0] in _OURS else ""

    def listing(self) -> dict[str, list[dict[str, Any]]]:
        """The recordings, models, reports and boards, newest first."""
        found = []
        for path in islice(self._entries(), _MOST_ENTRIES):
            with suppress(OSError, UserError):
                if (kind := self._kind_of(path)) and (
                    self.path(path).is_file() or _is_bundle(path)
                ):
                    found.append((path.stat().st_mtime, self.name(path), _size(path), kind))
        lists: dict[str, list[dict[str, Any]]] = {kind: [] for kind in _KINDS}
        for modified, name, size, kind in sorted(found, reverse=True):
            if len(lists[kind]) == _MOST_LISTED:
                continue
            entry = {"name": name, "person": self.person_of(name)}
            if kind == "models":  # what a model says of itself outranks where it lies
                entry |= _whose(self.root / name, modified, size)
            lists[kind].append(entry | {"modified": modified, "bytes": size})
        return lists

    def _kind_of(self, path: Path) -> str | None:
        if path.suffix == ".html":  # the folder may hold any number of other pages
            near = path.parent == self.root or self.name(path).startswith("models/")
            return "reports" if near or path.with_suffix(".bci").exists() else None
        if path.suffix == ".toml":
            ours = path.parent == self.root or self.name(path).startswith("boards/")
            return "boards" if ours and path.name != "pyproject.toml" else None
        if path.suffix.lower() == ".bci":
            return "models"
        return "recordings" if is_recording_name(path) else None

    def _unused(self, stem: PurePosixPath, *suffixes: str) -> Path:
        """Nothing is ever replaced: a taken name gets a number."""
        stems = (str(stem) if n == 1 else f"{stem}-{n}" for n in count(1))
        options = ([self.path(each + suffix) for suffix in suffixes] for each in stems)
        return next(paths[0] for paths in options if not any(map(os.path.lexists, paths)))

    def _entries(self) -> Iterator[Path]:
        """Walk breadth first, but search recordings/ and models/ before any other folder."""
        waiting = deque([(self.root, 1)])
        while waiting:
            folder, depth = waiting.popleft()
            with suppress(OSError), os.scandir(folder) as entries:
                for entry in entries:
                    if entry.name.startswith(".") or entry.name in _SKIPPED:
                        continue
                    yield (path := Path(entry.path))
                    if (
                        depth < _DEPTH
                        and entry.is_dir(follow_symlinks=False)
                        and not _is_bundle(path)
                    ):
                        ours = entry.name in _OURS or folder.name in _OURS
                        (waiting.appendleft if ours else waiting.append)((path, depth + 1))


def _check_name(name: str, of: str) -> None:
    is_long = len(name) > _LONGEST_NAME or len(name.encode(errors="replace")) > _MOST_NAME_BYTES
    if way_out := fault_in_name(name) or (is_long and "shorten it"):
        raise UserError(f"'{name}' cannot name {of}; {way_out}")


@lru_cache(2 * _MOST_LISTED)
def _whose(path: Path, *_version: float) -> dict[str, str]:
    """The person and the date that a model records."""
    # A damaged file can fail in any way, and is refused in words once it is chosen.
    with suppress(Exception), path.open("rb") as file:
        model = read_model(file, memory=False)
        return {key: text for key in ("person", "date") if (text := getattr(model, key))}
    return {}


def _is_bundle(path: Path) -> bool:
    """Whether it is a recording in a format that is stored as a folder."""
    return path.suffix.lower() in FOLDER_SUFFIXES and path.is_dir()


def _size(path: Path) -> int:
    if path.is_dir():
        return sum(part.lstat().st_size for part in islice(path.iterdir(), _MOST_LISTED))
    return path.stat().st_size
