"""The published message."""

import json
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, Self, TypeAlias

FRAME_VERSION = 1
REST = "rest"  # the class that is never a command
# The reason and the detail of an ok frame from a model that never gives a command.
NOT_ABOVE_CHANCE = "not_above_chance"
NO_COMMANDS = "this model is not above chance, so it gives no commands"

Status: TypeAlias = Literal["warming_up", "ok", "artifact", "bad_signal", "no_signal", "stopped"]

_ADDED_KEYS = ("evidence", "model_id", "filled", "reason", "faulty", "threshold", "warnings")
_LISTS = ("filled", "faulty", "warnings")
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
    """One decision, or the reason why there is none.

    Programs unpack a frame into its first 13 values, so the tuple never grows. The keys from
    `evidence` on are attributes beside it, with their defaults where a daemon sends none. `==` and
    `print` leave them out: use `to_dict` to see all.

    Parameters
    ----------
    v : int
        The format's version, 1.
    run_id : str
        New whenever `seq` starts again.
    seq : int
        Counts the frames of this run.
    source : str
        The stream's name.
    replayed : bool
        Whether the signal is a replay or a simulation, and not a person.
    sample : int
        Samples taken in since the stream was opened, at the model's rate.
    time : float
        Of the newest sample, in seconds: on the daemon's LSL clock, or from a file's start.
    status : {"warming_up", "ok", "artifact", "bad_signal", "no_signal", "stopped"}
    detail : str or None
        For people: the cause of the status or, with "ok", why commands are held back.
    probabilities : dict of str to float, or None
        One for each class, unsmoothed, summing to 1. Given with "ok" and "artifact".
    label : str or None
        The most probable class. It flickers: steer by `command`.
    command : str or None
        The class that the person holds now. Only with "ok", and never "rest".
    command_id : int
        Rises by one with each new command.
    evidence : dict of str to float, or None
        For each class, from 0 to 1, what is held against `threshold`.
    model_id : str or None
        `Model.id` of the model that made this frame.
    filled : sequence of str
        The channels that are being filled in from the others.
    reason : str or None
        For programs: a short fixed word for what `detail` says, such as "closed_eyes".
    faulty : sequence of str
        The channels that are at fault now.
    threshold : float or None
        The evidence at which a command starts now.
    warnings : sequence of str
        Fixed words for what speaks against relying on the model; usually none.
    """

    evidence: dict[str, float] | None = None
    model_id: str | None = None
    filled: Sequence[str] = ()
    reason: str | None = None
    faulty: Sequence[str] = ()
    threshold: float | None = None
    warnings: Sequence[str] = ()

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
        warnings: Sequence[str] = (),
    ) -> Self:
        whence = (v, run_id, seq, source, replayed, sample, time)
        decision = (status, detail, probabilities, label, command, command_id)
        frame = tuple.__new__(cls, whence + decision)
        frame.evidence, frame.model_id, frame.filled = evidence, model_id, list(filled)
        frame.reason, frame.faulty, frame.threshold = reason, list(faulty), threshold
        frame.warnings = list(warnings)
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
        """Every key, those outside the tuple too."""
        values = (
            *self,
            *(self.evidence, self.model_id, list(self.filled)),
            *(self.reason, list(self.faulty), self.threshold, list(self.warnings)),
        )
        return dict(zip(_KEYS, values, strict=True))

    def to_json(self, **extra: str) -> str:
        """The frame as one line of JSON, with any `extra` keys after its own."""
        return _encode(self.to_dict() | extra)

    @classmethod
    def from_json(cls, message: str | bytes) -> "Frame":
        """Parse a frame, ignoring keys added by later releases.

        Parameters
        ----------
        message : str or bytes
            One JSON object; as bytes, in UTF-8.

        Raises
        ------
        ValueError
            If it is no frame, or one of an unknown version.
        """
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
        if frame.reason is None and frame.detail == NO_COMMANDS:
            frame.reason = NOT_ABOVE_CHANCE  # earlier daemons promise these words, and no reason
        return frame


_KEYS = Frame._fields + _ADDED_KEYS
