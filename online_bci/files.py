"""Writing a file whole or not at all."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from online_bci.errors import UserError


def check_output(path: Path, suffixes: tuple[str, ...], others: Iterable[Path]) -> None:
    """Refuse, before any long work, an output that is unwritable or would destroy another file.

    `suffixes` are the extensions that it may overwrite, and `others` are the command's other files.
    """
    if path.is_dir():
        raise UserError(f"{path}: is a folder; give a file name")
    if any(_same(path, other) for other in others):
        raise UserError(f"{path}: is given twice and would be lost; choose another output name")
    # As after `-o *.gdf`, where the shell makes the first recording the output.
    if path.is_file() and path.stat().st_size and path.suffix.lower() not in ("", *suffixes):
        raise UserError(
            f"{path}: exists and is no {suffixes[0]} file, so it is not replaced; "
            "choose another output name"
        )
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not path.exists() and not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise UserError(f"{path}: cannot write in {folder}; choose another place")


def _same(path: Path, other: Path) -> bool:
    if path.exists() and other.exists():
        return path.samefile(other)
    return path.resolve() == other.resolve()


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Open a file that replaces `path` only if the block ends without an exception."""
    target = path.resolve()
    partial = target.with_name(f".{secrets.token_hex(6)}.partial")
    try:
        if path.exists() and not path.is_file():  # a pipe or a device must not be replaced
            with path.open("wb") as file:
                yield file
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise UserError(
            f"{path}: cannot be written ({error.strerror or error}); choose another place"
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()
