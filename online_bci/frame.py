"""The published message."""

import json
from typing import Any, Literal, NamedTuple, TypeAlias

FRAME_VERSION = 1
REST = "rest"  # the class that is never a command

Status: TypeAlias = Literal["warming_up", "ok", "artifact", "bad_signal", "no_signal", "stopped"]

_encode = json.JSONEncoder(allow_nan=False, check_circular=False, separators=(",", ":")).encode


class Frame(NamedTuple):
    """One decision, or the reason why there is none. docs/subscribing.md explains each key."""

    v: int
    run_id: str
    seq: int
    source: str
    replayed: bool
    sample: int
    time: float
    status: Status
    detail: str | None
    probabilities: dict[str, float] | None
    label: str | None
    command: str | None
    command_id: int

    def to_dict(self) -> dict[str, Any]:
        return dict(zip(self._fields, self, strict=True))

    def to_json(self, **extra: str) -> str:
        """The frame as one line of JSON, with any `extra` keys after its own."""
        return _encode(self.to_dict() | extra)

    @classmethod
    def from_json(cls, message: str | bytes) -> "Frame":
        """Parse a frame, ignoring keys added by later releases. Raises ValueError on all else."""
        try:
            keys = json.loads(message)
            frame = cls(*(keys[name] for name in cls._fields))
        except (KeyError, TypeError, RecursionError) as error:
            raise ValueError("not an online-bci frame") from error
        if frame.v != FRAME_VERSION:
            raise ValueError(f"frame version {frame.v!r} is not known to this release")
        return frame
