"""What each format's reader is given and returns, and the checks and errors that they share."""

import logging
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from online_bci import limits
from online_bci.arrays import Floats
from online_bci.errors import UserError, printable
from online_bci.recordings.recording import Column, Roles

log = logging.getLogger(__name__)

COPY_AGAIN = "copy or export it again"
NOT_CLOSED = "was not closed properly; read all that is whole"
ONLY_EVENTS = "holds events and no signal; give it to --labels, with its recording"

_LONGEST_POINTER = 1024  # bytes
_TRIGGER = re.compile(r"trig|trg|marker|status|^stim?(?![a-z])|^events?\b|digital")
_ABOUT_A_MARKER = re.compile(r"(?:marker|event)[ _.]?(?:index|type|time|date|duration|count)")
_MARKER_VALUE = re.compile(r"marker[ _.]?value", re.IGNORECASE)  # Emotiv's


@dataclass(frozen=True)
class Hints:
    """What the user supplies where a file is silent or wrong."""

    rate_hz: float | None = None  # of a table of samples or an XDF stream
    channel_names: Sequence[str] | None = None  # of all its columns, or of its EEG alone
    columns: Roles = None  # of a table of samples
    markers: str | None = None  # the cues' origin, which may be any column of a table

    def __post_init__(self) -> None:
        rate_hz = self.rate_hz
        if rate_hz is not None and not limits.MIN_RATE_HZ <= rate_hz <= limits.MAX_RATE_HZ:
            raise UserError(
                f"--rate {rate_hz:g} is outside the limits; give the samples a second, "
                f"{limits.MIN_RATE_HZ:g} to {limits.MAX_RATE_HZ:g}"
            )


@dataclass(frozen=True)
class Mark:
    """An event as the file stores it, before its code is interpreted."""

    sample: int
    code: str
    duration_s: float = 0.0
    aliases: tuple[str, ...] = ()  # other codes that the file gives the same event
    origin: str = ""  # the marker stream, trigger channel or column that it came from


@dataclass(frozen=True, eq=False)
class Source:
    """An opened file: what its header tells, its marks, and a way to load its signal."""

    name: str
    rate_hz: float
    n_samples: int
    labels: Sequence[str]  # of every column; "" where there is none
    types: Sequence[str]
    load: Callable[[Sequence[int]], Floats]  # these columns, in µV if the file's units are right
    marks: Sequence[Mark]
    path: Path | None = None
    bad_labels: Sequence[str] = ()
    own_classes: tuple[str, ...] = ()  # in our own recordings, the codes that are classes
    ends_trials: bool = False  # every finished trial has an end marker, so a cue without is dropped
    simulated: bool = False
    why_no_cues: str = ""  # cause and remedy, if the reader found cues that it cannot use
    unusable_labels: Sequence[str] = ()  # those of `bad_labels` that are to be left out
    # Origins used only if --markers names them, or if no other has marks.
    spare_origins: tuple[str, ...] = ()
    # Where a label column changes to 0; used only if --events names code 0.
    zero_marks: Sequence[Mark] = ()
    origins_chosen: bool = False  # the user chose the cues' origin, with --markers or a table
    # The class for each number in a --labels list.
    label_names: Mapping[str, str] = field(default_factory=dict)
    first_sample: int = 0  # samples cropped from the start of the acquisition (MNE's first_samp)
    acquired_s: float | None = None  # when the acquisition began, in Unix time
    marker_gaps: Sequence[int] = ()  # samples from which damage may have taken some marks
    date: str | None = None  # as `true_date` gives it
    columns: tuple[Column, ...] = ()  # of a table of samples
    # The samples at some Unix times, or None for a time outside; if its clock tells such times.
    rows_at_unix_s: Callable[[Floats], list[int | None]] | None = None


def true_date(written: str) -> str | None:
    """The day of a time in ISO 8601, unless it is what a file holds in place of an unknown date."""
    try:
        day = datetime.fromisoformat(written.strip()[:10]).date()
    except ValueError:
        return None
    return day.isoformat() if day.year > 1985 else None  # Unix time's is in 1970, EDF's in 1985


# Errors and warnings about a file.


def refusal(name: str, cause: str) -> UserError:
    """An error about the file `name`. Both strings may come from the file, so they are escaped."""
    return UserError(printable(f"{name}: {cause}"))


def warn(name: str, text: str) -> None:
    """Log "`name` `text`" as a warning."""
    log.warning("%s", printable(f"{name} {text}"))


def one_line(error: Exception) -> str:
    return " ".join(str(error).split())[:200] or type(error).__name__


def cut_short(name: str, size: int, expected: int) -> UserError:
    return refusal(name, f"is cut short: it has {size:,} of {expected:,} bytes; {COPY_AGAIN}")


def not_a(name: str, kind: str) -> UserError:
    return refusal(name, f"is damaged or not in {kind} format; check its extension or {COPY_AGAIN}")


@contextmanager
def refusing_damage(name: str) -> Iterator[None]:
    """Turn any exception into a one-line `UserError`: libraries raise all types on a bad file."""
    try:
        with np.errstate(all="ignore"):
            yield
    except UserError:
        raise
    except MemoryError as error:
        raise refusal(name, "does not fit in memory; split it") from error
    except Exception as error:
        log.debug("could not read %s", printable(name), exc_info=True)
        if isinstance(error, OSError) and error.strerror:
            file = Path(str(error.filename or name)).name
            raise refusal(name, f"cannot open {file} ({error.strerror}); check it") from error
        if isinstance(error, NotImplementedError):
            cause = f"is in a form that cannot be read ({one_line(error)}); export it as EDF"
            raise refusal(name, cause) from error
        cause = f"is damaged or incomplete ({one_line(error)}); {COPY_AGAIN}"
        raise refusal(name, cause) from error


# Checks before any signal is loaded.


def check_file(name: str, path: Path) -> None:
    """Refuse a path that is missing, empty or not a regular file."""
    check_fetched(name, path)
    if path.is_dir():
        raise refusal(name, "is a folder; name the files in it")
    if not path.is_file():
        cause = "is not a regular file" if path.exists() else "no such file"
        raise refusal(name, f"{cause}; check the path")
    if path.stat().st_size == 0:
        raise refusal(name, f"is empty; {COPY_AGAIN}")


def check_fetched(name: str, path: Path) -> None:
    """Refuse what git-annex or Git LFS keeps in a file's place until its content is fetched."""
    pointer = b""
    with suppress(OSError):
        if path.is_symlink() and not path.exists():
            pointer = os.fsencode(os.path.realpath(path))
        elif path.is_file() and path.stat().st_size < _LONGEST_POINTER:
            pointer = path.read_bytes()  # as on Windows, or in an archive of the repository
    which = "" if path.name == Path(name).name else f"needs {path.name}, which "
    if re.fullmatch(rb"[^\n]*annex[/\\]objects[/\\][^\n]*\s*", pointer):
        remedy = f'run: datalad get "{path.parent}"'
    elif pointer.startswith(b"version https://git-lfs"):
        remedy = "run: git lfs pull"
    elif pointer and not path.exists():
        raise refusal(name, f"{which}is a link to {os.fsdecode(pointer)}: no such file; check it")
    else:
        return
    raise refusal(name, f"{which}is only a link to content that has not been fetched; {remedy}")


def check_size(name: str, n_channels: int, rate_hz: float, n_samples: int) -> None:
    """Refuse, from a header alone, a recording that is past the limits."""
    if n_channels > limits.MAX_CHANNELS:
        raise refusal(
            name,
            f"has {n_channels} channels and the limit is {limits.MAX_CHANNELS}; "
            "export a copy with fewer",
        )
    if not limits.MIN_RATE_HZ <= rate_hz <= limits.MAX_RATE_HZ:
        raise refusal(
            name,
            f"is sampled at {rate_hz:g} Hz; record or export it at a rate within the limits, "
            f"{limits.MIN_RATE_HZ:g} to {limits.MAX_RATE_HZ:g} Hz",
        )
    if n_samples <= 0 or n_channels <= 0:
        raise refusal(name, f"holds no samples; {COPY_AGAIN}")
    if n_samples / rate_hz > limits.MAX_DURATION_S:
        raise refusal(
            name,
            f"lasts {n_samples / rate_hz / 3600:.1f} hours and the limit is "
            f"{limits.MAX_DURATION_S / 3600:g}; split it",
        )
    if n_samples * n_channels > limits.MAX_VALUES:
        raise refusal(
            name,
            f"holds {n_samples * n_channels:,} values and the limit is {limits.MAX_VALUES:,}; "
            "split it, or export it at a lower rate",
        )


def check_size_at_any_rate(name: str, n_channels: int, rate_hz: float, n_samples: int) -> None:
    """Like `check_size`, but accepts any rate, since the time stamps may still correct it."""
    plausible = limits.MIN_RATE_HZ <= rate_hz <= limits.MAX_RATE_HZ
    check_size(name, n_channels, rate_hz if plausible else limits.MAX_RATE_HZ, n_samples)


def take(name: str, file: BinaryIO, n: int) -> bytes:
    """The next `n` bytes of a header."""
    part = file.read(n)
    if len(part) < n:
        raise refusal(name, f"is cut short within its header; {COPY_AGAIN}")
    return part


def load_variables(path: Path, names: Sequence[str] | None = None) -> dict[str, Any]:
    """The variables of a MATLAB file of any version, which may hold signal or labels."""
    from scipy.io import loadmat

    try:
        variables = loadmat(path, simplify_cells=True, variable_names=names)
    except NotImplementedError:  # version 7.3
        from pymatreader import read_mat

        variables = read_mat(path, variable_names=names)
    return {key: value for key, value in variables.items() if not key.startswith("__")}


# Events from the levels of a trigger channel.


def is_trigger(label: str, declared_type: str) -> bool:
    if _ABOUT_A_MARKER.search(label.lower()):
        return False
    return any(_TRIGGER.search(text.lower()) for text in (label, declared_type))


def is_marker_value(label: str) -> bool:
    return _MARKER_VALUE.search(label) is not None


def spare_origins(labels: Iterable[str]) -> tuple[str, ...]:
    """The triggers to ignore by default: beside a marker-value column, the others may be unused."""
    triggers = [label for label in labels if is_trigger(label, "")]
    others = tuple(label for label in triggers if not is_marker_value(label))
    return others if len(others) < len(triggers) else ()


def trigger_marks(levels: Floats, rate_hz: float, origin: str) -> list[Mark]:
    """A mark at each step to a non-zero level, after masking bits that are not part of the code."""
    levels = np.where(np.abs(levels) < 2**31, levels, 0)
    codes = np.rint(levels).astype(np.int64)
    if np.abs(levels - codes).max() > 0.01:  # an analogue input
        return []
    never_at_rest = codes.min() > 0 or codes.max() > 0xFFFF
    if never_at_rest or (origin == "Status" and codes.min() == 0):
        codes &= 0xFFFF  # BioSemi reports its own state in the bits above
        if _upper_bits_are_unrelated(codes):
            codes &= 0xFF
    return level_marks(codes, rate_hz, origin)


def _upper_bits_are_unrelated(codes: Any) -> bool:
    """Whether the upper 8 bits are independent of the codes: unconnected, or response buttons."""
    low, high = codes & 0xFF, codes >> 8
    if low.all():
        return False
    low_steps, high_steps = np.diff(low) != 0, np.diff(high) != 0
    return not high_steps.any() or 5 * np.sum(low_steps & high_steps) < np.sum(low_steps)


def level_marks(codes: Any, rate_hz: float, origin: str) -> list[Mark]:
    """A mark at each step to a whole number above 0."""
    steps = np.flatnonzero(np.diff(codes, prepend=0)).tolist()
    marks = []
    for start, stop in zip(steps, [*steps[1:], len(codes)], strict=False):
        if codes[start] > 0:
            # A level that is held until the next code says nothing of how long a task lasts.
            released = stop < len(codes) and not codes[stop]
            duration_s = released * (stop - start) / rate_hz
            marks.append(Mark(start, str(codes[start]), duration_s, origin=origin))
    return marks
