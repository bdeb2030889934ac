"""The published message."""

import json
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, Self, TypeAlias

FRAME_VERSION = 1
REST = "rest"  # the class that is never a command
NO_COMMANDS = "this model is not above chance, so it gives no commands"  # an ok frame's detail

Status: TypeAlias = Literal["warming_up", "ok", "artifact", "bad_signal", "no_signal", "stopped"]

_ADDED_KEYS = ("evidence", "model_id", "filled", "reason", "faulty", "threshold")
_LISTS = ("filled", "faulty")
_encode = json.JSONEncoder(allow_nan=False, check_circular=False, separators=(",", ":")).encode


class _FirstKeys(NamedTuple):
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


class Frame(_FirstKeys):
    """One decision, or the reason why there is none. docs/subscribing.md explains each key.

    Programs unpack a frame into the 13 values of the first release, so the tuple never grows.
    Later keys are attributes beside it, and have these defaults where a daemon sends none.
    """

    evidence: dict[str, float] | None = None
    model_id: str | None = None
    filled: Sequence[str] = ()
    reason: str | None = None
    faulty: Sequence[str] = ()
    threshold: float | None = None

    def __new__(
        cls,
        v: int,
        run_id: str,
        seq: int,
        source: str,
        replayed: bool,
        sample: int,
        time: float,
        status: Status,
        detail: str | None,
        probabilities: dict[str, float] | None,
        label: str | None,
        command: str | None,
        command_id: int,
        evidence: dict[str, float] | None = None,
        model_id: str | None = None,
        filled: Sequence[str] = (),
        reason: str | None = None,
        faulty: Sequence[str] = (),
        threshold: float | None = None,
    ) -> Self:
        whence = (v, run_id, seq, source, replayed, sample, time)
        decision = (status, detail, probabilities, label, command, command_id)
        frame = tuple.__new__(cls, whence + decision)
        frame.evidence, frame.model_id, frame.filled = evidence, model_id, list(filled)
        frame.reason, frame.faulty, frame.threshold = reason, list(faulty), threshold
        return frame

    def _replace(self, /, **changes: Any) -> Self:
        keys = self.to_dict()
        if unknown := [name for name in changes if name not in keys]:
            raise ValueError(f"Got unexpected field names: {unknown!r}")
        if changes.get("probabilities", True) is None:
            keys["evidence"] = None  # there is never one without the other
        if changes.get("detail", self.detail) != self.detail:
            keys["reason"] = None  # it named the old detail
        return type(self)(**keys | changes)

    __replace__ = _replace

    def to_dict(self) -> dict[str, Any]:
        values = (
            *self,
            *(self.evidence, self.model_id, list(self.filled)),
            *(self.reason, list(self.faulty), self.threshold),
        )
        return dict(zip(_KEYS, values, strict=True))

    def to_json(self, **extra: str) -> str:
        """The frame as one line of JSON, with any `extra` keys after its own."""
        return _encode(self.to_dict() | extra)

    @classmethod
    def from_json(cls, message: str | bytes) -> "Frame":
        """Parse a frame, ignoring keys added by later releases. Raises ValueError on all else."""
        try:
            keys = json.loads(message)
            added = {name: keys[name] for name in _ADDED_KEYS if name in keys}
            if not all(isinstance(added.get(name, []), list) for name in _LISTS):
                raise TypeError("a list of names is malformed")
            frame = cls(*(keys[name] for name in cls._fields), **added)
        except (KeyError, TypeError, RecursionError) as error:
            raise ValueError("not an online-bci frame") from error
        if frame.v != FRAME_VERSION:
            raise ValueError(f"frame version {frame.v!r} is not known to this release")
        return frame


_KEYS = Frame._fields + _ADDED_KEYS
