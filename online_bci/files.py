"""Naming and locking an output file, and writing it whole or not at all."""

import errno
import hashlib
import os
import re
import secrets
import signal
import stat
import struct
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain, count
from pathlib import Path
from typing import BinaryIO, TypeVar

from online_bci.errors import UserError

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

DATE = "{date}"
_LONGEST_NAME = 255  # in bytes on Linux, and in letters on Windows and macOS
_NAME_ROOM = 25  # for a date in place of DATE, and numbers after it
_FORBIDDEN = '<>:"/\\|?*'  # in a file's name, on some system
_JOINERS = "\u200c\u200d"  # not printable, but Persian and Indic names are spelt with them
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d) *(\..*)?", re.IGNORECASE)  # on Windows
# A file that is being written. Earlier releases hold no lock on theirs, and leave out "locked".
_PARTIAL = re.compile(r"\.[0-9a-f]{12}(\.locked)?\.partial")
_FLOCK = struct.Struct("hhqqi0q")  # Linux's `struct flock`: kind, whence, start, length, pid
_MOMENT_S = 2.0  # far more than lies between two system calls of a writer
_IDLE_S = 3600.0
# A virus scanner, or a daemon that loads a model, has a file open for less than this.
_PATIENCE_S = 2.0 if sys.platform == "win32" else 0.0
_RETRY_S = 0.02

_Result = TypeVar("_Result")


def check_output(path: Path, suffixes: tuple[str, ...], others: Iterable[Path]) -> None:
    """Refuse, before any long work, an output that is unwritable or would destroy another file.

    `suffixes` are the extensions that it may overwrite, and `others` are the command's other files.
    """
    parts = map(os.fsencode, path.parts) if sys.platform == "linux" else path.parts
    if any(len(part) > _LONGEST_NAME for part in parts):
        raise UserError(f"{path}: the name is too long for a file; choose a shorter one")
    try:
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
        folder = next(parent for parent in _real(path).parents if parent.exists())
        if not _is_device(path) and not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise UserError(f"{path}: cannot write in {folder}; choose another place")
    except OSError as error:
        raise unwritable(path, error) from error


def fault_in_name(name: str) -> str | None:
    """How to mend a name that some system would refuse or hide; None if it is sound."""
    if odd := [c for c in name if c in _FORBIDDEN or not (c.isprintable() or c in _JOINERS)]:
        return f"leave out the {odd[0]!r}"
    return "begin it otherwise" if name.startswith(".") or _DEVICES.fullmatch(name) else None


def unwritable(path: Path, error: OSError) -> UserError:
    return UserError(f"{path}: cannot be written ({error.strerror or error}); choose another place")


def dated(path: Path) -> Path:
    """`path` with the date and time in place of {date}, and a number too if that is taken."""
    now = time.strftime("%Y-%m-%d_%H-%M-%S")
    if DATE not in path.name:
        return path
    stamps = chain([now], (f"{now}_{number}" for number in count(2)))
    paths = (path.with_name(path.name.replace(DATE, stamp)) for stamp in stamps)
    return next(each for each in paths if not os.path.lexists(each))


def named_after(path: Path, ending: str) -> Path:
    """A file beside `path`, whose name is its stem and then `ending`, which may hold {date}."""
    return dated(path.with_name(_fitting(path.stem, ending)))


@contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """Raise UserError if another block like this is open for `path`, by any name or process.

    The lock is the system's, so it ends with its process, and leaves no file beside `path`.
    """
    target = _real(path)
    with ExitStack() as stack:
        try:
            if not _is_device(path):
                target.parent.mkdir(parents=True, exist_ok=True)
                if not _lock_in_folder(target, stack):
                    _lock_in_temporary_file(target, stack)
                _remove_abandoned(target.parent)
        except BlockingIOError as error:
            raise UserError(
                f"{path}: another command is writing it; wait for that one, or choose another name"
            ) from error
        except OSError as error:
            raise unwritable(path, error) from error
        yield


@contextmanager
def atomic_write(
    path: Path, mode: int | None = None, *, keep_new: bool = True
) -> Iterator[BinaryIO]:
    """Open a file that replaces `path` only if the block ends without an exception.

    It gets the permissions `mode`, or else those of the file that it replaces. If it is whole but
    cannot take that file's place, it is kept beside it, and UserError says where. A caller that
    tries again later, or has its own way to keep it, turns `keep_new` off.
    """
    target = _real(path)
    partial = target.with_name(f".{secrets.token_hex(6)}.locked.partial")
    try:
        if _is_device(path):
            with path.open("wb") as file:
                yield file
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        _remove_abandoned(target.parent)
        with partial.open("xb") as file:
            if sys.platform != "win32":
                with suppress(OSError):  # not every file system has locks
                    fcntl.flock(file, fcntl.LOCK_EX)
            with suppress(OSError):  # there is no old file, or the file system has no modes
                partial.chmod(stat.S_IMODE(target.stat().st_mode if mode is None else mode))
            yield file
            file.flush()
            os.fsync(file.fileno())
            if sys.platform != "win32":  # while it is still locked
                _put_in_place(partial, target, keep_new)
        if sys.platform == "win32":  # it renames no open file
            _put_in_place(partial, target, keep_new)
    except OSError as error:
        raise unwritable(path, error) from error
    finally:
        _remove(partial)


def patiently(action: Callable[[], _Result]) -> _Result:
    """Do something to a file. Windows refuses while another program has it open, so try again."""
    deadline = time.monotonic() + _PATIENCE_S
    while time.monotonic() < deadline:
        with suppress(PermissionError):
            return action()
        time.sleep(_RETRY_S)
    return action()


def _put_in_place(partial: Path, target: Path, keep_new: bool) -> None:
    def replace() -> None:
        with suppress(OSError):
            os.utime(partial)  # or another writer in this folder would take it to be abandoned
        partial.replace(target)

    try:
        with _replaceable(target):
            patiently(replace)
    except OSError as error:
        if sys.platform == "win32" and isinstance(error, PermissionError):
            error.strerror = "another program has it open, or it is protected"
        if keep_new:
            with suppress(OSError):
                beside = named_after(target, f"-new-{DATE}{target.suffix}")
                patiently(lambda: partial.rename(beside))
                raise UserError(
                    f"{target}: cannot be replaced ({error.strerror}), so it is as it was; "
                    f"the new file is kept as {beside}"
                ) from error
        raise


@contextmanager
def _replaceable(target: Path) -> Iterator[None]:
    """Windows replaces no read-only file. One that stays after all is read-only again."""
    with ExitStack() as undo:
        if sys.platform == "win32" and target.exists() and not os.access(target, os.W_OK):
            target.chmod(stat.S_IWRITE)
            undo.callback(target.chmod, stat.S_IREAD)
        yield
        undo.pop_all()


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))  # `resolve` raises at a loop of links


def _same(path: Path, other: Path) -> bool:
    with suppress(OSError):
        return path.samefile(other)
    return _real(path) == _real(other)


def _is_device(path: Path) -> bool:
    """Whether it is a pipe or a device, which must not be replaced."""
    with suppress(OSError):
        return not stat.S_ISREG(path.stat().st_mode)
    return False


def _fitting(start: str, ending: str) -> str:
    """The two as a legal name. A `start` that must be cut ends in its hash, and so stays unique."""
    room, whole = _LONGEST_NAME - _NAME_ROOM - len(ending), os.fsencode(start)
    if len(whole) > room:
        start = (
            f"{whole[: room - 9].decode(errors='ignore')}~{hashlib.sha256(whole).hexdigest()[:8]}"
        )
    return start + ending


def _lock_in_folder(target: Path, stack: ExitStack) -> bool:
    """Lock the byte of its folder that the name hashes to. False where the system cannot.

    Other users and containers see this lock. A folder takes only shared ones, so we take ours and
    then ask whether there is another.
    """
    if sys.platform == "linux":
        byte = int(hashlib.sha256(os.fsencode(target.name)).hexdigest()[:15], 16)
        shared, sole = (
            _FLOCK.pack(kind, os.SEEK_SET, byte, 1, 0) for kind in (fcntl.F_RDLCK, fcntl.F_WRLCK)
        )
        try:
            stack.callback(os.close, folder := os.open(target.parent, os.O_RDONLY))
            fcntl.fcntl(folder, fcntl.F_OFD_SETLK, shared)
            other = _FLOCK.unpack(fcntl.fcntl(folder, fcntl.F_OFD_GETLK, sole))[0]
        except OSError:
            return False
        if other != fcntl.F_UNLCK:
            raise BlockingIOError
    return sys.platform == "linux"


def _lock_in_temporary_file(target: Path, stack: ExitStack) -> None:
    """The empty file stays, since removing it could let two writers lock two files of one name."""
    name = hashlib.sha256(os.fsencode(str(target).casefold())).hexdigest()[:16]
    path = Path(tempfile.gettempdir(), f"online-bci-{name}.lock")
    file = stack.enter_context(path.open("ab"))
    try:
        if sys.platform == "win32":
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except PermissionError as error:  # as Windows says it
        raise BlockingIOError from error


def _remove_abandoned(folder: Path) -> None:
    """Remove the partial files that killed writers have left."""
    with suppress(OSError):
        for path in folder.glob(".*.partial"):
            with suppress(OSError):
                if (name := _PARTIAL.fullmatch(path.name)) and _is_abandoned(path, bool(name[1])):
                    _remove(path)


def _is_abandoned(path: Path, locked_in_use: bool) -> bool:
    """False, or OSError, for a partial file that its writer may still have."""
    facts = path.lstat()
    idle_s = time.time() - facts.st_mtime
    if not stat.S_ISREG(facts.st_mode):
        return False
    if sys.platform == "win32":  # it removes no open file
        return idle_s > _MOMENT_S
    with path.open("rb") as file:
        if sys.platform != "win32" and locked_in_use:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            return facts.st_size > 0 or idle_s > _MOMENT_S  # it is locked before any write
        if sys.platform == "linux":  # it leases out only a file that nobody has open to write
            try:
                fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)  # the usual SIGIO would kill
                fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
            except OSError as error:
                return error.errno != errno.EAGAIN and idle_s > _IDLE_S
            return idle_s > _MOMENT_S
    return idle_s > _IDLE_S


def _remove(path: Path) -> None:
    with suppress(OSError):
        if sys.platform == "win32":  # it removes no read-only file
            path.chmod(stat.S_IWRITE)
        path.unlink()


def discard(path: Path) -> None:
    """Remove a file of ours that is of no use, if that can be done."""
    with suppress(OSError):
        patiently(path.unlink)
