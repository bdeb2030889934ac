"""Turning commands into a vehicle's speed, and stopping it whenever the signal is in doubt."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from online_bci.errors import UserError
from online_bci.frame import Frame

# The speed (m/s) and the rate of turn (rad/s, to the left) that each command asks for.
MOVES = {
    "feet": (0.5, 0.0),
    "both_hands": (0.5, 0.0),
    "tongue": (-0.2, 0.0),
    "left_hand": (0.2, 0.5),
    "right_hand": (0.2, -0.5),
}
REARM_S = 1.0  # longer than a switch's bounce, a tremor, or the wait before a held key repeats
_MAX_STEP_S = 0.1  # caps a step, so that a stalled loop cannot cause a jump in speed


@dataclass(frozen=True)
class DriveSettings:
    """What each command asks of a `Drive`, and its limits.

    Parameters
    ----------
    moves : mapping of str to (float, float)
        For each class, the speed in m/s and the rate of turn in rad/s to the left.
    ramp_per_s : float
        The fastest change of the speed, in m/s², and of the rate of turn, in rad/s².
    max_hold_s : float
        A command held for more seconds than this must be let go and given again.
    allow_replay : bool
        Whether a replay or a simulation may drive.
    """

    moves: Mapping[str, tuple[float, float]] = field(default_factory=MOVES.copy)
    ramp_per_s: float = 0.5
    max_hold_s: float = 4.0
    allow_replay: bool = False

    def __post_init__(self) -> None:
        for name in ("ramp_per_s", "max_hold_s"):
            if not 0 < getattr(self, name) < math.inf:
                raise UserError(f"{name} is {getattr(self, name)}; give a finite number above 0")
        for name, move in self.moves.items():
            if len(move) != 2 or not all(map(math.isfinite, move)):
                raise UserError(f"the move for '{name}' must be two numbers: m/s and rad/s")


class Drive:
    """The set points of a chair or robot. It has no clock: call `step` ten times a second or more.

    It starts disarmed. Speed follows a ramp while all is well, and is zero at once when it is not.

    Parameters
    ----------
    settings : DriveSettings, optional

    Attributes
    ----------
    speed, turn : float
        In m/s, and in rad/s to the left.
    state : str
        For people: "armed", or why it is not.
    """

    def __init__(self, settings: DriveSettings | None = None) -> None:
        self.settings = settings or DriveSettings()
        self.speed = self.turn = 0.0
        self.state = "disarmed: not armed yet"
        self._armed_for: tuple[str, str, str | None] | None = None
        self._command_id = 0
        self._hold_left_s = self._rearm_left_s = 0.0

    @property
    def armed(self) -> bool:
        """Whether it obeys commands."""
        return self._armed_for is not None

    def arm(self, frame: Frame) -> None:
        """Arm it, or put the refusal in `state`.

        Parameters
        ----------
        frame : Frame
            The client's newest. Only its daemon, stream and model will be obeyed.
        """
        if self.armed:
            return
        if self._rearm_left_s > 0:
            # The wait starts again, so a key that repeats never gets through.
            self.disarm(f"wait {REARM_S:g} s before arming again")
        elif fault := self._fault(frame):
            self.disarm(fault)
        else:
            self._armed_for, self.state = _origin(frame), "armed"
            # A command from before arming does not count.
            self._command_id, self._hold_left_s = frame.command_id, 0.0

    def disarm(self, reason: str) -> None:
        """Stop at once, and refuse to be armed for `REARM_S` seconds.

        Parameters
        ----------
        reason : str
            For `state`.
        """
        self._armed_for, self.state = None, f"disarmed: {reason}"
        self.speed = self.turn = 0.0
        self._rearm_left_s = REARM_S

    def step(self, frame: Frame, elapsed_s: float) -> None:
        """Bring `speed` and `turn` up to date.

        Parameters
        ----------
        frame : Frame
            The client's newest.
        elapsed_s : float
            Seconds since the last call, by a monotonic clock. A negative time disarms it.
        """
        if not elapsed_s >= 0:  # the ramp and the limit on holding would run backwards
            self.disarm("the clock went back; time the steps with time.monotonic")
            return
        step_s = min(elapsed_s, _MAX_STEP_S)
        self._rearm_left_s -= step_s
        if self.armed and (fault := self._fault(frame)):
            self.disarm(fault)
        if not self.armed or frame.status != "ok":
            self.speed = self.turn = 0.0  # no ramp: doubt brakes at once
            return
        self._hold_left_s -= elapsed_s
        if frame.command_id != self._command_id:
            self._command_id, self._hold_left_s = frame.command_id, self.settings.max_hold_s
        speed = turn = 0.0
        if frame.command and self._hold_left_s > 0:
            speed, turn = self.settings.moves.get(frame.command, (0.0, 0.0))
        limit = self.settings.ramp_per_s * step_s
        self.speed += max(-limit, min(limit, speed - self.speed))
        self.turn += max(-limit, min(limit, turn - self.turn))

    def _fault(self, frame: Frame) -> str | None:
        if frame.status not in ("ok", "artifact"):  # a blink brakes, but need not disarm
            return frame.detail or frame.status
        if frame.replayed and not self.settings.allow_replay:
            return "the signal is not from a person; pass --allow-replay to try it anyway"
        if self._armed_for is None or self._armed_for == _origin(frame):
            return None
        if self._armed_for[:2] == (frame.run_id, frame.source):
            return "the model has changed"
        return "the daemon or its stream has changed"


def _origin(frame: Frame) -> tuple[str, str, str | None]:
    return frame.run_id, frame.source, frame.model_id
