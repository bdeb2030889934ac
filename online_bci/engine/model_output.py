"""The one way in which a command saves a model, so that neither the old nor the new is lost.

The lock on a path ends with its process. It holds for all users of a Linux machine, and for one
user on Windows and macOS. A model that cannot be saved is rescued to the current folder, or else
the home folder, or else the temporary one. A name too long for its ending is shortened.
`model_file.save_model` alone takes no lock and keeps no copy.
"""

import logging
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

from online_bci.engine.model import Model
from online_bci.engine.model_file import checked_bytes, model_bytes
from online_bci.errors import UserError
from online_bci.files import DATE, atomic_write, check_output, named_after, sole_writer

log = logging.getLogger(__name__)

_PRIVATE = 0o600  # a model holds EEG, and a rescued one may land in a shared folder


class ModelOutput:
    """Claims `path` until it is closed. Make it before the long work, so that it refuses early.

    `inputs` are the command's other files, none of which may be `path`. Before the first save, a
    model that is already there is copied to MODEL-before-{date}.bci.
    """

    def __init__(self, path: Path, inputs: Iterable[Path] = ()) -> None:
        check_output(path, (".bci",), inputs)
        self.path = path
        self.copy: Path | None = None  # where the model that was at `path` is kept
        self._written = False
        self._claim = ExitStack()
        self._claim.enter_context(sole_writer(path))

    def save(self, model: Model) -> None:
        """Save the final model. If that fails, it is kept elsewhere and UserError says where."""
        contents = checked_bytes(model)
        try:
            self._write(contents)
        except UserError as error:
            cause = getattr(error.__cause__, "strerror", None) or error
            raise UserError(
                f"{self.path}: cannot be written ({cause}); {self._rescue(contents)}"
            ) from error

    def save_interim(self, model: Model) -> None:
        """Save a model that a later one will replace. Raises UserError if that fails.

        It is not tried in a new process: any estimator in it is of a kind that a file gave.
        """
        self._write(model_bytes(model))

    def close(self) -> None:
        self._claim.close()
        if self.copy:
            log.info("The model that was at %s is kept as %s", self.path, self.copy)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _write(self, contents: bytes) -> None:
        if not (self._written or self.copy):
            self._keep_old()
        with atomic_write(self.path, keep_new=False) as file:  # `save` rescues the final one
            file.write(contents)
        self._written = True

    def _keep_old(self) -> None:
        try:
            if not (self.path.is_file() and (old := self.path.read_bytes())):
                return
            mode = self.path.stat().st_mode
        except OSError as error:
            raise UserError(
                f"{self.path}: cannot be read for a copy ({error.strerror}), so it is not replaced"
            ) from error
        copy = named_after(self.path, f"-before-{DATE}.bci")
        with atomic_write(copy, mode) as file:
            file.write(old)
        self.copy = copy

    def _rescue(self, contents: bytes) -> str:
        for folder in _other_folders():
            place = named_after(folder / self.path.name, f"-rescued-{DATE}.bci")
            with suppress(UserError):
                with atomic_write(place, _PRIVATE) as file:
                    file.write(contents)
                return f"the model is kept as {place}"
        return "nor can any other folder, so make room and fit the model again from its recordings"


def _other_folders() -> Iterator[Path]:
    """Those that exist, from the easiest to find to the likeliest to be writable."""
    for find in (Path.cwd, Path.home, tempfile.gettempdir):
        with suppress(OSError, RuntimeError):
            if (folder := Path(find())).is_dir():
                yield folder
