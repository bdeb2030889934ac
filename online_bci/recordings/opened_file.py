"""`Source`, which each format's reader returns, and the checks and errors that readers share."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from online_bci import limits
from online_bci.arrays import Floats
from online_bci.errors import UserError, printable

COPY_AGAIN = "copy or export it again"
NOT_CLOSED = "was not closed properly; read all that is whole"
ONLY_EVENTS = "holds events and no signal; give it to --labels, with its recording"

log = logging.getLogger(__name__)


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


def refusal(name: str, cause: str) -> UserError:
    """An error about the file `name`. Both strings may come from the file, so they are escaped."""
    return UserError(printable(f"{name}: {cause}"))


def warn(name: str, text: str) -> None:
    """Log "`name` `text`" as a warning."""
    log.warning("%s", printable(f"{name} {text}"))


def one_line(error: Exception) -> str:
    return " ".join(str(error).split())[:200] or type(error).__name__


def check_file(name: str, path: Path) -> None:
    """Refuse a path that is missing, empty or not a regular file."""
    if path.is_dir():
        raise refusal(name, "is a folder; name the files in it")
    if not path.is_file():
        cause = "is not a regular file" if path.exists() else "no such file"
        raise refusal(name, f"{cause}; check the path")
    if path.stat().st_size == 0:
        raise refusal(name, f"is empty; {COPY_AGAIN}")


def check_size(name: str, n_channels: int, rate_hz: float, n_samples: int) -> None:
    """Refuse, from a header alone, a recording that is past the limits."""
    if n_channels > limits.MAX_CHANNELS:
        raise refusal(
            name, f"has {n_channels} channels and the limit is {limits.MAX_CHANNELS}; export fewer"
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
        if isinstance(error, OSError) and error.strerror:
            file = Path(str(error.filename or name)).name
            raise refusal(name, f"cannot open {file} ({error.strerror}); check it") from error
        cause = f"is damaged or incomplete ({one_line(error)}); {COPY_AGAIN}"
        raise refusal(name, cause) from error
