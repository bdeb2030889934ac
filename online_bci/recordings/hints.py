"""`--rate` and `--channel-names`: what the user supplies where a file is silent or wrong."""

from collections.abc import Sequence
from dataclasses import dataclass

from online_bci import limits
from online_bci.errors import UserError


@dataclass(frozen=True)
class Hints:
    rate_hz: float | None = None  # of a table of samples or an XDF stream
    channel_names: Sequence[str] | None = None  # of all its columns, or of its EEG alone

    def __post_init__(self) -> None:
        rate_hz = self.rate_hz
        if rate_hz is not None and not limits.MIN_RATE_HZ <= rate_hz <= limits.MAX_RATE_HZ:
            raise UserError(
                f"--rate {rate_hz:g} is outside the limits; give the samples a second, "
                f"{limits.MIN_RATE_HZ:g} to {limits.MAX_RATE_HZ:g}"
            )
